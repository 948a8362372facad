"""What all plots share: their look, their form, and how they become files."""

import contextlib
import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import printable

FORMATS = ("png", "svg", "pdf")
WIDTH, ROW_HEIGHT = 10.0, 3.1  # inches
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
)
GREY = "#6b7280"
_LONGEST_NAME = 40
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a name is a $
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "grid.color": "#e5e7eb",
    "legend.fontsize": 8,
    "legend.edgecolor": "none",
    "lines.markersize": 4.5,
    "lines.linewidth": 1.5,
    "savefig.dpi": 130,
    "svg.hashsalt": "mlqmc",
}


class Missing(Exception):
    """The run lacks what a plot needs. The message says what, and how to get it."""


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    height: float
    draw: Callable[[SubFigure], None]


def literal(text: str) -> str:
    """Users' text, short and on one line."""
    line = " ".join(printable(text).split())
    return line if len(line) <= _LONGEST_NAME else line[: _LONGEST_NAME - 3] + "..."


def column(rows: Sequence[Any], key: str) -> Floats:
    return np.array([row.get(key) for row in rows], float)


def positive(values: Floats) -> Floats:
    """For a logarithmic axis, which has no place for zero."""
    return np.where(values > 0, values, np.nan)


def level_colours(levels: Sequence[int]) -> dict[int, Any]:
    shades = matplotlib.colormaps["viridis"](np.linspace(0.05, 0.88, len(levels)))
    return dict(zip(levels, shades, strict=True))


def whole_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def power_ticks(axis: Axis, base: int = 10) -> None:
    def label(value: float, _: object) -> str:
        return f"{base}{str(round(math.log(value, base))).translate(_SUPERSCRIPTS)}"

    axis.set_major_locator(LogLocator(base, numticks=8))
    axis.set_major_formatter(label)
    axis.set_minor_locator(NullLocator())


def in_decades(axes: Axes, room_below: float = 0.0) -> None:
    """Labels logarithmic axes at powers of ten, and widens them to show two."""
    for axis, limits, room in ((axes.xaxis, "xlim", 0.0), (axes.yaxis, "ylim", room_below)):
        if axis.get_scale() == "log":
            low, high = np.log10(axes.get_xlim() if limits == "xlim" else axes.get_ylim())
            low -= room * (high - low)
            if np.floor(high) - np.ceil(low) < 1:
                low, high = np.floor(low) - 0.03, np.ceil(high) + 0.03
            axes.set(**{limits: (10**low, 10**high)})
            power_ticks(axis)


def say_instead(axes: Axes, message: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=axes.transAxes)


def legend(axes: Axes, **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**options)


@contextlib.contextmanager
def styled(**further: Any) -> Iterator[None]:
    with (
        matplotlib.style.context(["default", _STYLE, further]),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        # A name in a script that the font lacks is drawn as boxes; that is no cause for alarm.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class _Sheet(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter shows a plain Figure only once pyplot has been used."""
        picture = io.BytesIO()
        with styled():
            self.savefig(picture, format="png", dpi="figure")
        return picture.getvalue()


def as_figure(plots: Sequence[Plot], heading: str) -> Figure:
    with styled():
        return _sheet(plots, heading)


def _sheet(plots: Sequence[Plot], heading: str | None) -> Figure:
    heights = [plot.height + 0.3 * (heading is not None) for plot in plots]
    figure = _Sheet(figsize=(WIDTH, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(plots), squeeze=False, height_ratios=heights)[:, 0]
    for plot, part in zip(plots, parts, strict=True):
        if heading is not None:
            part.suptitle(f"{literal(heading)}: {plot.title}", x=0.01, ha="left", size=12)
        plot.draw(part)
    return figure


def save(plots: Sequence[Plot], heading: str, file: BinaryIO, form: str) -> None:
    """One below the other; in a PDF, one a page."""
    with styled():
        if form != "pdf":
            _sheet(plots, heading).savefig(file, format=form)
            return
        from matplotlib.backends.backend_pdf import PdfPages

        with PdfPages(file) as pages:
            for plot in plots:
                pages.savefig(_sheet([plot], heading))


def as_svg(plot: Plot) -> bytes:
    """For a browser, which has the fonts for any name."""
    picture = io.BytesIO()
    with styled(**{"svg.fonttype": "none"}):
        _sheet([plot], None).savefig(picture, format="svg", metadata={"Date": None})
    return picture.getvalue()
