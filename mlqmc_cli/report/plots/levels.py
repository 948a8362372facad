"""Giles' panels, and how each level's error falls with its points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    ROW_HEIGHT,
    Missing,
    Plot,
    column,
    in_decades,
    legend,
    level_colours,
    literal,
    positive,
    power_ticks,
    say_instead,
    whole_ticks,
)
from mlqmc_cli.core.summary import Summary
from mlqmc_cli.core.wording import number
from mlqmc_cli.report.text import Json
from mlqmc_cli.statistics.diagnosis import HIGH_KURTOSIS

_SYMBOLS = {"alpha": "\N{GREEK SMALL LETTER ALPHA}", "beta": "\N{GREEK SMALL LETTER BETA}"}


def _no_levels(summary: Summary) -> Missing:
    if summary["outputs"]:
        return Missing("It needs a ladder of levels that are sampled, which this run's are not.")
    return Missing("Some levels have no samples yet. Run the study.")


def _by_level(axes: Axes, title: str, levels: Floats, values: list[Floats], empty: str) -> bool:
    """Prepares the axes, and says whether there is anything to draw on them."""
    axes.set_title(title)
    if not any(np.isfinite(each).any() for each in values):
        say_instead(axes, empty)
        return False
    axes.set(xlabel="level", xlim=(levels[0] - 0.4, levels[-1] + 0.4))
    whole_ticks(axes)
    return True


def _decay(axes: Axes, title: str, rows: list[Json], key: str, rate: str, rates: Json) -> None:
    levels = column(rows, "level")
    output, correction = (positive(np.abs(column(rows, k))) for k in (f"fine_{key}", key))
    if not _by_level(axes, title, levels, [output, correction], "Zero on every level."):
        return
    axes.semilogy(levels, output, "s--", color=GREY, label="output")
    if len(rows) > 1:
        label = "correction"
        if rates.get(rate) is not None:
            label += f", {_SYMBOLS[rate]} = {rates[rate]:.2f}"
        axes.semilogy(levels[1:], correction[1:], "o-", color=BLUE, label=label)
        noise = positive(column(rows, "std_error"))
        if key == "mean" and np.isfinite(noise[1:]).any():
            axes.semilogy(levels[1:], noise[1:], ":", color=BLUE, label="its standard error")
    in_decades(axes, room_below=0.35 if key == "mean" else 0.2)
    legend(axes, loc="lower left")


def _test(axes: Axes, title: str, rows: list[Json], key: str, limit: float, empty: str) -> None:
    levels, values = column(rows, "level"), column(rows, key)
    if _by_level(axes, title, levels, [values], empty):
        axes.bar(levels, values, 0.6, color=[RED if each > limit else BLUE for each in values])
        axes.axhline(limit, color=RED, linestyle="--", linewidth=1, label="warning above")
        if key == "kurtosis":
            axes.set(yscale="log", ylim=(1, 4 * max(limit, np.nanmax(values))))
            in_decades(axes)
        else:
            axes.set_ylim(0, 1.3 * max(limit, np.nanmax(values)))
        legend(axes, loc="upper left")


def _samples(axes: Axes, counts: dict[str, dict[int, int]]) -> None:
    levels = np.array(sorted({level for each in counts.values() for level in each}), float)
    _by_level(axes, "Samples", levels, [levels], "")
    colours = level_colours(range(len(counts))) if len(counts) > 1 else {0: BLUE}
    for position, (label, each) in enumerate(counts.items()):
        samples = positive(np.array(list(each.values()), float))
        axes.semilogy(list(each), samples, "o-", color=colours[position], label=label)
    in_decades(axes)
    legend(axes)


def _cost(axes: Axes, runs: Sequence[Json], plain: Floats, unit: str, labels: list[str]) -> None:
    axes.set_title("Cost against accuracy")
    errors, costs = positive(column(runs, "error")), positive(column(runs, "cost"))
    if not np.isfinite(errors * costs).any():
        say_instead(axes, "There is no error estimate\nto set the cost against.")
        return
    if np.isfinite(errors * plain).any():
        axes.loglog(errors, plain, "s--", color=ORANGE, label=labels[0])
    axes.loglog(errors, costs, "o-", color=BLUE, label=labels[1])
    axes.set(xlabel="estimated error", ylabel=f"cost ({unit})")
    in_decades(axes)
    legend(axes)


def _panels(figure: SubFigure, diagnostics: Json, rates: Json) -> Any:
    """Draws four of the six, and returns the other two."""
    rows, axes = diagnostics["levels"], figure.subplots(2, 3).ravel()
    _decay(axes[0], "Variance", rows, "variance", "beta", rates)
    _decay(axes[1], "Absolute mean", rows, "mean", "alpha", rates)
    _test(axes[2], "Consistency", rows, "consistency", 1.0, "It takes two levels.")
    _test(axes[3], "Kurtosis", rows, "kurtosis", HIGH_KURTOSIS, "The samples do not vary.")
    return axes[4:]


def _caption(diagnostics: Json) -> str:
    return (
        f"For {diagnostics['output']}. The levels pay when the corrections' variance falls far "
        "below the output's, and the corrections' mean shows how fast the bias falls. Consistency "
        "above 1 means a broken coupling; a high kurtosis makes a variance unsure."
    )


def levels_plot(summary: Summary, diagnostics: Json | None, rounds: Sequence[Json]) -> Plot:
    if not diagnostics:
        raise _no_levels(summary)

    def draw(figure: SubFigure) -> None:
        samples, cost = _panels(figure, diagnostics, summary["rates"])
        ladder = [level for level in summary["levels"] if "serves" not in level]
        label = "planned" if summary["status"] == "planned" else ""
        _samples(samples, {label: {lv["level"]: lv["samples"] for lv in ladder}})
        errors = column(rounds, "error")
        plain = (summary.get("monte_carlo_cost") or np.nan) * (errors[-1:] / errors) ** 2
        _cost(
            cost, rounds, plain, summary["cost_unit"], ["plain MC, last level", "this run's rounds"]
        )

    return Plot("Levels", _caption(diagnostics), 2 * ROW_HEIGHT, draw)


def check_plot(summary: Summary, check: Json | None) -> Plot:
    if not check:
        raise Missing("`mlqmc check STUDY` adds it.")

    def draw(figure: SubFigure) -> None:
        samples, cost = _panels(figure, check, check["rates"])
        runs = check["runs"]
        counts = {
            f"tolerance {number(run['tolerance'], 2)}": {
                int(level): count for level, count in run["samples"].items()
            }
            for run in runs
        }
        _samples(samples, counts or {"": {lv["level"]: lv["samples"] for lv in check["levels"]}})
        _cost(
            cost,
            runs,
            column(runs, "single_level_cost"),
            summary["cost_unit"],
            ["plain MC", "this study"],
        )

    return Plot("Model check", _caption(check), 2 * ROW_HEIGHT, draw)


def sampling_plot(summary: Summary, diagnostics: Json | None) -> Plot:
    if not diagnostics:
        raise _no_levels(summary)
    rows = [row for row in diagnostics["levels"] if any(error for _, error in row["rungs"])]
    if not rows:
        raise Missing(
            "It needs QMC points with randomised replications, and an output that varies."
        )
    colours = level_colours([row["level"] for row in diagnostics["levels"]])

    def draw(figure: SubFigure) -> None:
        errors, gains = figure.subplots(1, 2, width_ratios=[3, 2])
        for row in rows:
            points, error = np.array(row["rungs"], float).T
            error, colour = positive(error), colours[row["level"]]
            plain = np.sqrt(row["variance"] / points)
            rate = "" if row["lambda"] is None else f", λ = {row['lambda']:.2f}"
            errors.loglog(points, error, "o-", color=colour, label=f"level {row['level']}{rate}")
            errors.loglog(points, plain, "--", color=colour, linewidth=1)
            gains.loglog(points, (plain / error) ** 2, "o-", color=colour)
        errors.plot([], [], "--", color=GREY, linewidth=1, label="Monte Carlo, λ = 0.5")
        gains.axhline(1, color=GREY, linestyle="--", linewidth=1)
        errors.set_title(f"Error of one replication, {literal(diagnostics['output'])}")
        gains.set_title("Variance saved over Monte Carlo")
        gains.set_ylabel("factor")
        for axes in (errors, gains):
            in_decades(axes)
            power_ticks(axes.xaxis, 2)
            axes.autoscale(axis="x")
            axes.set_xlabel("points")
        figure.legend(loc="outside right center")

    caption = (
        f"Each level's measured error with {summary['sampler']} points (solid), beside what as "
        "many random points would give (dashed). The error falls as points to the power -λ."
    )
    return Plot("Sampling error", caption, max(1.2 * ROW_HEIGHT, 0.2 * len(rows) + 0.5), draw)
