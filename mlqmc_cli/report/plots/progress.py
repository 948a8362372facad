"""How a run went: its error round by round, its workers over time, and its verification."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

import numpy as np
from matplotlib.figure import SubFigure
from matplotlib.patches import Patch

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.canvas import (
    BLUE,
    GREEN,
    GREY,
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
    say_instead,
    whole_ticks,
)
from mlqmc_cli.core.chunk import Timing
from mlqmc_cli.core.summary import Summary
from mlqmc_cli.report.error_scope import error_meaning
from mlqmc_cli.report.text import Json
from mlqmc_cli.store.record import Record

_TIME_BINS = 240
_MOST_OUTPUTS = 6
# The estimate's axis spans at most so many final errors each way, or its last rounds look alike.
_ERRORS_SHOWN = 30


def history_plot(summary: Summary, rounds: Sequence[Json]) -> Plot:
    if len(rounds) < 2:
        raise Missing("It takes a run of two rounds or more.")
    steps = np.arange(1, len(rounds) + 1)
    errors, tolerances = (positive(column(rounds, key)) for key in ("error", "tolerance"))
    name = rounds[-1]["output"]
    own = np.array([each["output"] == name for each in rounds])

    def draw(figure: SubFigure) -> None:
        left, right = figure.subplots(1, 2, sharex=True)
        left.set(title="Error", xlabel="round")
        if np.isfinite(errors).any():
            left.semilogy(steps, errors, "o-", color=BLUE, label="estimated error")
            if np.isfinite(tolerances).any():
                left.semilogy(steps, tolerances, "--", color=GREEN, label="tolerance")
            in_decades(left)
            legend(left)
        else:
            say_instead(left, "There is no error above zero to show.")
        estimates = column(rounds, "estimate")[own]
        right.errorbar(steps[own], estimates, errors[own], fmt="o", color=BLUE, capsize=3)
        right.axhline(estimates[-1], color=GREY, linewidth=1, linestyle=":")
        if errors[own][0] > (reach := _ERRORS_SHOWN * errors[-1]) > 0:
            right.set_ylim(estimates[-1] - reach, estimates[-1] + reach)
        right.set(title=f"Estimate of {literal(name)}", xlabel="round")
        whole_ticks(right)

    caption = (
        f"After each round, for the output furthest from its tolerance. The error is "
        f"{error_meaning(summary['tolerance'])}."
    )
    return Plot("History", caption, ROW_HEIGHT, draw)


def verify_plot(verify: Json | None) -> Plot:
    if not verify:
        raise Missing("`mlqmc verify STUDY` adds it.")
    outputs = list(verify["outputs"].items())[:_MOST_OUTPUTS]

    def draw(figure: SubFigure) -> None:
        rows = figure.subplots(len(outputs), 2, width_ratios=[4, 1], sharey="row", squeeze=False)
        for (name, each), (scatter, counts) in zip(outputs, rows, strict=True):
            errors, reach = (np.array(each[key], float) for key in ("errors", "half_widths"))
            runs, outside = np.arange(1, len(errors) + 1), np.abs(errors) > reach
            scatter.plot(runs[~outside], errors[~outside], "o", color=BLUE)
            if outside.any():
                label = "outside its own interval"
                scatter.plot(runs[outside], errors[outside], "X", color=RED, label=label)
            if tolerance := each["tolerance"]:
                scatter.axhline(tolerance, color=GREEN, linestyle="--", label="tolerance")
                scatter.axhline(-tolerance, color=GREEN, linestyle="--")
            scatter.axhline(0, color=GREY, linewidth=1)
            scatter.set(xlabel="run", ylabel="estimate less reference")
            scatter.set_title(f"{literal(name)}: root-mean-square error {each['rmse']:.2g}")
            scatter.margins(y=0.2)
            whole_ticks(scatter)
            legend(scatter, ncols=2, loc="upper right")
            bins = min(int(np.sqrt(len(errors))) + 2, 30) if np.ptp(errors) else 1
            counts.hist(errors, bins, orientation="horizontal", color=BLUE, alpha=0.6)
            counts.set_xlabel("runs")
            whole_ticks(counts)

    caption = (
        f"The true errors of {verify['runs']} independent runs. The reference is "
        f"{verify['reference_source']}."
    )
    return Plot("Verification", caption, ROW_HEIGHT * len(outputs), draw)


def busy_workers(starts: Floats, stops: Floats, edges: Floats) -> Floats:
    """The mean number of the intervals that are open, between each pair of edges."""

    def time_since(moments: Floats) -> Floats:
        ordered = np.sort(moments)
        passed = np.searchsorted(ordered, edges)
        return np.asarray(passed * edges - np.append(0, np.cumsum(ordered))[passed])

    return np.asarray(np.diff(time_since(starts) - time_since(stops)) / np.diff(edges))


def pool_spans(record: Record) -> tuple[dict[str, list[tuple[int, float, float]]], list[float]]:
    """Each pool's busy spells as (level, start, stop), and the launches' ends, without pauses."""
    began = [datetime.fromisoformat(launch["began"]).timestamp() for launch in record.launches]
    by_launch: dict[int, list[Timing]] = defaultdict(list)
    for timing in record.timings:
        by_launch[max(sum(moment <= timing.began for moment in began) - 1, 0)].append(timing)
    pools = record.identity.get("pools") or [{"name": "default"}]
    slices: dict[str, list[tuple[int, float, float]]] = defaultdict(list)
    ends = [0.0]
    for _, timings in sorted(by_launch.items()):
        shift = ends[-1] - min(timing.began for timing in timings)
        for timing in timings:
            name, start = pools[timing.pool]["name"], timing.began + shift
            slices[name] += [(timing.group.level, start, start + timing.seconds)] * timing.cores
        ends.append(max(timing.began + shift + timing.seconds for timing in timings))
    return dict(slices), ends[1:]


def workers_plot(record: Record) -> Plot:
    slices, ends = pool_spans(record)
    if not ends or ends[-1] <= 0:
        raise Missing("No sample has finished yet.")
    unit, size = next(
        pair
        for pair in (("hours", 3600), ("minutes", 60), ("seconds", 0))
        if ends[-1] > 3 * pair[1]
    )
    edges = np.linspace(0, ends[-1], _TIME_BINS + 1)
    times = edges / (size or 1)
    colours = level_colours(sorted({timing.group.level for timing in record.timings}))

    def draw(figure: SubFigure) -> None:
        panels = figure.subplots(len(slices), sharex=True, squeeze=False)[:, 0]
        for axes, (name, batches) in zip(panels, slices.items(), strict=True):
            (levels, starts, stops), below = np.transpose(batches), np.zeros(_TIME_BINS)
            for level, colour in colours.items():
                above = below + busy_workers(starts[levels == level], stops[levels == level], edges)
                axes.stairs(above, times, baseline=below, fill=True, color=colour)
                below = above
            for end in ends[:-1]:
                axes.axvline(end / (size or 1), color=RED, linewidth=1, linestyle=":")
            axes.set(ylabel="busy workers", xlim=(0, times[-1]), ylim=(0, 1.1 * max(*below, 1)))
            axes.set_title(f"Pool {literal(name)}" if len(slices) > 1 else "")
        panels[-1].set_xlabel(unit)
        patches = [Patch(color=colour, label=f"level {lv}") for lv, colour in colours.items()]
        figure.legend(handles=patches, loc="outside right center")

    caption = "Workers evaluating the model, by level. White space is planning, saving or idling."
    if len(ends) > 1:
        caption += " A dotted line is a restart; the pause before it is left out."
    return Plot("Workers", caption, max(0.8 * ROW_HEIGHT * len(slices), 0.2 * len(colours)), draw)
