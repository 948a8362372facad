"""Which inputs matter: their ranked indices, and how the output moves with each."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from mlqmc_cli.core.canvas import BLUE, ROW_HEIGHT, SKY, Missing, Plot, legend, literal
from mlqmc_cli.errors import InputError
from mlqmc_cli.report.sensitivity import MEANING, ranked_inputs
from mlqmc_cli.store.record import Json

_MOST_OUTPUTS, _MOST_BARS, _MOST_CURVES = 4, 8, 3


def _with_unit(name: str, unit: str | None) -> str:
    return literal(f"{name} ({unit})" if unit else name)


def _draw_ranking(axes: Axes, name: str, output: Json) -> None:
    names = ranked_inputs(output)[:_MOST_BARS]
    rows = np.arange(len(names))
    for key, shift, colour in (("first_order", -0.2, BLUE), ("total", 0.2, SKY)):
        values, errors = (
            [np.nanmean(output[k][each]) for each in names] for k in (key, f"{key}_std_error")
        )
        label = key.replace("_", " ")
        axes.barh(rows + shift, values, 0.4, xerr=2 * np.array(errors), color=colour, label=label)
    axes.set_yticks(rows, list(map(literal, names)))
    title = name + ", mean over its entries" * bool(np.ndim(output["explained"]))
    axes.set(title=literal(title), xlabel="share of the variance", xlim=(0, None))
    axes.invert_yaxis()
    legend(axes, loc="lower right")


def sensitivity_plot(find: Callable[[], Json]) -> Plot:
    try:
        document = find()
    except InputError as error:
        raise Missing(str(error)) from None
    outputs = [each for each in document["outputs"].items() if each[1]["total"]][:_MOST_OUTPUTS]
    if not outputs:
        raise Missing(" ".join(document["notes"]))

    def draw(figure: SubFigure) -> None:
        widths = [1.6, *[1] * _MOST_CURVES]
        grid = figure.subplots(len(outputs), len(widths), squeeze=False, width_ratios=widths)
        for (name, output), (first, *others) in zip(outputs, grid, strict=True):
            _draw_ranking(first, name, output)
            curves = list(output["main_effects"].items())
            for axes, (each, curve) in zip(others, curves, strict=False):
                axes.sharey(others[0])
                if choices := curve["choices"]:
                    means = {
                        k: curve["mean"][curve["x"] == k].mean() for k in np.unique(curve["x"])
                    }
                    axes.plot([literal(choices[int(k)]) for k in means], [*means.values()], "o")
                else:
                    axes.plot(curve["x"], curve["mean"], color=BLUE)
                axes.set(xlabel=_with_unit(each, curve["unit"]))
            others[0].set(ylabel=f"mean of {_with_unit(name, output['unit'])}")
            for axes in others[len(curves) :]:
                axes.set_axis_off()

    caption = f"{MEANING} Whiskers are two standard errors. Each curve is the mean given one input."
    return Plot("Sensitivity", caption, ROW_HEIGHT * len(outputs), draw)
