"""Variance estimates that a run can stop on.

A run that stops as soon as its estimated error is small enough selects for estimates that happen
to be low. These guards raise an estimate where other evidence says that it is: the neighbouring
level, the kurtosis, and the same level's variance at fewer points.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.levels import LevelStatistics, Quantity, RunStatistics
from mlqmc_cli.statistics.rates import variance_decay


@dataclass(frozen=True)
class Guarded:
    """One level, column by column."""

    sample_variance: Floats
    error_variance: Floats
    degrees_of_freedom: Floats
    decay: Floats  # error_variance will fall as points^-decay
    suspected: Floats  # the share of error_variance that the samples have not shown


def guard_levels(
    statistics: RunStatistics, steepest: float, lambda_: float | None
) -> tuple[Guarded, list[Guarded]]:
    """Upper estimates of the error variance: the coarsest level's, and each correction's."""
    outputs = [level.fine for level in statistics.levels]
    # The squared size of a jump, if the output has any: 1 for an indicator of a rare event.
    jump = np.max([each.variance * each.kurtosis for each in outputs], axis=0)

    def unseen(level: LevelStatistics, rarity: Floats) -> Floats:
        """By the rule of succession, while too few jumps are seen to know their size."""
        quantity = level.correction
        nearby = [lv.correction for lv in statistics.corrections if lv.level >= level.level - 1]
        largest_seen = np.max(
            [each.variance * each.kurtosis for each in (quantity, *nearby)], axis=0
        )
        rare = quantity.kurtosis > tuning.KURTOSIS_OF_RARE_JUMPS
        after_a_few = rare * np.exp((1 - level.count / quantity.kurtosis) / 2)
        size = np.where(
            quantity.variance > 0,
            after_a_few * np.minimum(jump, tuning.LARGER_THAN_SEEN * largest_seen),
            np.exp(-level.count / (tuning.SEARCH_SAMPLES * rarity)) * jump,
        )
        return np.asarray(tuning.UNSEEN_JUMPS * size / level.count)

    rarity = _rarity(statistics)
    coarsest = guard(statistics.levels[0], unseen(statistics.levels[0], rarity), steepest, lambda_)
    guarded: list[Guarded] = []
    previous_kurtosis, blank = np.ones_like(jump), np.zeros_like(jump)
    has_jumps, dense = np.zeros((2, len(jump)), bool)
    level_free = _level_free(statistics)
    for level in statistics.corrections:
        quantity = level.correction
        varies = quantity.variance > 0
        hidden = unseen(level, rarity)
        trust_in_trend = np.exp(-level.count / (tuning.TREND_SAMPLES * previous_kurtosis))
        if guarded:
            expected = guarded[-1].sample_variance * _variance_ratio(guarded)
            hidden = np.maximum(hidden, trust_in_trend * (expected - quantity.variance))
        # An output that ignores the level is searched on the first corrections only.
        beyond = level.level > statistics.levels[0].level + tuning.LEVELS_SEARCHED
        searched = level_free & beyond & (blank >= tuning.THOROUGH_SEARCH * rarity)
        # Many samples without a correction, after a level where most had one: it is exact.
        blank = np.where(varies, 0, blank + level.count)
        exact = dense & (blank >= tuning.SAMPLES_TO_CALL_EXACT * np.maximum(previous_kurtosis, 3))
        guarded.append(guard(level, np.where(exact | searched, 0, hidden), steepest, lambda_))
        # Jumps get rarer on finer levels, and a small sample cannot show a large kurtosis.
        previous_kurtosis = np.maximum(
            quantity.kurtosis, np.where(varies, trust_in_trend, 1) * previous_kurtosis
        )
        has_jumps |= quantity.kurtosis > min(tuning.KURTOSIS_OF_JUMPS, level.count / 4 + 2)
        dense = (dense | varies) & ~has_jumps
        rarity = np.maximum(rarity, 2 * quantity.kurtosis) * np.where(has_jumps, 2, 1)
    return coarsest, guarded


def _rarity(statistics: RunStatistics) -> Floats:
    of_output = np.max([level.fine.kurtosis for level in statistics.levels], axis=0)
    return np.asarray(np.maximum(tuning.RARITY_OF_UNSEEN_JUMPS, 2 * of_output))


def left_to_search(statistics: RunStatistics, columns: Ints, finest: int) -> float:
    """The samples on the first correction that would spare the levels up to `finest` a search."""
    if finest <= (last := statistics.levels[0].level + tuning.LEVELS_SEARCHED):
        return 0.0
    suspects = _level_free(statistics) & (statistics.levels[0].fine.variance > 0)
    done = sum(level.count for level in statistics.corrections if level.level <= last)
    return max(
        float((suspects * tuning.THOROUGH_SEARCH * _rarity(statistics))[columns].max()) - done, 0.0
    )


def _level_free(statistics: RunStatistics) -> Flags | bool:
    """The columns whose corrections never vary, in a run that is refined for some other reason."""
    corrections = [level.correction for level in statistics.corrections]
    if not any(each.mean.any() for each in corrections):
        return False
    return ~np.asarray(np.any([each.variance > 0 for each in corrections], axis=0))


def _variance_ratio(guarded: Sequence[Guarded]) -> Floats:
    """The variance of the next correction over that of the last."""
    steps = min(len(guarded) - 1, 3)
    if steps == 0:
        return np.array(tuning.FIRST_VARIANCE_RATIO)
    last, earlier = guarded[-1].sample_variance, guarded[-1 - steps].sample_variance
    ratio = np.divide(last, earlier, out=np.ones_like(last), where=earlier > 0)
    return np.asarray(np.clip(ratio ** (1 / steps), tuning.LEAST_VARIANCE_RATIO, 1))


def guard(
    level: LevelStatistics, hidden: Floats | float, steepest: float, lambda_: float | None
) -> Guarded:
    """`hidden` is variance that the level's samples may have missed."""
    quantity, count = level.correction, level.count
    kurtosis = np.maximum(quantity.kurtosis, 3)
    if quantity.projected is not None:
        shown = quantity.error_variance
        freedom = np.full_like(shown, quantity.degrees_of_freedom)
        later = quantity.projected[1]
        gain = np.divide(shown, later, out=np.full_like(shown, 4.0), where=later > 0)
        decay = np.clip(np.log2(np.maximum(gain, 1)) / 2, 1, steepest)
    elif quantity.by_size:
        shown, freedom, decay = _along_points(quantity, count, level.replications, steepest)
        if lambda_ is not None:
            decay = np.full_like(decay, 2 * lambda_)
    else:
        shown = _upper_variance(quantity, count) / count
        freedom = np.maximum(np.minimum(2 * count / (kurtosis - 1), count - 1), 2)
        decay = np.ones_like(shown)
    total = tuning.SAFETY * shown + hidden / count
    suspected = np.divide(hidden / count, total, out=np.zeros_like(total), where=total > 0)
    return Guarded(
        quantity.variance + hidden,
        total,
        freedom,
        decay + tuning.DECAY_OF_SUSPICION * suspected,
        suspected,
    )


