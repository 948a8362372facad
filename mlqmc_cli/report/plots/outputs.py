"""The outputs themselves: distributions of scalars, bands along lines, and maps of fields."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    ROW_HEIGHT,
    SKY,
    Missing,
    Plot,
    legend,
    literal,
    positive,
    say_instead,
    whole_ticks,
)
from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.report.error_scope import error_meaning
from mlqmc_cli.report.plots.meshes import can_draw, draw_on_mesh
from mlqmc_cli.report.stats_text import value_in_words
from mlqmc_cli.report.text import Json, with_unit

_MOST_OUTPUTS = 6
_DENSITY_ROWS = 400
_NO_ESTIMATE = "Some levels have no samples yet. Run the study."


def _array(parts: Json, key: str) -> Floats:
    """Without axes of length 1, and all NaN where the run cannot tell."""
    shape = np.shape(parts["estimate"])
    return np.squeeze(np.broadcast_to(np.array(parts[key], float), shape))


def _label(name: str, parts: Json) -> str:
    return with_unit(literal(name), {"unit": _unit(parts)})


def _unit(parts: Json) -> str:
    return literal(parts.get("unit", ""))


def _shown(outputs: dict[str, Json]) -> tuple[list[tuple[str, Json]], str]:
    rest = len(outputs) - _MOST_OUTPUTS
    more = f" {rest} more can be drawn with `mlqmc report plot --of NAME`." if rest > 0 else ""
    return list(outputs.items())[:_MOST_OUTPUTS], more


def _curves(parts: Json) -> dict[str, Floats]:
    found = parts["distribution"].items()
    return {key: np.squeeze(np.array(values, float)) for key, values in found if key != "atoms"}


def _is_discrete(atoms: list[Json]) -> bool:
    return bool(sum(atom["probability"] for atom in atoms) > 0.98)


def _density(axes: Axes, name: str, parts: Json) -> None:
    curves, atoms = _curves(parts), parts["distribution"]["atoms"]
    edges, pdf, noise = curves["edges"], curves["pdf"], curves["pdf_std_error"]
    axes.set_xlabel(_label(name, parts))
    if _is_discrete(atoms) or not (pdf > 0).any():
        axes.set_title(f"Probabilities of {literal(name)}")
        values, masses = ([atom[key] for atom in atoms] for key in ("value", "probability"))
        axes.vlines(values, 0, masses, color=BLUE)
        axes.plot(values, masses, "o", color=BLUE)
    else:
        axes.set_title(f"Density of {literal(name)}")
        if np.isfinite(noise).all():
            low = np.maximum(pdf - 2 * noise, 0)
            axes.stairs(pdf + 2 * noise, edges, baseline=low, fill=True, color=SKY, alpha=0.4)
        axes.stairs(pdf, edges, color=BLUE, linewidth=1.5)
        for atom in sorted(atoms, key=lambda atom: -atom["probability"])[:3]:
            label = f"and {atom['probability']:.1%} at exactly {atom['value']:.4g}"
            axes.axvline(atom["value"], color=BLUE, linewidth=3, label=label)
    axes.axvline(_array(parts, "estimate").item(), color=ORANGE, linestyle="--", label="mean")
    axes.set_ylim(bottom=0)


def _cumulative(axes: Axes, name: str, parts: Json) -> None:
    curves, atoms = _curves(parts), parts["distribution"]["atoms"]
    x, cdf, noise = curves["x"], curves["cdf"], curves["cdf_std_error"]
    if _is_discrete(atoms):
        x = np.repeat([atom["value"] for atom in atoms], 2)
        cdf = np.repeat(np.cumsum([0, *(atom["probability"] for atom in atoms)]), 2)[1:-1]
    else:
        low, high = np.clip([cdf - 2 * noise, cdf + 2 * noise], 0, 1)
        axes.fill_between(x, low, high, color=SKY, alpha=0.4, linewidth=0)
        x, cdf = np.append(x[0], x), np.append(0, cdf)
    axes.plot(x, cdf, color=BLUE)
    for (p, value), marker in zip(parts["quantiles"].items(), itertools.cycle("vo^sD")):
        if np.isfinite(value).all():
            shown = value_in_words(value.item(), parts["quantiles_std_error"][p].item())
            label = f"{100 * float(p):.10g}% quantile: {shown}"
            axes.plot(value.item(), float(p), marker, color=ORANGE, markersize=6, label=label)
    axes.set(title="Distribution function", xlabel=_label(name, parts), ylim=(-0.02, 1.02))
    legend(axes, loc="lower right")


def _limits(stats: Json, name: str) -> dict[float, tuple[str, bool]]:
    """The values of this output that were asked about: a label, and whether above is meant."""
    parts, found = stats["outputs"][name], {}
    for threshold, chance in parts["exceedance"].items():
        error = parts["exceedance_std_error"][threshold]
        shown = "" if chance is None else f": {value_in_words(chance.item(), error.item())}"
        found[float(threshold)] = f"P(above {threshold}){shown}", True
    for derived, asked in stats.get("derived", {}).items():
        own = stats["outputs"].get(derived)
        if asked["of"] != name or not own or np.size(own["estimate"]) > 1:
            continue
        value, error = (_array(own, key).item() for key in ("estimate", "error"))
        shown, is_above = value_in_words(value, error), asked["statistic"] != "below"
        if "threshold" in asked:
            side = f"{'above' if is_above else 'below'} {asked['threshold']:.10g} {_unit(parts)}"
            found[asked["threshold"]] = f"P({side.rstrip()}): {shown}", is_above
        elif asked["statistic"] == "quantile" and np.isfinite(value):
            found[value] = f"{literal(derived)}: {shown}", asked["probability"] >= 0.5
    return found


def _mark_limits(axes: Axes, limits: dict[float, tuple[str, bool]], is_labelled: bool) -> None:
    """A line at each, with the side that is meant shaded."""
    for (place, (label, _)), style in zip(limits.items(), itertools.cycle(("-", "-.", ":"))):
        axes.axvline(place, color=RED, linestyle=style, label=label if is_labelled else None)
    low, high = axes.get_xlim()
    for place, (_, is_above) in limits.items():
        axes.axvspan(place, high if is_above else low, color=RED, alpha=0.08, linewidth=0)
    axes.set_xlim(low, high)


def distribution_plot(stats: Json) -> Plot:
    if not stats["outputs"]:
        raise Missing(_NO_ESTIMATE)
    scalars = {n: p for n, p in stats["outputs"].items() if np.size(p["estimate"]) == 1}
    outputs, more = _shown(
        {name: parts for name, parts in scalars.items() if parts["distribution"]}
    )
    if not outputs:
        raise Missing("It needs a scalar output of the model, and output.samples = true.")

    def draw(figure: SubFigure) -> None:
        rows = figure.subplots(len(outputs), 2, squeeze=False)
        for (name, parts), (left, right) in zip(outputs, rows, strict=True):
            _density(left, name, parts)
            _cumulative(right, name, parts)
            limits = _limits(stats, name)
            _mark_limits(left, limits, is_labelled=True)
            _mark_limits(right, limits, is_labelled=False)
            left.set_ylim(top=left.get_ylim()[1] * (1.1 + 0.08 * len(limits)))  # for the legend
            legend(left, loc="upper left")

    caption = "A blue band, where there is one, spans two standard errors."
    return Plot("Distribution", caption + more, ROW_HEIGHT * len(outputs), draw)


def _is_axis(mesh: Mesh) -> bool:
    return len(mesh.points[0]) == 1


def _line(figure: SubFigure, name: str, parts: Json, axis: Floats | None) -> None:
    """Along the `axis`, or else entry by entry."""
    places = np.arange(np.size(parts["estimate"])) if axis is None else axis
    order, xlabel = np.argsort(places), "entry" if axis is None else "position on its axis"
    mean, error, std, noise = (
        _array(parts, key)[order] for key in ("estimate", "error", "std", "std_error")
    )
    entries, dense = places[order], bool(parts["distribution"]) and axis is None
    band, *density, errors = figure.subplots(1, 2 + dense, sharex=True)
    quantiles = sorted(parts["quantiles"].items(), key=lambda item: float(item[0]))
    if len(quantiles) > 1 and quantiles[0][1] is not None:
        (p, low), (q, high) = quantiles[0], quantiles[-1]
        limits = [np.squeeze(np.array(each, float))[order] for each in (low, high)]
        label = f"{100 * float(p):g}% to {100 * float(q):g}% of samples"
        band.fill_between(entries, *limits, color=SKY, alpha=0.4, linewidth=0, label=label)
    elif np.isfinite(std).any():
        label = "one standard deviation"
        band.fill_between(entries, mean - std, mean + std, color=SKY, alpha=0.4, label=label)
    if np.isfinite(error).any():
        limits = [mean - error, mean + error]
        band.fill_between(entries, *limits, color=ORANGE, alpha=0.6, label="mean's error")
    band.plot(entries, mean, ".-" if len(mean) < 40 else "-", color=BLUE, lw=1, label="mean")
    band.set(title=literal(name), xlabel=xlabel, ylabel=_unit(parts))
    legend(band)
    for axes in density:
        _density_along(axes, _curves(parts))
    errors.set(title="Error of the mean", xlabel=xlabel, ylabel=_unit(parts))
    if not np.isfinite(error).any():
        say_instead(errors, "There is no error estimate.")
    else:
        errors.plot(entries, error, color=ORANGE, label="error")
        errors.plot(entries, noise, ":", color=GREY, label="standard error")
        errors.set_ylim(bottom=0)
        errors.ticklabel_format(axis="y", scilimits=(-6, 5))
        legend(errors)
    if axis is None:
        whole_ticks(band)


def _density_along(axes: Axes, curves: dict[str, Floats]) -> None:
    """Figure 3(b) of Robbe et al.: each entry's density, scaled to a peak of one."""
    edges, pdf = curves["edges"], np.nan_to_num(curves["pdf"])
    axes.set(title="Normalised density", xlabel="entry")
    if not (pdf > 0).any():
        say_instead(axes, "No entry has a density.")
        return
    values = np.linspace(edges.min(), edges.max(), _DENSITY_ROWS)
    picture = [
        np.interp(values, (own[:-1] + own[1:]) / 2, density / (density.max() or 1), 0, 0)
        for own, density in zip(edges, pdf, strict=True)
    ]
    extent = (-0.5, len(pdf) - 0.5, values[0], values[-1])
    options: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    image = axes.imshow(np.transpose(picture), extent=extent, cmap="Blues", **options)
    axes.grid(False)
    axes.figure.colorbar(image, ax=axes, pad=0.01)


