"""A design study's responses along its variables, its feasible region, and its limits' price."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import SubFigure
from matplotlib.patches import Patch

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    ROW_HEIGHT,
    Missing,
    Plot,
    literal,
    power_ticks,
)
from mlqmc_cli.methods.design.entry import CandidateEntry, Curve, DesignEntry, Value, shown, titled

_ROW = 0.65 * ROW_HEIGHT
_MOST_ROWS, _COLUMNS = 6, 4
# A probability is shown down to this share of its limit, or else of its largest value.
_LEAST_SHOWN = 1e-4


def _axis(axes: Axes, values: Sequence[Value], among: Sequence[Value]) -> Floats:
    """Where the values lie along x. Text is labelled, in the order of `among`."""
    if isinstance(among[0], str):
        axes.set_xticks(range(len(among)), [literal(str(each)) for each in among])
    return _positions(values, among)


def _positions(values: Sequence[Value], among: Sequence[Value]) -> Floats:
    return np.array([among.index(v) if isinstance(v, str) else v for v in values], float)


def _as_probability(axes: Axes, largest: float, limit: float | None) -> None:
    if largest > 0:
        axes.set_yscale("log")
        axes.set_ylim(_LEAST_SHOWN * (limit or largest), min(3 * max(largest, limit or 0), 1.5))
        power_ticks(axes.yaxis)


def _curve(axes: Axes, x: Floats, curve: Curve, is_range: bool) -> None:
    value, low, high = (
        np.array(each, float) for each in (curve["value"], curve["low"], curve["high"])
    )
    if is_range:
        axes.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(x, value, color=BLUE)
    else:
        axes.errorbar(x, value, np.abs([value - low, high - value]), fmt="o", color=BLUE)


def profiles_plot(entry: DesignEntry) -> Plot:
    profiles, constraints = entry["profiles"], entry["constraints"][: _MOST_ROWS - 1]
    names = [entry["objective"], *(each["output"] for each in constraints)]
    limits = [None, *(each["limit"] for each in constraints)]
    blocks, columns = -(-len(profiles) // _COLUMNS), min(len(profiles), _COLUMNS)

    def draw(figure: SubFigure) -> None:
        grid = figure.subplots(blocks * len(names), columns, squeeze=False, sharey="row")
        for axes in grid[-len(names) :, (len(profiles) - 1) % columns + 1 :].flat:
            axes.set_axis_off()
        for position, profile in enumerate(profiles):
            block, column = divmod(position, columns)
            panels, at = grid[block * len(names) :, column], profile["at"]
            curves = [profile["objective"], *profile["constraints"]]
            for axes, curve, name, limit in zip(panels, curves, names, limits, strict=False):
                _curve(axes, _axis(axes, at, at), curve, profile["is_range"])
                axes.axvline(
                    _positions([entry["variables"][profile["variable"]]], at)[0], color=ORANGE
                )
                if limit is not None:
                    axes.axhline(limit, color=RED, linestyle="--")
                if name.partition("[")[0] in entry["probabilities"]:
                    _as_probability(axes, 1.0 if limit else max(curve["high"]), limit)
                axes.set(ylabel=literal(name) * (column == 0))
            panels[len(names) - 1].set(xlabel=literal(titled(profile["variable"], entry["units"])))

    caption = (
        "The objective and each constraint along one variable, with the others as chosen. The "
        "orange line is the chosen value, and a dashed one a limit. Bands are errors; the runs "
        "crowd near the choice, so far from it the curves are only a guide."
    )
    return Plot("Along each variable", caption, _ROW * blocks * len(names), draw)


def region_plot(entry: DesignEntry) -> Plot:
    if not (region := entry.get("region")) or min(map(len, region["at"])) < 2:
        raise Missing("It needs two design variables.")
    (first, second), (across, up) = region["variables"], region["at"]
    hopeful, likely, sure = (np.array(each, float).T for each in region["excess"])

    def draw(figure: SubFigure) -> None:
        axes = figure.subplots()
        x, y = _axis(axes, across, across), _positions(up, up)
        if isinstance(up[0], str):
            axes.set_yticks(y, [literal(str(each)) for each in up])
        for excess, colour in ((hopeful, ORANGE), (sure, GREEN)):
            is_met = excess <= 0
            if region["are_ranges"] and is_met.any():
                axes.contourf(x, y, excess, [excess.min() - 1, 0], colors=[_tint(colour)])
            elif is_met.any():
                rows, columns = np.nonzero(is_met)
                axes.scatter(x[columns], y[rows], s=160, color=_tint(colour), marker="s")
        if region["are_ranges"]:
            if likely.min() < 0 < likely.max():
                axes.contour(x, y, likely, [0], colors=[GREEN])
            objective = np.array(region["objective"], float).T
            if np.ptp(objective) > 0:
                axes.clabel(
                    axes.contour(x, y, objective, colors=[GREY], linewidths=0.7), fontsize=8
                )

        failed = [[each[name] for each in entry["avoided"]] for name in (first, second)]
        chosen = [[entry["variables"][name]] for name in (first, second)]
        for (xs, ys), style, size, label in (
            (region["runs"], ".k", 4, "solver runs"),
            (failed, "xr", 6, "failed"),
            (chosen, "*b", 13, "chosen" if entry["feasible"] else "nearest"),
        ):
            if xs:
                places = _positions(xs, across), _positions(ys, up)
                axes.plot(*places, style, markersize=size, label=label, clip_on=False)
        patches = [
            Patch(color=_tint(GREEN), label="feasible"),
            Patch(color=_tint(ORANGE), label="may be feasible"),
        ]
        axes.legend(
            handles=[*patches, *axes.get_legend_handles_labels()[0]],
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
        xlabel, ylabel = (literal(titled(name, entry["units"])) for name in (first, second))
        axes.set(xlabel=xlabel, ylabel=ylabel)

    caption = "Where every constraint is met with its error, and where it may be."
    caption += f" Grey contours are of {entry['objective']}." * region["are_ranges"]
    caption += " The other variables are as chosen, though not in the runs." * (
        len(entry["variables"]) > 2
    )
    return Plot("The feasible region", caption, 1.5 * ROW_HEIGHT, draw)


def _tint(colour: str) -> tuple[float, float, float]:
    red, green, blue = (0.7 + 0.3 * each for each in to_rgb(colour))
    return red, green, blue


def limits_plot(entry: DesignEntry) -> Plot:
    if not (active := [each for each in entry["constraints"] if each["looser"]][:_COLUMNS]):
        raise Missing("It needs a feasible design, and a constraint that holds the objective back.")

    def draw(figure: SubFigure) -> None:
        (panels,) = figure.subplots(1, len(active), squeeze=False, sharey=True)
        for axes, each in zip(panels, active, strict=True):
            limits, objective = np.array(each["looser"], float).T
            axes.plot(limits, objective, "o-", color=BLUE)
            axes.axvline(each["limit"], color=RED, linestyle="--")
            axes.set_xticks(limits, [f"{limit:.4g}" for limit in limits])
            axes.set(xlabel=f"limit of {literal(each['output'])}")
        panels[0].set(ylabel=f"best {literal(entry['objective'])}")

    caption = (
        "The objective that the emulator expects if one limit is loosened, with no allowance for "
        "error. To settle it, change the limit and run again: every run is reused."
    )
    return Plot("What a looser limit would gain", caption, 0.8 * ROW_HEIGHT, draw)


def sweep_plot(entry: DesignEntry, outputs: list[str]) -> Plot:
    if not (outputs := outputs[: 3 * _MOST_ROWS]):
        raise Missing("It needs an output that is one number.")
    along, *others = entry["variables"]
    solved = [each for each in entry["candidates"] if each["outputs"]]
    among = list(dict.fromkeys(each["variables"][along] for each in entry["candidates"]))
    lines: dict[str, list[CandidateEntry]] = {}
    for each in solved:
        label = ", ".join(f"{name} = {shown(each['variables'][name])}" for name in others)
        lines.setdefault(label, []).append(each)
    columns = min(len(outputs), 3)
    rows = -(-len(outputs) // columns)

    def draw(figure: SubFigure) -> None:
        panels = figure.subplots(rows, columns, squeeze=False).ravel()
        for axes in panels[len(outputs) :]:
            axes.set_axis_off()
        for axes, name in zip(panels, outputs, strict=False):
            largest = 0.0
            for label, own in lines.items():
                x = _axis(axes, [each["variables"][along] for each in own], among)
                figures = [each["outputs"][name] for each in own]
                y, error = (
                    np.array([(each["estimate"], each["error"]) for each in figures], float)
                    .reshape(-1, 2)
                    .T
                )
                order, style = np.argsort(x), "o" if isinstance(among[0], str) else "o-"
                axes.errorbar(x[order], y[order], error[order], fmt=style, label=literal(label))
                largest = max(largest, y.max())
            limits = [limit for output, _, limit in entry["limits"] if output == name]
            for limit in limits:
                axes.axhline(limit, color=RED, linestyle="--")
            if name in entry["probabilities"]:
                _as_probability(axes, largest, min(limits, default=None))
            axes.set(title=literal(name), xlabel=literal(titled(along, entry["units"])))
        if 1 < len(lines) <= 2 * _MOST_ROWS:
            panels[0].legend()

    caption = "Each output at each design, with its error. A dashed line is a limit."
    return Plot("The sweep", caption, ROW_HEIGHT * rows, draw)
