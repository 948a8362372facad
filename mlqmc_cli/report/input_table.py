"""The inputs as a table, for `mlqmc validate` and the page."""

from collections.abc import Mapping
from typing import Any

from mlqmc_cli.methods.analysis_report import Table

_LONGEST_VALUE = 80


def _cells(each: dict[str, Any]) -> list[str]:
    if "shares" in each:
        return ["", "", "", ", ".join(f"{n} {share:.3g}" for n, share in each["shares"].items())]
    if "value" in each:
        return ["", "", "", str(each["value"])[:_LONGEST_VALUE]]
    ranges = (each["usual_range"], (each["low"], each["high"]))
    spans = [f"{_plain(low, 4)} to {_plain(high, 4)}" for low, high in ranges]
    return [_plain(each["mean"], 5), _plain(each["std"], 4), *spans]


def _plain(value: float, digits: int) -> str:
    """Rounded, but with no exponent below a million."""
    return f"{float(f'{value:.{digits}g}'):zg}"


def _row(each: dict[str, Any], design: Mapping[str, Any]) -> list[object]:
    name, unit = each["name"] + (f"[{each['size']}]" if each["size"] else ""), each["unit"] or ""
    if not (variable := design.get(each["name"])):
        return [name, each["distribution"], unit, *_cells(each)]
    choices = ", ".join(map(str, variable.get("values", ())))[:_LONGEST_VALUE]
    span = choices or f"{variable['low']:g} to {variable['high']:g}"
    return [name, "design variable", unit, "", "", "", span]


def input_table(inputs: list[dict[str, Any]], study: Mapping[str, Any]) -> Table:
    """From the `summary` of each named input. The study's design variables are not random."""
    rows = [_row(each, study.get("design", {}).get("variables", {})) for each in inputs]
    headings = ["input", "distribution", "unit", "mean", "std", "0.1% to 99.9%", "range"]
    return Table(headings, rows, (0, 1, 2, 5, 6))
