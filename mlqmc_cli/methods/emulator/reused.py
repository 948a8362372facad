"""Runs that were made before the study, as an emulator's first two batches.

Their inputs are given, and need not follow the study's distributions. So their designs hold the
inputs themselves, beside the scores that come nearest to them.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints
from mlqmc_cli.core.designs import Training
from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.methods.emulator.training import designed_group, scores_of, training_group
from mlqmc_cli.methods.setting import Emulation, Setting
from mlqmc_cli.statistics.emulator.inverse import nearest_scores
from mlqmc_cli.statistics.emulator.runs import Batch, Runs
from mlqmc_cli.statistics.emulator.space import InputSpace

# Of the points that share their finest level, so many are used.
_MOST_POINTS = 300
# This share of those points is held out, to test what the others predict.
_HELD_OUT = 0.25


def has_features(space: InputSpace, x: Floats) -> Flags:
    """By point: whether the emulator can tell its inputs from all others."""
    known = ~np.isnan(x).any(axis=1)
    for feature in space.features:
        column = x[:, feature.coordinate]
        if feature.kind == "log":
            known &= column > 0
        elif feature.kind == "clipped":  # a value beyond its ends needs a feature of its own
            own = [
                each.parameters[0]
                for each in space.features
                if each.kind == "is" and each.coordinate == feature.coordinate
            ]
            low, high = feature.parameters
            known &= ((low <= column) & (column <= high)) | np.isin(column, own)
    return np.asarray(known)


def _by_finest_level(runs: Runs) -> Iterator[Ints]:
    """The points whose finest level is the same, for each level, in a random order."""
    finest, random = np.zeros(len(runs.x), int), np.random.default_rng(0)
    for level, own in runs.levels.items():
        finest[own.points] = level
    # Sorted by their inputs first, so that the order of a table's rows does not matter.
    order = np.lexsort(runs.x.T)
    return (random.permutation(order[finest[order] == level]) for level in runs.levels)


def thinned(runs: Runs) -> Runs:
    kept = np.concatenate([points[:_MOST_POINTS] for points in _by_finest_level(runs)])
    subsets = {level: own.subset(np.isin(own.points, kept)) for level, own in runs.levels.items()}
    return Runs.of(Batch(lv, 0, runs.x[own.points], own.values) for lv, own in subsets.items())


def groups_of(runs: Runs, emulation: Emulation | None) -> Iterator[tuple[Group, Floats, Floats]]:
    """Each with its inputs and values. A point is in the same batch on all its levels."""
    assert emulation is not None
    scores, classes = nearest_scores(emulation.space, runs.x), list(_by_finest_level(runs))
    held_out = [points[: round(_HELD_OUT * len(points))] for points in classes]
    others = [points[len(held) :] for points, held in zip(classes, held_out, strict=True)]
    for batch, wanted in enumerate(map(np.concatenate, (others, held_out))):
        for level, own in runs.levels.items():
            if len(points := wanted[np.isin(wanted, own.points)]):
                x = runs.x[points]
                group = designed_group(level, scores[points], batch, Training.REUSED, x)
                yield group, x, own.values[own.rows_of(points)]


def completion(setting: Setting, reused: Counts) -> Counts:
    """The runs that join the reused levels into a ladder, at points that they already have.

    A correction needs both its levels at the same points, and the coarser run is the cheaper.
    """
    points: dict[int, dict[tuple[float, ...], tuple[int, Floats]]] = {}
    for group in reused:
        assert group.design is not None
        for x, scores in zip(group.design.inputs, scores_of(group), strict=True):
            points.setdefault(group.level, {})[x] = (group.design.batch, scores)
    first = min(points)
    if not setting.exact_levels:  # the limit takes two corrections
        first = min(first, setting.ladder[-setting.levels_to_extrapolate :][0])
    ladder, found = [level for level in setting.ladder if first <= level <= max(points)], Counts()
    for fine, coarse in itertools.pairwise(reversed(ladder)):
        below = points.setdefault(coarse, {})
        lacking = {x: each for x, each in points[fine].items() if x not in below}
        if 2 * len(lacking) <= len(points[fine]):
            continue
        below |= lacking
        for batch in (0, 1):
            own = {x: scores for x, (number, scores) in lacking.items() if number == batch}
            found |= training_group(
                setting, coarse, np.array(list(own.values())), batch, x=np.array(list(own))
            )
    return found
