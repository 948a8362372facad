"""The groups of a run that has no ladder: a set of indices, or unlike models."""

import itertools

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import SubFigure

from mlqmc_cli.report.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    ROW_HEIGHT,
    Missing,
    Plot,
    literal,
    positive,
    power_ticks,
)
from mlqmc_cli.report.text import Json

_MOST_PAIRS_OF_AXES = 3
_ESTIMATORS = {"monte_carlo": "reference alone", "mlmc": "MLMC", "mfmc": "MFMC", "blue": "BLUE"}


def index_plot(summary: Json) -> Plot:
    levels = [level for level in summary["levels"] if "index" in level]
    if not levels:
        raise Missing("It needs a model with axes, and a run that refined them separately.")
    indices = np.array([level["index"] for level in levels])
    indices = indices if indices.shape[1] > 1 else np.pad(indices, ((0, 0), (0, 1)))
    pairs = list(itertools.combinations(range(indices.shape[1]), 2))[:_MOST_PAIRS_OF_AXES]
    panels = {
        "samples": np.array([level["samples"] for level in levels], float),
        "size of the mean": np.abs(np.array([level["mean"] for level in levels], float)),
    }
    panels = {title: each for title, each in panels.items() if (each > 0).any()}

    def draw(figure: SubFigure) -> None:
        shape = (len(panels), len(pairs)) if len(pairs) > 1 else (1, len(panels))
        grid = figure.subplots(*shape, squeeze=False).reshape(len(panels), len(pairs))
        for (title, values), row in zip(panels.items(), grid, strict=True):
            shown = positive(values)
            low, high = np.log10([np.nanmin(shown), np.nanmax(shown)])
            scale = LogNorm(10 ** np.floor(low), 10 ** (np.floor(high) + 1))
            for (across, up), axes in zip(pairs, row, strict=True):
                image = np.full(indices.max(axis=0)[[up, across]] + 1, np.nan)
                np.fmax.at(image, (indices[:, up], indices[:, across]), shown)
                picture = axes.imshow(image, origin="lower", norm=scale, aspect="auto")
                axes.set(xlabel=f"level of axis {across}", ylabel=f"level of axis {up}")
                axes.locator_params(integer=True, min_n_ticks=1)
                axes.grid(False)
            power_ticks(figure.colorbar(picture, ax=list(row), label=title).ax.yaxis)

    caption = (
        "Each square is a mixed difference in the estimate. The set ends where they are small."
    )
    caption += " Along the axes that a panel does not show, it has the largest." * (len(pairs) > 1)
    return Plot("Index set", caption, ROW_HEIGHT * (len(panels) if len(pairs) > 1 else 1), draw)


def fidelities_plot(summary: Json) -> Plot:
    if not (found := summary.get("fidelities")) or "variance_times_cost" not in found:
        raise Missing("It needs [[model.fidelities]], and an output that varies.")
    names, rows = list(map(literal, found["names"])), np.arange(len(found["names"]))
    work = found["variance_times_cost"]

    def draw(figure: SubFigure) -> None:
        matrix, spent, estimators = figure.subplots(1, 3, width_ratios=[1.3, 1, 1])
        correlation = np.array(found["correlation"], float)
        matrix.imshow(correlation, cmap="RdBu", vmin=-1.6, vmax=1.6, aspect="auto")
        for (row, column), value in np.ndenumerate(correlation) if len(rows) < 7 else ():
            matrix.text(column, row, f"{value:.3f}", ha="center", va="center", size=8)
        matrix.set_xticks(rows, names, rotation=30, ha="right")
        matrix.set_yticks(rows, names)
        matrix.set_title("Correlations")
        matrix.grid(False)
        shares = np.multiply(found["cost"], found["evaluations"])
        colours = [BLUE if is_useful else GREY for is_useful in found["useful"]]
        spent.barh(rows, 100 * shares / shares.sum(), color=colours)
        spent.set_yticks(rows, names)
        spent.set(title="Where the cost goes", xlabel="% of the cost", ylim=matrix.get_ylim())
        relative = np.array(list(work.values())) / min(work.values())
        bars = estimators.barh([_ESTIMATORS[each] for each in work], relative, color=ORANGE)
        estimators.bar_label(bars, [f" {each:,.3g}" for each in relative])
        estimators.set(title="Cost of each estimator", xlabel="times the least")
        estimators.set_xlim(0, 1.25 * relative.max())
        estimators.invert_yaxis()

    caption = (
        "A grey model is not worth running beyond the pilot. The estimators are compared at the "
        "same error, each with its best counts and iid points."
    )
    return Plot("Fidelities", caption, ROW_HEIGHT, draw)
