"""A calibration: prior against posterior, pairs of inputs, and the data in predictive bands."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.canvas import (
    BLUE,
    FORMATS,
    GREY,
    RED,
    ROW_HEIGHT,
    SKY,
    Missing,
    Plot,
    legend,
    literal,
    save,
    whole_ticks,
)
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.calibration.entry import CalibrationEntry, FittedReading, StoredDraws
from mlqmc_cli.methods.calibration.report import parameters_of
from mlqmc_cli.report.destination import format_of, writing
from mlqmc_cli.report.posterior import stored_posterior
from mlqmc_cli.store.record import Record

_MOST_INPUTS, _MOST_IN_PAIRS, _MOST_OUTPUTS, _IN_A_ROW = 9, 5, 4, 3
_BINS, _STEPS_OF_PRIOR, _POINTS_IN_PAIRS = 30, 51, 1000
# A posterior that is narrower than this share of its prior also gets a closer look.
_NARROW = 0.15


def _stored(record: Record) -> tuple[CalibrationEntry, StoredDraws]:
    try:
        return stored_posterior(record)
    except InputError as error:
        raise Missing(str(error)) from None


def _most_informed(stored: StoredDraws, count: int) -> tuple[list[str], str]:
    """Their labels in the study's order, and a sentence if there are more."""
    labels = list(stored["inputs"])
    shares = [np.std(stored["inputs"][k]) / (np.std(stored["priors"][k]) or 1) for k in labels]
    chosen = [labels[k] for k in np.sort(np.argsort(shares, kind="stable")[:count])]
    more = f" Of {len(labels)} inputs, these are the {count} that the data narrows most."
    return chosen, more * (len(labels) > count)


def _with_unit(record: Record, label: str) -> str:
    entry = parameters_of(record.summary).get(label.split("[")[0])
    return literal(f"{label} ({entry['unit']})" if entry and "unit" in entry else label)


def write_plots(record: Record, path: Path) -> None:
    has_pairs = len(stored_posterior(record)[1]["inputs"]) > 1
    makers = (posterior_plot, *[pairs_plot] * has_pairs, fit_plot)
    form = format_of(path, None, FORMATS)
    with writing(path) as file:
        save([make(record) for make in makers], record.summary["name"], file, form)


def posterior_plot(record: Record) -> Plot:
    stored = _stored(record)[1]
    labels, more = _most_informed(stored, _MOST_INPUTS)
    panels = [(_with_unit(record, k), stored["inputs"][k], stored["priors"][k]) for k in labels]
    panels += [(literal(f"noise of {name}"), each, []) for name, each in stored["noise"].items()]
    rows = math.ceil(len(panels) / _IN_A_ROW)

    def draw(figure: SubFigure) -> None:
        for position, (label, draws, prior) in enumerate(panels):
            axes = figure.add_subplot(rows, min(len(panels), _IN_A_ROW), position + 1)
            _against_prior(axes, np.array(draws), np.array(prior))
            axes.set(title=label, yticks=[])
            if not position:
                legend(axes, loc="lower left")

    caption = (
        "Each input's density before and after the data, scaled to the same height. An inset "
        f"enlarges a narrow posterior.{more}"
    )
    return Plot("Prior and posterior", caption, 0.8 * ROW_HEIGHT * rows, draw)


def _density(axes: Axes, values: Floats, bins: int, colour: str, label: str) -> None:
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        axes.vlines(values[0], 0, 1, color=colour, label=label)
        return
    counts, edges = np.histogram(values, bins)
    if colour == GREY and (np.diff(values) > 0).all():  # evenly spaced quantiles
        edges = values[np.linspace(0, len(values) - 1, _STEPS_OF_PRIOR + 1).round().astype(int)]
        counts = 1 / np.diff(edges)
    alpha = 0.3 if colour == GREY else 0.85
    axes.stairs(counts / counts.max(), edges, fill=True, color=colour, alpha=alpha, label=label)


