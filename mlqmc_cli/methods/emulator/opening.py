"""An emulator's first batch, which depends on the study alone."""

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.methods.emulator import points
from mlqmc_cli.methods.emulator.allocation import nested
from mlqmc_cli.methods.emulator.estimator import FEWEST_FOR_AN_ERROR
from mlqmc_cli.methods.emulator.training import training_group
from mlqmc_cli.methods.setting import ASSUMED_GROWTH, Setting

# The share of a budget that the first batch may take. The rest goes where it shows the need.
_SHARE_OF_BUDGET = 0.55
# Below a given finest level, one is used only if the next costs so many times as much.
_CHEAPER, _MOST_LEVELS = 1.8, 4
# A fine level begins with so many runs, or with one more if it costs at most so many of the first.
FEWEST_ON_A_LEVEL, _CHEAP_LEVEL = 2, 16


def run_cost(setting: Setting, level: int) -> float:
    """As far as it is known before any run."""
    if setting.cost:
        return setting.cost(Group.of(level))
    return float(ASSUMED_GROWTH ** ((level - setting.coarsest) / setting.step))


def opening(setting: Setting) -> Counts:
    emulation = setting.emulation
    assert emulation is not None
    space, (levels, counts) = emulation.space, levels_and_counts(setting, first_levels(setting))
    scores = points.candidates(space, emulation.seed, 0, int(counts[0]))
    reference = space.cloud(emulation.seed, "first reference", points.CANDIDATES)
    features, at_reference = (space.features_of(space.at(z)) for z in (scores, reference.scores))
    found = Counts()
    for level, count in zip(levels, counts.tolist(), strict=True):
        chosen = points.first_points(features, count, at_reference, reference.weights)
        scores, features = scores[chosen], features[chosen]
        found |= training_group(setting, level, scores, 0)
    return found


def levels_and_counts(setting: Setting, levels: list[int]) -> tuple[list[int], Ints]:
    """A budget thins the counts first. Then it gives up the levels that it can do without."""
    assert setting.emulation is not None
    emulation = setting.emulation
    limits = np.array([emulation.most_cost, emulation.most_runs])
    while True:
        costs = np.array([run_cost(setting, level) for level in levels])
        prices = np.array([costs, np.ones(len(levels))])
        counts = _usual_counts(len(emulation.space.features), costs, emulation.are_meshes)
        if (short := emulation.batch - counts.sum()) > 0:
            counts = counts + np.ceil(short * counts / counts.sum()).astype(int)
        fewest = np.r_[FEWEST_FOR_AN_ERROR, np.full(len(levels) - 1, FEWEST_ON_A_LEVEL)]
        counts = _thinned(counts, fewest, prices, _SHARE_OF_BUDGET * limits)
        fewest = np.r_[FEWEST_FOR_AN_ERROR if len(levels) > 1 else 1, np.ones(len(levels) - 1, int)]
        counts = _thinned(counts, fewest, prices, limits)
        if len(levels) == 1 or (prices @ counts <= limits).all():
            return levels, counts
        levels = levels[1:] if setting.exact_levels else levels[:-1]


def first_levels(setting: Setting) -> list[int]:
    if not setting.exact_levels:
        return list(setting.ladder[: setting.levels_to_extrapolate])
    levels = [setting.last]
    for level in reversed(setting.ladder[:-1]):
        if _CHEAPER * run_cost(setting, level) <= run_cost(setting, levels[0]):
            levels.insert(0, level)
    if len(levels) > _MOST_LEVELS:
        return [levels[0], *levels[1 - _MOST_LEVELS :]]
    return levels


def _usual_counts(features: int, costs: Floats, are_meshes: bool) -> Ints:
    """Enough for a curve in each input, then for a plane, and then for a multiple of the last."""
    counts = FEWEST_ON_A_LEVEL + (costs <= _CHEAP_LEVEL * costs[0])
    counts[1 : 2 if are_meshes else None] = min(features + 2, 6 + features // 3)
    counts[0] = 2 * features + 4
    return nested(counts)


def _thinned(counts: Ints, fewest: Ints, prices: Floats, limits: Floats) -> Ints:
    """Within the limits if `fewest` are, by taking runs from where most of the excess lies."""
    counts = counts.copy()
    while (excess := prices @ counts / limits).max() > 1:
        spare = (counts - np.maximum(fewest, np.r_[counts[1:], 0])) * prices[np.argmax(excess)]
        if spare.max() <= 0:
            break
        # The first level's runs teach the most, so the others give way sooner.
        spare[0] /= 2
        counts[np.argmax(spare)] -= 1
    return counts
