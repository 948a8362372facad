"""The mesh study: each mesh's mean with its limit, and how the changes fall."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import NullLocator

from mlqmc_cli.core.canvas import (
    BLUE,
    GREY,
    ORANGE,
    ROW_HEIGHT,
    Missing,
    Plot,
    in_decades,
    legend,
    literal,
    positive,
    say_instead,
)
from mlqmc_cli.core.wording import number
from mlqmc_cli.errors import InputError
from mlqmc_cli.report.convergence import MEANING, by_entry, findings, leading_entry
from mlqmc_cli.report.stats import Json
from mlqmc_cli.report.text import entry_label, with_unit
from mlqmc_cli.statistics.mesh_convergence import CLEAR

MOST_OUTPUTS = 4
_MOST_TICKS = 6


def _size_label(document: Json) -> str:
    return "mesh size (assumed)" if document["sizes_assumed"] else "mesh size"


def _draw_means(axes: Axes, document: Json, output: Json, entry: int) -> None:
    sizes, means = np.array(document["sizes"]), by_entry(output, "means")[:, entry]
    order, limit, band = (
        np.ravel(output[key])[entry] for key in ("observed_order", "extrapolated", "gci_absolute")
    )
    axes.plot(sizes, means, "o", color=BLUE, label="mean on each mesh", zorder=3)
    if np.isfinite(limit):
        order = order if np.isfinite(order) else document["formal_order"] or 1
        # An oscillating mean follows no power of the size.
        reach = -1 if np.ravel(output["behaviour"])[entry] == "oscillating" else -min(3, len(sizes))
        along = np.linspace(0, sizes[reach], 100)
        curve = limit + (means[-1] - limit) * (along / sizes[-1]) ** order
        axes.plot(along, curve, "--", color=GREY, linewidth=1)
        axes.plot(0, limit, "D", color=ORANGE, label="limit", clip_on=False, zorder=3)
        axes.errorbar(sizes[-1], means[-1], band, color=ORANGE, capsize=4, ls="", label="GCI")
    axes.set(xlabel=_size_label(document), xlim=(0, None), title=findings(output, entry))
    legend(axes)


def _draw_changes(axes: Axes, document: Json, output: Json, entry: int) -> None:
    sizes, errors = np.array(document["sizes"]), by_entry(output, "step_errors")[1:, entry]
    changes = positive(np.abs(np.diff(by_entry(output, "means")[:, entry])))
    if not np.isfinite(changes).any():
        say_instead(axes, "The mesh changes nothing.")
        return
    axes.set(xscale="log", yscale="log", title="Change from the mesh before")
    axes.errorbar(sizes[1:], changes, CLEAR * np.nan_to_num(errors), fmt="o-", color=BLUE)
    if (formal := document["formal_order"]) and len(changes) > 1:
        expected = -np.diff((sizes / sizes[-1]) ** formal)
        scaled = changes[-1] * expected / expected[-1]
        axes.plot(sizes[1:], scaled, "--", color=GREY, label=f"formal order {formal:g}")
    limits = axes.get_xlim()
    in_decades(axes)
    ticks = sizes[:0:-1][:: len(sizes) // _MOST_TICKS + 1]
    axes.set_xticks(ticks, [number(size) for size in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlabel=_size_label(document), xlim=limits)
    legend(axes)


def convergence_plot(find: Callable[[], Json]) -> Plot:
    try:
        document = find()
    except InputError as error:
        raise Missing(str(error)) from None
    if not (outputs := document["outputs"]):
        raise Missing(" ".join(document["notes"]))

    def draw(figure: SubFigure) -> None:
        grid = figure.subplots(len(outputs), 2, squeeze=False, width_ratios=[1.6, 1])
        for (name, output), (left, right) in zip(outputs.items(), grid, strict=True):
            entry = leading_entry(output)
            label = entry_label(name, np.shape(output["behaviour"]), entry)
            left.set(ylabel=literal(with_unit(label, output)))
            _draw_means(left, document, output, entry)
            _draw_changes(right, document, output, entry)

    caption = [MEANING, "Whiskers on the changes are two standard errors.", *document["notes"]]
    return Plot("Mesh convergence", " ".join(caption), ROW_HEIGHT * len(outputs), draw)
