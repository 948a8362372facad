"""An emulator's predictions against the runs."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from mlqmc_cli.arrays import Flags
from mlqmc_cli.core.canvas import BLUE, GREY, ORANGE, ROW_HEIGHT, Missing, Plot, legend, literal
from mlqmc_cli.methods.emulator.entry import Check, EmulatorEntry

_KINDS = ((False, BLUE, "predicted from the other runs"), (True, ORANGE, "predicted before it ran"))


def emulator_plot(entry: EmulatorEntry | None) -> Plot:
    if not entry or not entry["checks"]:
        raise Missing("It needs a run that the emulator answered, and an output that varies.")
    by_output: dict[str, list[Check]] = {}
    for check in entry["checks"]:
        by_output.setdefault(check["output"], []).append(check)

    def draw(figure: SubFigure) -> None:
        rows = figure.subplots(len(by_output), 2, squeeze=False)
        for (values, misses), checks in zip(rows, by_output.values(), strict=True):
            _against_actual(values, checks[0])
            _misses(misses, checks)

    caption = (
        "Left: each run on the first level against the emulator's prediction of it, with two "
        "standard deviations. Right: the misses on every level, in those deviations. About 95% "
        "should lie in the band, and the error is widened where the latest runs did not."
    )
    return Plot("Predicted against actual", caption, ROW_HEIGHT * len(by_output), draw)


def _is_last(check: Check) -> Flags:
    return np.arange(len(check["actual"]))[::-1] < check["last_batch"]


def _against_actual(axes: Axes, check: Check) -> None:
    actual, predicted, std = map(np.array, (check["actual"], check["predicted"], check["std"]))
    for is_last, colour, label in _KINDS:
        if (own := _is_last(check) == is_last).any():
            axes.errorbar(actual[own], predicted[own], 2 * std[own], fmt="o", c=colour, label=label)
    ends = [actual.min(), actual.max()]
    axes.plot(ends, ends, color=GREY, linewidth=1, zorder=0)
    title = f"{literal(check['output'])} on level {check['level']}"
    axes.set(title=title, xlabel="actual", ylabel="predicted")
    legend(axes)


def _misses(axes: Axes, checks: list[Check]) -> None:
    for position, check in enumerate(checks):
        misses = np.subtract(check["actual"], check["predicted"]) / check["std"]
        places = position + np.linspace(-0.35, 0.35, len(misses))
        for is_last, colour, _ in _KINDS:
            own = _is_last(check) == is_last
            axes.plot(places[own], misses[own], "o", color=colour)
    axes.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    axes.set_xticks(range(len(checks)), [str(check["level"]) for check in checks])
    axes.set(title="Misses", xlabel="level, with its runs in order", ylabel="standard deviations")