def _upper_variance(quantity: Quantity, count: int) -> Floats:
    """The sample variance V, plus a few of its standard deviations V sqrt((kurtosis - 1) / n)."""
    uncertainty = np.sqrt((np.maximum(quantity.kurtosis, 3) - 1) / count)
    return np.asarray(quantity.variance * (1 + tuning.VARIANCE_DEVIATIONS * uncertainty))


def _along_points(
    quantity: Quantity, count: int, replications: int, steepest: float
) -> tuple[Floats, ...]:
    """The error variance pooled over the last few sizes of the rule, its freedom and its decay."""
    present, (sizes, variances, freedoms) = quantity.by_size[-1], quantity.last_sizes()
    decay = variance_decay(quantity, (tuning.TYPICAL_DECAY, tuning.WEIGHT_OF_TYPICAL_DECAY))
    # A variance of exactly 0 comes from a step, on which no rule does better than 1 / n^2.
    has_zero = (variances <= 1e-24 * variances.max(axis=0)).any(axis=0)
    decay = np.clip(decay, 1, np.where(has_zero, 2, steepest))
    carried = variances * (sizes[:, None] / present.points) ** decay
    weights = freedoms[-tuning.SIZES_POOLED :]
    variance = np.maximum(
        present.variance, weights @ carried[-tuning.SIZES_POOLED :] / weights.sum()
    )
    agreed = present.variance <= tuning.AGREEMENT_BY_CHANCE * carried.max(axis=0)
    variance = np.where(agreed, np.maximum(variance, carried.mean(axis=0)), variance)
    # With a heavy tail, a rule's error is mostly that of its one most extreme point, and a few
    # replications usually miss it: that point adds about (excess kurtosis / 2) V / n^2.
    excess = np.maximum(quantity.kurtosis - 3, 0) + tuning.UNSEEN_KURTOSIS / count
    tails = excess / 2 * quantity.variance / present.points**2
    tails = np.minimum(tails, _upper_variance(quantity, count) / present.points)
    variance = np.clip(tails, variance, tuning.MOST_FOR_TAILS * variance)
    freedom = present.degrees_of_freedom * (1 + 0.5 * min(len(sizes) - 1, 2))
    return variance / replications, np.full_like(variance, freedom), decay
