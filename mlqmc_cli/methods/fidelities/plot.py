"""The fidelities' correlations and costs, and what each estimator would cost."""

import numpy as np
from matplotlib.figure import SubFigure

from mlqmc_cli.core.canvas import (
    BLUE,
    GREY,
    ORANGE,
    ROW_HEIGHT,
    Missing,
    Plot,
    literal,
)
from mlqmc_cli.methods.fidelities.entry import Comparison

_ESTIMATORS = {"monte_carlo": "reference alone", "mlmc": "MLMC", "mfmc": "MFMC", "blue": "BLUE"}


def fidelities_plot(found: Comparison | None) -> Plot:
    if not found or "variance_times_cost" not in found:
        raise Missing("It needs [[model.fidelities]], sampled, and an output that varies.")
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
