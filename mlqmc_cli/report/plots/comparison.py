"""Cost against accuracy for several runs."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import SubFigure

from mlqmc_cli.core import canvas
from mlqmc_cli.core.wording import counted
from mlqmc_cli.errors import InputError
from mlqmc_cli.report.destination import format_of, writing
from mlqmc_cli.report.text import Json

_COLOURS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.RED, canvas.PURPLE, canvas.SKY)


def write_comparison(document: Json, path: Path) -> None:
    form = format_of(path, None, canvas.FORMATS)
    if not document["fits"]:
        raise InputError("None of these runs has an error to plot. --reference measures them.")
    by_path = {run["run"]: run for run in document["runs"]}

    def draw(figure: SubFigure) -> None:
        axes, lines, labels = figure.subplots(), [], []
        looks = zip(itertools.cycle(_COLOURS), itertools.cycle("osD^v"))
        for fit, (colour, marker) in zip(document["fits"], looks, strict=False):
            runs = [by_path[path] for path in fit["runs"]]
            errors, costs = (canvas.column(runs, key) for key in ("error", "total_cost"))
            lines += axes.loglog(errors, costs, marker, color=colour, markersize=6)
            labels.append(canvas.literal(fit["method"]))
            if fit["exponent"] is not None:
                ends = np.array([errors.min(), errors.max()])
                axes.loglog(ends, fit["factor"] * ends ** -fit["exponent"], color=colour, lw=1)
                labels[-1] += f", exponent {-fit['exponent']:.2f}"
        units = " or ".join(dict.fromkeys(fit["cost_unit"] for fit in document["fits"]))
        measured = document["reference"] is not None
        axes.set_xlabel("true error" if measured else "estimated root-mean-square error")
        axes.set_ylabel(f"cost ({units})")
        canvas.in_decades(axes)
        axes.legend(lines, labels)

    plot = canvas.Plot("cost against accuracy", "", 1.6 * canvas.ROW_HEIGHT, draw)
    with writing(path) as file:
        canvas.save([plot], counted(len(by_path), "run"), file, form)
