"""Corrections grow while the levels are too coarse to resolve a model, and bound no bias then."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.output_bias import pooled_means
from mlqmc_cli.statistics.rates import decay


class _Sizes(NamedTuple):
    """Of one output's corrections, from coarse to fine."""

    output: str
    sizes: Floats
    noise: Floats
    matters: float  # the size from which a correction would change the answer
    signs: Floats | None = None  # of a scalar's means

    def grow_up_to(self, stop: int) -> bool:
        """Whether the correction before `stop` is clearly the largest of the last few."""
        sizes, margins = self.sizes[:stop], tuning.CLEAR_GROWTH * self.noise[:stop]
        if stop < 2:
            return False
        before = (sizes + margins)[-tuning.CORRECTIONS_FOR_GROWTH : -1].max()
        growth = min(float(ratio(sizes[-1], sizes[-2])), tuning.FASTEST_GROWTH)
        opposite = self.signs is not None and self.signs[:stop] == -self.signs[stop - 1]
        if growth < tuning.GROWTH_AFTER_A_TURN and (opposite & (sizes > sizes[-1])).any():
            return False
        reach = sizes[-1] * growth**tuning.LEVELS_OF_GROWTH
        return bool(sizes[-1] - margins[-1] > before and reach > self.matters)

    @property
    def still_grow(self) -> bool:
        barely_fell = self.sizes[-1] > tuning.FALL_AFTER_GROWTH * self.sizes[-2]
        count = len(self.sizes)
        return self.grow_up_to(count) or bool(barely_fell and self.grow_up_to(count - 1))


def growing_corrections(assessment: Assessment) -> str | None:
    """Says which output's corrections grow so fast that a few more levels could move it."""
    statistics = assessment.statistics
    if assessment.setting.exact_levels or not statistics.is_ladder:
        return None
    finding = growth_in(statistics.corrections, assessment)
    return finding and (
        f"{finding} Allow finer levels, and check that they are in order from coarse to fine; or "
        f"set levels.finest = {statistics.levels[-1].level} to aim at that level's mean."
    )


def growth_in(corrections: Sequence[LevelStatistics], assessment: Assessment) -> str | None:
    """The same for any corrections that follow each other."""
    for each in _sizes(corrections, assessment, assessment.setting.pooled):
        if each.still_grow:
            last = ", ".join(number(size, 2) for size in each.sizes[-4:])
            return (
                f"The corrections of {each.output} grow from level to level (the last are {last}), "
                "so the levels do not resolve it yet, and its bias may be far larger than stated."
            )
    return None


def stay_flat(sizes: Floats, pooled: int, has_finer_levels: bool) -> bool:
    """Whether the sizes of the last corrections, from coarse to fine, give no hope of a decay."""
    # Both over these levels and at the last: a bias that changes sign has a hump in between.
    rates = [decay(range(len(part)), part) for part in (sizes, sizes[-3:])]
    if any(rate is None or rate * pooled > tuning.FLAT_RATE for rate in rates):
        return False
    growth = sizes[-2:] / sizes[-3:-1]
    begins_to_resolve = growth[1] < tuning.SLOWING_GROWTH * growth[0]
    return not (has_finer_levels and begins_to_resolve)


def end_of_growth(assessment: Assessment, output: str) -> int:
    """The last level on which the output's corrections grew; 0 if they never did."""
    corrections = assessment.statistics.corrections
    own = [each for each in _sizes(corrections, assessment) if each.output == output]
    grown = (n for n in range(len(corrections)) if any(each.grow_up_to(n + 1) for each in own))
    return max((corrections[n].level for n in grown), default=0)


def _sizes(
    corrections: Sequence[LevelStatistics], assessment: Assessment, pooled: int = 1
) -> Iterator[_Sizes]:
    """The means of the outputs that the tolerance binds, and the spreads behind derived ones."""
    if len(corrections) < 2 * pooled:
        return
    criteria, columns = assessment.criteria, assessment.statistics.layout.columns

    def size(values: Floats, name: str) -> Floats:
        """One entry of an array may grow as its bias changes sign, so an array is judged whole."""
        return np.asarray(np.sqrt(np.mean(values[..., columns[name]] ** 2, axis=-1)))

    means = np.array([level.term.mean for level in corrections])
    noise = np.sqrt(np.nan_to_num([level.term.error_variance for level in corrections]))
    means, noise = pooled_means(means, noise, pooled)

    def of_means(name: str, matters: float) -> _Sizes:
        own = means[:, columns[name]]
        signs = np.sign(own[:, 0]) if own.shape[1] == 1 else None
        return _Sizes(name, size(means, name), size(noise, name), matters, signs)

    scale = assessment.error_scale
    if not assessment.goal.has_tolerance:
        scale = criteria.size(np.nan_to_num(assessment.error))
    for name in criteria.names:
        matters = float(np.sqrt(np.mean(scale[criteria.of_output(name)] ** 2)))
        yield of_means(name, matters)
    derived = (each for each in assessment.setting.derived if each.name in criteria.names)
    for name in dict.fromkeys(each.of for each in derived):
        matters = tuning.GROWTH_BESIDE_SPREAD * float(size(assessment.spread, name))
        yield of_means(name, matters)
        spreads = np.sqrt(np.nan_to_num([level.correction.variance for level in corrections]))
        # A sample's standard deviation is uncertain by this share of itself.
        shares = np.sqrt([(lv.correction.kurtosis - 1) / (4 * lv.count) for lv in corrections])
        yield _Sizes(name, size(spreads, name), size(spreads * shares, name), matters)
