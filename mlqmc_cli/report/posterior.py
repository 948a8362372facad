"""`mlqmc report posterior`: a calibration's results, and its draws as data."""

import re
from pathlib import Path
from typing import Any, cast

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.summary import FINISHED, Summary, is_calibration
from mlqmc_cli.core.wording import number, rounded_to_error
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.calibration.entry import DRAWS_KEY, CalibrationEntry, StoredDraws
from mlqmc_cli.methods.calibration.report import CALIBRATION, parameters_of, prediction_table
from mlqmc_cli.report import frames
from mlqmc_cli.report.destination import format_of, writing
from mlqmc_cli.report.tables import csv_line, paragraph, sections, table
from mlqmc_cli.report.text import headline, warnings_text
from mlqmc_cli.store.record import Json, Record

PLOTS = ("posterior", "pairs", "fit")
# ArviZ compares chains, so the draws are dealt out to so many.
_CHAINS = 4
_READINGS_SHOWN, _CORRELATED_SHOWN = 20, 8


def stored_posterior(record: Record) -> tuple[CalibrationEntry, StoredDraws]:
    """Raises InputError unless the run has one."""
    if not is_calibration(record.summary):
        raise InputError("This run is no calibration. Add [calibration] to its study.")
    if record.summary["status"] not in FINISHED or not (entry := CALIBRATION.entry(record.summary)):
        raise InputError("This calibration has no posterior yet. Run its study to the end.")
    return entry, cast(StoredDraws, record.diagnostics[DRAWS_KEY])


def posterior_document(record: Record, summary: Summary) -> Json:
    entry = stored_posterior(record)[0]
    about = {"name": summary["name"], "status": summary["status"], "warnings": summary["warnings"]}
    results = {"posterior": parameters_of(summary), "outputs": summary["outputs"]}
    return about | results | {"calibration": entry}


def posterior_text(record: Record, summary: Summary, width: int) -> str:
    entry = stored_posterior(record)[0]
    labels = entry["correlations"]["labels"][:_CORRELATED_SHOWN]
    matrix = np.array(entry["correlations"]["matrix"], float)
    correlations = [
        [label, *(f"{each:z.2f}".replace("nan", "-") for each in matrix[row, :row])]
        + [""] * (len(labels) - 1 - row)
        for row, label in enumerate(labels)
    ]
    return sections(
        paragraph(headline(summary), width),
        *(table(*each, width) for each in CALIBRATION.tables(summary)),
        table(["correlation", *labels[:-1]], correlations[1:], [0], width) if labels[1:] else None,
        table(*prediction_table(summary, entry), width) if entry["predictions"] else None,
        _readings_text(entry, width),
        paragraph(entry["words"], width),
    ) + warnings_text(summary["warnings"], width)


def _readings_text(entry: CalibrationEntry, width: int) -> str:
    readings = entry["readings"]
    misses = np.array([(each["measured"] - each["model"][1]) / each["noise"] for each in readings])
    shown = np.sort(np.argsort(-np.abs(misses), kind="stable")[:_READINGS_SHOWN])
    rows = []
    for each, miss in ((readings[k], misses[k]) for k in shown):
        figures = (each["measured"], each["model"][1])
        label = each["output"] + (str(each["index"]) if each["index"] else "")
        values = (rounded_to_error(figure, each["noise"]) for figure in figures)
        rows.append([label, each["line"], *values, number(each["noise"], 2), f"{miss:z.1f}"])
    text = table(
        ["reading", "line", "measured", "model", "noise", "miss / noise"], rows, [0], width
    )
    return text + f"\nThese are the worst {len(rows)} of {len(readings):,}." * (
        len(rows) < len(misses)
    )


def draws_of(record: Record) -> dict[str, Floats]:
    """By name, as (draw, ...): the inputs, any unknown noise, and the predicted outputs."""
    stored, found = stored_posterior(record)[1], dict[str, Floats]()
    noise = {f"{name}_noise": each for name, each in stored["noise"].items()}
    for part in (stored["inputs"], noise, stored["outputs"]):
        for name, values in _as_arrays(part).items():
            found[f"{name}_predicted" if name in found else name] = values
    return found


def output_draws(record: Record) -> dict[str, Floats]:
    return _as_arrays(stored_posterior(record)[1]["outputs"])


def _as_arrays(by_label: dict[str, list[float]]) -> dict[str, Floats]:
    entries: dict[str, dict[tuple[int, ...], list[float]]] = {}
    for label, values in by_label.items():
        entry = re.fullmatch(r"(.+)\[([\d, ]+)\]", label)
        index = tuple(map(int, entry[2].split(","))) if entry else ()
        entries.setdefault(entry[1] if entry else label, {})[index] = values
    found = {}
    for name, own in entries.items():  # an entry that is a condition has no draws
        found[name] = np.full((len(own[max(own)]), *np.add(max(own), 1).astype(int)), np.nan)
        for index, values in own.items():
            np.moveaxis(found[name], 0, -1)[index] = values
    return found


def posterior_dataset(record: Record) -> Any:
    """With the dimensions chain and draw, as ArviZ takes them."""
    units = {name: each.get("unit") for name, each in parameters_of(record.summary).items()}
    units, variables = {**record.units, **units}, {}
    for name, values in draws_of(record).items():
        axes = ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(values.ndim - 1))]
        chains = values.reshape(-1, _CHAINS, *values.shape[1:]).swapaxes(0, 1)
        variables[name] = (axes, chains, {"units": unit} if (unit := units.get(name)) else {})
    coordinates = {"chain": np.arange(_CHAINS), "draw": np.arange(chains.shape[1])}
    about = {"name": record.summary["name"], "status": record.summary["status"]}
    return frames.library("xarray").Dataset(variables, coordinates, attrs=about)


def write_draws(record: Record, path: Path) -> None:
    if format_of(path, None, ("csv", "nc", "png", "svg", "pdf")) == "nc":
        dataset = posterior_dataset(record)
        try:
            content = bytes(dataset.to_netcdf(engine="scipy"))
        except ValueError as error:
            raise InputError(f"netCDF cannot hold these names ({error}). Write .csv.") from None
    else:
        columns = {
            name + (str(list(index)) if index else ""): values[(slice(None), *index)].tolist()
            for name, values in draws_of(record).items()
            for index in np.ndindex(values.shape[1:])
        }
        lines = [list(columns), *zip(*columns.values(), strict=True)]
        content = "".join(f"{csv_line(line)}\n" for line in lines).encode()
    with writing(path) as file:
        file.write(content)
