"""A run's summary as HTML for a notebook, which brings its own style."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from mlqmc_cli.core.summary import Summary
from mlqmc_cli.core.wording import printable
from mlqmc_cli.methods.analysis_report import Table
from mlqmc_cli.report import text


def _element(tag: str, content: object) -> str:
    # Jupyter would typeset what stands between two dollar signs, unless they are in two elements.
    escaped = escape(printable(str(content))).replace("$", "<span>$</span>")
    return f"<{tag}>{escaped}</{tag}>"


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(_element("th", each) for each in headings)
    body = "".join(f"<tr>{''.join(_element('td', cell) for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def summary_html(summary: Summary, path: Path | None) -> str:
    parts = [f"<p>{_element('strong', text.headline(summary))}</p>"]
    parts += [_element("p", f"Warning: {each}") for each in summary["warnings"]]
    for block in text.summary_blocks(summary, path):
        if isinstance(block, Table):
            parts.append(_table(block.headings, block.rows))
        elif lines := [_element("span", line) for line in block if line]:
            parts.append(f"<p>{'<br>'.join(lines)}</p>")
    return f"<div>{''.join(parts)}</div>"
