"""A field's mean, spread and error, drawn on its mesh."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import SubFigure

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.canvas import literal, say_instead
from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.report.text import Json

# Rows: the right, up and towards the viewer of an isometric view with z upwards.
_VIEW = np.array([[1, 1, 0], [-1, 1, 2], [1, -1, 1]]) / np.sqrt([[2], [6], [3]])


def can_draw(mesh: Mesh) -> bool:
    """Triangles and tetrahedra. A field on lines is drawn as a curve."""
    return len(mesh.cells[0]) > 2


def draw_on_mesh(figure: SubFigure, name: str, parts: Json, mesh: Mesh) -> None:
    """Of a field with several components, the first."""
    shape = np.shape(parts["estimate"])
    first = f"[:, {', '.join('0' * (len(shape) - 1))}]" if len(shape) > 1 else ""
    panels = {
        "estimate": (f"Mean of {literal(name)}{first}", "viridis"),
        "std": ("Standard deviation", "Blues"),
        "error": ("Error of the mean", "Oranges"),
    }
    for axes, (key, (title, colours)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        values = np.broadcast_to(np.array(parts[key], float), shape).reshape(shape[0], -1)[:, 0]
        axes.set_title(title)
        if not np.isfinite(values).any():
            say_instead(axes, "Not known.")
            continue
        image = (_flat if mesh.points.shape[1] == 2 else _in_space)(axes, mesh, values, colours)
        image.set_rasterized(True)  # as vectors, a fine mesh would make a page of many megabytes
        axes.set_aspect("equal")
        axes.grid(False)
        bar = figure.colorbar(image, ax=axes, shrink=0.7, pad=0.02)
        bar.ax.set_xlabel(literal(parts.get("unit", "")))  # at its side, it would meet the next y


def _flat(axes: Axes, mesh: Mesh, values: Floats, colours: str) -> Any:
    axes.set(xlabel="x", ylabel="y")
    if mesh.per_cell:
        return _filled(axes, mesh.points[mesh.cells], values[mesh.entry_of_cell], colours)
    x, y = mesh.points.T
    return axes.tripcolor(x, y, values, triangles=mesh.cells, shading="gouraud", cmap=colours)


def _in_space(axes: Axes, mesh: Mesh, values: Floats, colours: str) -> Any:
    """The surface, from the back to the front."""
    distinct, seen = mesh.distinct_cells, mesh.points @ _VIEW.T
    faces, owners = _surface(mesh.cells[distinct])
    cells = distinct[owners]
    on_faces = values[mesh.entry_of_cell][cells] if mesh.per_cell else values[faces].mean(axis=1)
    order = np.argsort(seen[faces, 2].mean(axis=1))
    axes.set_axis_off()
    return _filled(axes, seen[faces[order], :2], on_faces[order], colours)


def _filled(axes: Axes, triangles: Floats, values: Floats, colours: str) -> Any:
    # Smoothed edges would let the background show between the triangles.
    image = PolyCollection(list(triangles), array=values, cmap=colours, antialiaseds=False, lw=0)
    axes.add_collection(image)
    axes.autoscale()
    return image


def _surface(cells: Ints) -> tuple[Ints, Ints]:
    """The triangles that belong to one cell only, and that cell."""
    of_a_cell = list(itertools.combinations(range(cells.shape[1]), 3))
    faces = np.sort(cells[:, of_a_cell].reshape(-1, 3))
    distinct, first, counts = np.unique(faces, axis=0, return_index=True, return_counts=True)
    return distinct[counts == 1], first[counts == 1] // len(of_a_cell)
