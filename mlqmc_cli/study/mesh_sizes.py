"""The mesh sizes that `levels.size` states, and the rules for that key and `levels.order`."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

from mlqmc_cli.core import limits
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.study.schema import Study

Problems = Iterator[tuple[str, str]]


def values_by_level(given: Any) -> list[Any]:
    """From level 0, of a list or of a table with start and factor."""
    if isinstance(given, list):
        return given
    return [given["start"] * float(given["factor"]) ** level for level in range(limits.LEVEL + 1)]


def mesh_sizes(size: Any, per_level: Mapping[str, Any] | None) -> list[float]:
    """From level 0. Empty if the study states none."""
    if size is None:
        return []
    return values_by_level((per_level or {})[size] if isinstance(size, str) else size)


def conflicts(study: Study) -> Problems:
    levels, model = study.levels, study.model
    if levels.order and study.rates.alpha:
        yield "levels.order", "does not go with rates.alpha, which fixes the rate. Keep one"
    if levels.size is None:
        if levels.order:
            yield (
                "levels.size",
                "is missing, and levels.order needs it. Name the per_level value that is the mesh "
                "size, or list the sizes, as in [0.4, 0.2, 0.1]",
            )
        return
    per_level = (model and model.per_level) or {}
    if study.fidelity_names or (model and model.axes):
        yield "levels.size", "applies to one ladder of meshes, not to fidelities or axes. Remove it"
    elif isinstance(levels.size, str) and levels.size not in per_level:
        choices = suggest(levels.size, per_level) if per_level else "List the sizes: [0.4, 0.2]."
        yield "levels.size", f"model.per_level has no '{levels.size}'. {choices.rstrip('.')}"
    elif problem := _why_no_sizes(mesh_sizes(levels.size, per_level)):
        yield "levels.size", problem


def _why_no_sizes(sizes: list[Any]) -> str | None:
    for size in sizes:
        if isinstance(size, bool) or not (isinstance(size, int | float) and 0 < size < math.inf):
            return f"a mesh size is a positive number, not {size!r}. List the sizes: [0.4, 0.2]"
    pairs = list(itertools.pairwise(sizes))
    if all(fine < coarse for coarse, fine in pairs):
        return None
    if not all(fine > coarse for coarse, fine in pairs):
        return "must fall from each level to the next. List the meshes from coarse to fine"
    reciprocals = f"[{', '.join(f'{sizes[0] / size:.6g}' for size in sizes)}]"
    if len(sizes) > limits.LEVEL:
        reciprocals = f"{{ start = 1, factor = {sizes[0] / sizes[1]:.6g} }}"
    return (
        f"these values rise, but a mesh size falls. If they count steps, or cells along a side, "
        f"write size = {reciprocals}. For N cells in all, in d dimensions, list N^(-1/d)"
    )
