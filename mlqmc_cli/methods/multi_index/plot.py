"""The set of indices, with their samples and means."""

import itertools

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import SubFigure

from mlqmc_cli.core.canvas import (
    ROW_HEIGHT,
    Missing,
    Plot,
    positive,
    power_ticks,
)
from mlqmc_cli.core.summary import Summary

_MOST_PAIRS_OF_AXES = 3


def index_plot(summary: Summary) -> Plot:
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
