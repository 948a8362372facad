"""The inputs as a table, for `mlqmc validate` and the page."""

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


def input_table(inputs: list[dict[str, Any]]) -> Table:
    """From the `summary` of each named input."""
    rows: list[list[object]] = [
        [
            each["name"] + (f"[{each['size']}]" if each["size"] else ""),
            each["distribution"],
            each["unit"] or "",
            *_cells(each),
        ]
        for each in inputs
    ]
    headings = ["input", "distribution", "unit", "mean", "std", "0.1% to 99.9%", "range"]
    return Table(headings, rows, (0, 1, 2, 5, 6))