def _field(figure: SubFigure, name: str, parts: Json) -> None:
    shape = _array(parts, "estimate").shape
    middle = tuple(size // 2 for size in shape[2:])
    label = literal(name) + (f"[:, :, {', '.join(map(str, middle))}]" if middle else "")
    panels = {
        "estimate": (f"Mean of {label}", "viridis"),
        "std": ("Standard deviation", "Blues"),
        "error": ("Error of the mean", "Oranges"),
    }
    for axes, (key, (title, colours)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        values = _array(parts, key)[:, :, *middle]
        axes.set_title(title)
        if not np.isfinite(values if key == "estimate" else positive(values)).any():
            say_instead(axes, "Zero everywhere." if np.isfinite(values).any() else "Not known.")
            continue
        aspect: Any = "equal" if 0.5 <= shape[0] / shape[1] <= 2 else "auto"
        image = axes.imshow(values.T, origin="lower", cmap=colours, aspect=aspect)
        axes.set(xlabel="first index", ylabel="second index")
        axes.grid(False)
        whole_ticks(axes)
        figure.colorbar(image, ax=axes, shrink=0.8, pad=0.02, label=_unit(parts))


def field_plot(stats: Json, meshes: Mapping[str, Mesh]) -> Plot:
    if not stats["outputs"]:
        raise Missing(_NO_ESTIMATE)
    arrays = {n: p for n, p in stats["outputs"].items() if np.size(p["estimate"]) > 1}
    # Sobol' indices have a chart of their own.
    outputs, more = _shown({n: p for n, p in arrays.items() if n not in stats.get("sobol", ())})
    if not outputs:
        raise Missing("It needs an output that is an array.")

    def draw(figure: SubFigure) -> None:
        rows = figure.subfigures(len(outputs), squeeze=False)[:, 0]
        for (name, parts), row in zip(outputs, rows, strict=True):
            mesh = meshes.get(name)
            if mesh and can_draw(mesh):
                draw_on_mesh(row, name, parts, mesh)
            elif _array(parts, "estimate").ndim > 1:
                _field(row, name, parts)
            else:
                _line(row, name, parts, mesh.places[:, 0] if mesh and _is_axis(mesh) else None)

    caption = (
        "The spread belongs to the problem. The error of the mean shrinks with the tolerance, and "
        f"is {error_meaning(stats['tolerance'])}."
    )
    return Plot("Lines and fields", caption + more, ROW_HEIGHT * len(outputs), draw)
