"""Does the telescoping sum hold? Giles' check, and a sharper one where the model is in doubt."""

import itertools
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.wording import number
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.running_sums import gaps

_FEWEST_SAMPLES = 8
# Of the tolerance. A smaller gap does little harm, and an iterative solver may well leave one.
_NEGLIGIBLE_GAP = 0.5
_CONSEQUENCE = (
    "has another mean as a coarse level than as a fine one, so the estimate is wrong. "
    "Check restrict, evaluate_pair or sample."
)


@dataclass(frozen=True)
class Inconsistency:
    words: str
    over_limit: float
    levels: frozenset[int]  # whose samples show it


def inconsistency(
    statistics: RunStatistics, columns: Ints, tolerance: Floats | float = 0.0
) -> Inconsistency | None:
    """`tolerance` is that of each of `columns`."""
    if not statistics.is_ladder:
        return None
    return _by_giles(statistics, columns) or _by_sums(statistics, columns, tolerance)


def consistency(below: LevelStatistics, level: LevelStatistics) -> Floats:
    """Above 1, the level below has another mean as a fine level than as a coarse one.

    Each error is that of iid points, or the rule's own where that is larger: a small lattice can
    move two inputs in step.
    """
    assert level.coarse is not None
    # Few samples of a rare event may show no variance, so the two sides lend each other theirs.
    spread = np.maximum(below.fine.variance, level.coarse.variance)
    as_iid = (
        spread / below.count,
        np.maximum(level.fine.variance, spread) / level.count,
        level.correction.variance / level.count,
    )
    own = [each.error_variance for each in (below.fine, level.fine, level.correction)]
    noise = np.sqrt(np.fmax(as_iid, own)).sum(axis=0)
    rounding = 1e-12 * np.abs(below.fine.mean) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        return np.asarray(np.abs(below.fine.mean - level.coarse.mean) / (3 * noise + rounding))


def _by_giles(statistics: RunStatistics, columns: Ints) -> Inconsistency | None:
    checked = {
        (below.level, level.level): consistency(below, level)[columns]
        for below, level in itertools.pairwise(statistics.levels)
        if min(below.count, level.count) >= _FEWEST_SAMPLES
    }
    # Among thousands of columns, one passes three standard errors by chance.
    limit = max(1.0, np.sqrt(2 * np.log(len(columns)) + 9) / 3)
    if not (failed := [pair for pair, values in checked.items() if values.max() > limit]):
        return None
    values = checked[worst := max(failed, key=lambda pair: checked[pair].max())]
    return Inconsistency(
        f"Broken coupling: the consistency check fails on level "
        f"{', '.join(str(level) for _, level in failed)} ({number(values.max())} for "
        f"{statistics.layout.label(columns[np.argmax(values)])}; it should be below 1). "
        f"Level {worst[0]} {_CONSEQUENCE}",
        values.max(),
        frozenset(itertools.chain(*failed)),
    )


def _by_sums(
    statistics: RunStatistics, columns: Ints, tolerance: Floats | float
) -> Inconsistency | None:
    if not (is_own := columns < statistics.self_coupled).any():
        return None
    negligible = (_NEGLIGIBLE_GAP * tolerance * np.ones(len(columns)))[is_own]
    for count_below, gap in enumerate(gaps(statistics, columns[is_own]), 1):
        so_far = statistics.levels[: count_below + 1]
        if min(level.count for level in so_far) < _FEWEST_SAMPLES:
            break
        over_limit = gap.over_limit * (np.abs(gap.size) > negligible)
        if over_limit[worst := np.argmax(over_limit)] > 1:
            return Inconsistency(
                f"Broken coupling: on level {so_far[-1].level}, the coarse values of "
                f"{statistics.layout.label(columns[is_own][worst])} are off by "
                f"{number(gap.size[worst], 2)} on average, where chance explains "
                f"{number(gap.limit[worst], 2)}. Level {so_far[-2].level}"
                f"{', or one below it,' * (count_below > 1)} {_CONSEQUENCE}",
                over_limit[worst],
                frozenset(level.level for level in so_far),
            )
    return None