def _against_prior(axes: Axes, draws: Floats, prior: Floats) -> None:
    if len(prior):
        _density(axes, prior, _BINS // 2, GREY, "prior")
    _density(axes, draws, _BINS, BLUE, "posterior")
    if len(prior) and 0 < np.ptp(draws) < _NARROW * np.ptp(prior):
        low, high = axes.get_xlim()
        inset = axes.inset_axes(
            (0.02 if draws.mean() > (low + high) / 2 else 0.62, 0.6, 0.36, 0.38)
        )
        _density(inset, draws, _BINS // 2, BLUE, "")
        inset.set(yticks=[])
        inset.locator_params(axis="x", nbins=2)
        inset.tick_params(labelsize=7)
        inset.grid(False)


def pairs_plot(record: Record) -> Plot:
    stored = _stored(record)[1]
    labels, more = _most_informed(stored, _MOST_IN_PAIRS)
    if len(labels) < 2:
        raise Missing("It needs two calibrated inputs.")
    pairs = list(itertools.combinations(labels, 2))
    columns = min(len(pairs), _IN_A_ROW + (len(pairs) > 6))
    rows = math.ceil(len(pairs) / columns)

    def draw(figure: SubFigure) -> None:
        for position, pair in enumerate(pairs):
            axes = figure.add_subplot(rows, columns, position + 1)
            x, y = (stored["inputs"][label] for label in pair)
            axes.plot(x[:_POINTS_IN_PAIRS], y[:_POINTS_IN_PAIRS], ".", c=BLUE, alpha=0.3, ms=3)
            axes.set(xlabel=_with_unit(record, pair[0]), ylabel=_with_unit(record, pair[1]))
            axes.locator_params(nbins=5)
            if np.ptp(x) and np.ptp(y):
                axes.set_title(f"correlation {np.corrcoef(x, y)[0, 1]:z.2f}")

    caption = (
        "Draws from the posterior. A thin ridge shows inputs that the data fixes only in "
        f"combination.{more}"
    )
    return Plot("Pairs of inputs", caption, 0.9 * ROW_HEIGHT * rows, draw)


def fit_plot(record: Record) -> Plot:
    by_output: dict[str, list[FittedReading]] = {}
    for reading in _stored(record)[0]["readings"]:
        by_output.setdefault(reading["output"], []).append(reading)
    shown = list(by_output.items())[:_MOST_OUTPUTS]

    def draw(figure: SubFigure) -> None:
        rows = figure.subplots(len(shown), 2, squeeze=False)
        for (values, misses), (name, readings) in zip(rows, shown, strict=True):
            places, along, curves = _places(readings)
            median = np.array([each["model"][1] for each in readings])
            _in_bands(values, readings, places, curves, 0 * median)
            _in_bands(misses, readings, _side_by_side(places), range(len(places)), median)
            for axes in (values, misses):
                axes.set_xlabel(literal(along))
                if along in ("entry", "line"):
                    whole_ticks(axes)
            unit = record.units.get(name)
            values.set_title(literal(f"{name} ({unit})" if unit else name))
            misses.set_title("Less the model's median")
            legend(values)

    caption = (
        "The readings against the calibrated model. About nine in ten should lie in the wide band, "
        "and their misses on the right should form no pattern."
    )
    return Plot("The data and the model", caption, ROW_HEIGHT * len(shown), draw)


def _places(readings: list[FittedReading]) -> tuple[Floats, str, list[object]]:
    """Where each lies on the axis, the axis' name, and the curve that each belongs to."""
    conditions = readings[0]["conditions"]
    distinct = {name: len({each["conditions"][name] for each in readings}) for name in conditions}
    entries = sorted({tuple(each["index"]) for each in readings})
    if distinct and distinct[along := max(distinct, key=distinct.__getitem__)] >= len(entries):
        others: list[object] = [
            (*each["index"], *(v for name, v in each["conditions"].items() if name != along))
            for each in readings
        ]
        return np.array([each["conditions"][along] for each in readings]), along, others
    if len(entries) == 1:
        return np.array([each["line"] for each in readings], float), "line", [()] * len(readings)
    is_vector = len(entries[0]) == 1
    places = [e["index"][0] if is_vector else entries.index(tuple(e["index"])) for e in readings]
    return np.array(places, float), "entry", [(*e["conditions"].values(),) for e in readings]


def _side_by_side(places: Floats) -> Floats:
    """Equal places are moved a little apart."""
    distinct, own, counts = np.unique(places, return_inverse=True, return_counts=True)
    gap = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    ranks = np.argsort(np.argsort(own, kind="stable")) - (np.cumsum(counts) - counts)[own]
    return np.asarray(places + gap / 2 * (ranks - (counts[own] - 1) / 2) / counts.max())


def _in_bands(
    axes: Axes,
    readings: list[FittedReading],
    places: Floats,
    curves: Sequence[object],
    centre: Floats,
) -> None:
    bands = [
        (np.array([each["with_noise"] for each in readings]), SKY, 0.35, "90% of measurements"),
        (np.array([each["model"] for each in readings]), BLUE, 0.5, "90% for the model"),
    ]
    for number, curve in enumerate(dict.fromkeys(curves)):
        own = np.array([k for k in np.argsort(places, kind="stable") if curves[k] == curve])
        for band, colour, alpha, label in bands:
            low, _, high = (band[own] - centre[own, None]).T
            style: dict[str, Any] = {"color": colour, "alpha": alpha, "label": label * (not number)}
            if np.ptp(places[own]):
                axes.fill_between(places[own], low, high, **style)
            else:
                width = np.clip(200 / len(places), 0.5, 8)
                axes.vlines(places[own], low, high, linewidth=width, **style)
    measured = np.array([each["measured"] for each in readings])
    axes.plot(places, measured - centre, "o", color=RED, markersize=3.5, label="measured")
