"""Results as Markdown tables, for the terminal and for the manual."""

import re
from pathlib import Path

import numpy as np

from validation import checks

MANUAL = Path(__file__).resolve().parents[1] / "docs"
ROW_TITLES = ("Problem", "RMSE", "Stated", "Coverage", "Cost", "Solver runs", "Cost ratio")
POOL_TITLES = ("Study", "Rows", "Runs", "Coverage", "Worst RMSE", "Overshoot", "Cost ratio")
POOL_TITLES += ("Worst cost ratio", "CPU s")
_FIRST_WIDTH = 42


def line(titles, cells):
    widths = [_FIRST_WIDTH, *(max(len(title), 7) for title in titles[1:])]
    padded = [f"{cell!s:>{width}}" for cell, width in zip(cells, widths, strict=True)]
    return "| " + " | ".join([cells[0].ljust(_FIRST_WIDTH), *padded[1:]]) + " |"


def header(titles):
    return line(titles, titles) + "\n|---" + "|--:" * (len(titles) - 1) + "|"


def row_line(result, recorded):
    """The name of a row that fails a check is in bold."""
    name = result.row.name
    cells = (
        f"**{name}**" if checks.faults_of_row(result, recorded) else name,
        f"{result.rmse:.2f}",
        f"{result.stated_error:.2f}",
        f"{result.coverage:.0%}",
        f"{result.cost:.1e}".replace("e+0", "e").replace("e+", "e"),
        f"{result.solver_runs:,.0f}",
        f"{checks.cost_ratio(result, recorded):.2f}",
    )
    return line(ROW_TITLES, cells)


def pool_line(name, results, recorded):
    aimed = [result for result in results if result.row.has_tolerance]  # the others have a budget
    ratios = [checks.cost_ratio(result, recorded) for result in aimed]
    cells = (
        f"**{name}**" if checks.faults_of_pool(results, recorded) else name,
        len(results),
        sum(result.runs for result in results),
        f"{checks.pooled_coverage(results):.1%}",
        f"{max(result.rmse for result in aimed):.2f}" if aimed else "-",
        sum(result.rmse <= checks.OVERSHOOT for result in aimed) if aimed else "-",
        f"{checks.pooled_cost_ratio(results, recorded):.2f}" if aimed else "-",
        f"{np.max(ratios):.2f}" if aimed else "-",
        f"{sum(result.cpu_seconds for result in results):.0f}",
    )
    return line(POOL_TITLES, cells)


def pools(by_study):
    """Each study's results, and those of all together."""
    together = [result for results in by_study.values() for result in results]
    return by_study | ({"all": together} if len(by_study) > 1 else {})


def summary(by_study, recorded):
    lines = (pool_line(name, results, recorded) for name, results in pools(by_study).items())
    return "\n".join([header(POOL_TITLES), *lines])


def write_manual(by_study, recorded, folder=MANUAL):
    """Replaces the table under each comment `<!-- table: NAME -->`, for a study or `summary`."""

    def table(match):
        if match[1] == "summary":
            text = summary(by_study, recorded)
        else:
            lines = (row_line(result, recorded) for result in by_study[match[1]])
            text = "\n".join([header(ROW_TITLES), *lines])
        return f"<!-- table: {match[1]} -->\n\n{re.sub(' +', ' ', text)}\n"

    marked = r"<!-- table: ([\w-]+) -->\n(?:\n(?:\|.*\n)+)?"
    for page in folder.glob("*.md"):
        text, count = re.subn(marked, table, page.read_text(encoding="utf-8"))
        if count:
            page.write_text(text, encoding="utf-8")
