"""Statistics beyond the mean as rows, for the terminal and the HTML page."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mlqmc_cli.core.wording import number, rounded_to_error
from mlqmc_cli.methods.analysis_report import Table
from mlqmc_cli.report.tables import paragraph, sections, table
from mlqmc_cli.report.text import Json, entry_label, with_unit
from mlqmc_cli.statistics.functionals import MOMENTS

_ENTRIES_SHOWN = 3
_ATOMS_SHOWN = 4
_SHAPE = ("variance", "skewness", "kurtosis")
_NAMES = {"std": "standard deviation"}


def _quantities(parts: Json) -> Iterator[tuple[str, Any, Any]]:
    yield "mean", parts["estimate"], parts["std_error"]
    for key in MOMENTS:
        yield _NAMES.get(key, key), parts[key], parts[f"{key}_std_error"]
    for p, value in parts["quantiles"].items():
        yield f"{100 * float(p):.10g}% quantile", value, parts["quantiles_std_error"][p]
    for threshold, value in parts["exceedance"].items():
        yield f"P(above {threshold})", value, parts["exceedance_std_error"][threshold]
    atoms = (parts["distribution"] or {}).get("atoms") or []
    for atom in sorted(atoms, key=lambda atom: -atom["probability"])[:_ATOMS_SHOWN]:
        yield f"P(exactly {atom['value']:.6g})", atom["probability"], atom["std_error"]


def _entry(values: Any, position: int) -> float:
    return np.nan if values is None else float(np.asarray(values, float).flat[position])


def value_in_words(value: float, error: float) -> str:
    return rounded_to_error(value, error) if error > 0 else number(value, 6)


def statistic_tables(document: Json) -> Iterator[tuple[str, list[list[str]]]]:
    """A title and rows for each output; of a long array, for the entry that varies most."""
    for name, parts in document["outputs"].items():
        if parts["variance"] is None:
            continue
        variance = np.array(parts["variance"], float)
        few = variance.size <= _ENTRIES_SHOWN
        for position in range(variance.size) if few else [int(np.argmax(np.nan_to_num(variance)))]:
            rows = []
            for label, values, errors in _quantities(parts):
                value, error = _entry(values, position), _entry(errors, position)
                # The mean has the digits that it has in the summary.
                scale = _entry(parts["error"], position) if label == "mean" else error
                if np.isfinite(value):
                    rows.append([label, value_in_words(value, scale), number(error, 2)])
            title = with_unit(entry_label(name, variance.shape, position), parts)
            yield title if few else f"{title} (most variable of {variance.size:,})", rows


def spread_table(document: Json) -> Table | None:
    """A row for each single number that varies, without errors or higher moments."""
    found: dict[str, dict[str, str]] = {}
    for name, parts in document["outputs"].items():
        if parts["variance"] is None or np.size(parts["estimate"]) > 1:
            continue
        # An emulator gives a constant, such as a design's mass, a spread within its own error.
        if parts["distribution"] or not _entry(parts["std"], 0) <= _entry(parts["error"], 0):
            ((title, rows),) = statistic_tables({"outputs": {name: parts}})
            found[title] = {label: value for label, value, _ in rows if label not in _SHAPE}
    labels = list(dict.fromkeys(label for row in found.values() for label in row))
    cells: list[list[object]] = [
        [title, *(row.get(label, "-") for label in labels)] for title, row in found.items()
    ]
    return Table(["output", *labels], cells) if cells else None


def stats_text(document: Json, width: int) -> str:
    tables = [
        table([title, "value", "std error"], rows, [0], width)
        for title, rows in statistic_tables(document)
    ]
    notes = [document["scope"]] * bool(tables) + document["notes"]
    return sections(
        paragraph(f"{document['name']}: {document['status']}", width),
        *tables,
        *(paragraph(note, width) for note in notes),
    )
