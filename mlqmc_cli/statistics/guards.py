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
    jump = np.max([each.squared_jump for each in outputs], axis=0)

    def unseen(level: LevelStatistics, rarity: Floats) -> Floats:
        """The variance that a few more of the worst samples would add: the rule of succession."""
        worst = np.maximum(_jumps(statistics, level, jump, rarity), _left_by_fit(level, jump))
        if len(statistics.levels) > 1 and level is statistics.levels[1]:
            worst = np.maximum(worst, _spikes_below(statistics.levels[0], level))
        worst = np.maximum(worst, _spikes_above(statistics, level))
        return np.asarray(np.maximum(tuning.UNSEEN_JUMPS * worst / level.count, level.missed))

    rarity = _rarity(statistics)
    coarsest = guard(statistics.levels[0], unseen(statistics.levels[0], rarity), steepest, lambda_)
    guarded: list[Guarded] = []
    previous_kurtosis, blank = np.ones_like(jump), np.zeros_like(jump)
    has_jumps, dense = np.zeros((2, len(jump)), bool)
    level_free = _level_free(statistics)
    variances: list[Floats] = []  # of the corrections themselves, guarded
    unexplained = _unexplained(statistics.levels[0])
    for level in statistics.corrections:
        quantity = level.correction
        varies = quantity.variance > 0
        trust_in_trend = np.exp(-level.count / (tuning.TREND_SAMPLES * previous_kurtosis))
        expected = variances[-1] * _variance_ratio(variances) if variances else 0
        by_trend = np.maximum(trust_in_trend * (expected - quantity.variance), 0)
        # A fit to few samples is unlikely to explain more than that on the level below did.
        own = _unexplained(level)
        unexplained = np.maximum(own, trust_in_trend * unexplained * (level.controlled is not None))
        hidden = unexplained * by_trend + (unexplained - own) * quantity.variance
        hidden = np.maximum(hidden, in_jumps := unseen(level, rarity))
        # An output that ignores the level is searched on the first corrections only.
        beyond = level.level > _last_searched(statistics)
        searched = level_free & beyond & (blank >= tuning.THOROUGH_SEARCH * rarity)
        # Many samples without a correction, after a level where most had one: it is exact.
        blank = np.where(varies, 0, blank + level.count)
        exact = dense & (blank >= tuning.SAMPLES_TO_CALL_EXACT * np.maximum(previous_kurtosis, 3))
        open_to_doubt = ~(exact | searched)
        guarded.append(guard(level, open_to_doubt * hidden, steepest, lambda_))
        variances.append(quantity.variance + open_to_doubt * np.maximum(by_trend, in_jumps))
        # Jumps get rarer on finer levels, and a small sample cannot show a large kurtosis.
        previous_kurtosis = np.maximum(
            quantity.kurtosis, np.where(varies, trust_in_trend, 1) * previous_kurtosis
        )
        has_jumps |= quantity.kurtosis > min(tuning.KURTOSIS_OF_JUMPS, level.count / 4 + 2)
        dense = (dense | varies) & ~has_jumps
        rarity = np.maximum(rarity, 2 * quantity.kurtosis) * np.where(has_jumps, 2, 1)
        if (unstable := statistics.unstable(level)).any():  # its spikes say nothing of finer levels
            previous_kurtosis = np.where(unstable, 1, previous_kurtosis)
            variances = [np.where(unstable, 0, each) for each in variances]
    return coarsest, guarded


def _chance_after_a_few(quantity: Quantity, count: int) -> Floats:
    """It fades as the samples hold more jumps, of which there are about count / kurtosis."""
    rare = quantity.kurtosis > tuning.KURTOSIS_OF_RARE_JUMPS
    return np.asarray(rare * np.exp((1 - count / quantity.kurtosis) / 2))


def _jumps(
    statistics: RunStatistics, level: LevelStatistics, jump: Floats, rarity: Floats
) -> Floats:
    """The squared size of a jump, times the chance that `level` has too few to show it."""
    nearby = [
        lv.correction for lv in statistics.corrections if lv.level >= level.level - statistics.step
    ]
    seen = np.max([each.squared_jump for each in (level.correction, *nearby)], axis=0)
    size = np.minimum(jump, np.where(seen > 0, tuning.LARGER_THAN_SEEN * seen, np.inf))
    chance = np.where(
        level.correction.variance > 0,
        _chance_after_a_few(level.correction, level.count),
        np.exp(-level.count / (tuning.SEARCH_SAMPLES * rarity)),
    )
    return np.asarray(chance * size)


def _left_by_fit(level: LevelStatistics, jump: Floats) -> Floats:
    """The same for what a fit leaves where it has no samples: spikes of its own, or a long tail."""
    left, whole = level.controlled, level.correction
    if left is None:
        return np.zeros_like(jump)
    is_fitted = left.variance < whole.variance
    chance = _chance_after_a_few(left, level.count)
    if level.coarse is None:
        chance = np.maximum(
            chance, is_fitted * np.exp(-level.count / tuning.SAMPLES_TO_TRUST_A_FIT)
        )
    spikes = chance * np.minimum(jump, tuning.LARGER_THAN_SEEN * left.squared_jump)
    excess = np.maximum(whole.kurtosis - tuning.KURTOSIS_OF_LONG_TAILS, 0)
    untested = np.interp(level.count, *tuning.UNTESTED_TAIL_BY_SAMPLES) * excess * whole.variance
    return np.asarray(np.maximum(spikes, is_fitted * untested))


def _lacks(other: Quantity, spiky: Quantity) -> Flags:
    """By column: whether `spiky` has spikes that other samples of its level do not show."""
    rare = spiky.kurtosis > tuning.KURTOSIS_OF_RARE_JUMPS
    dwarfed = (other.variance > 0) & (tuning.DWARFED * other.squared_jump < spiky.squared_jump)
    return dwarfed | (rare & (other.squared_jump < spiky.squared_jump / 4))


def spikes_not_met(below: LevelStatistics, level: LevelStatistics) -> Flags:
    assert level.coarse is not None
    return _lacks(level.coarse, below.fine)


def _spikes_above(statistics: RunStatistics, level: LevelStatistics) -> Floats | float:
    """The squared size of spikes on this level that only the next group has met so far."""
    so_far = [each.fine for each in statistics.levels if each.level <= level.level]
    if not 0 < len(so_far) < len(statistics.levels):
        return 0.0
    spiky = statistics.levels[len(so_far)].coarse
    assert spiky is not None
    missed = np.all([_lacks(each, spiky) for each in so_far], axis=0)
    most = np.maximum(spiky.variance - level.fine.variance, 0) * level.count / tuning.UNSEEN_JUMPS
    return np.asarray(missed * np.minimum(spiky.squared_jump, most))


def _spikes_below(below: LevelStatistics, level: LevelStatistics) -> Floats:
    """The squared size of the coarsest level's spikes, times the chance that `level` lacks them.

    If they are an instability, this correction must take them out again.
    """
    spikes = below.fine
    chance = np.exp(-level.count / (tuning.SAMPLES_TO_SEE_SPIKES * spikes.kurtosis))
    # In all, they add no more than the variance that they have on the level below.
    most = spikes.variance * level.count / tuning.UNSEEN_JUMPS
    return np.asarray(spikes_not_met(below, level) * chance * np.minimum(spikes.squared_jump, most))


def _unexplained(level: LevelStatistics) -> Floats:
    """The share of the correction's variance that its control variate leaves."""
    whole = level.correction.variance
    return np.asarray(np.divide(level.term.variance, whole, np.ones_like(whole), where=whole > 0))


def _rarity(statistics: RunStatistics) -> Floats:
    of_output = np.max([level.fine.kurtosis for level in statistics.levels], axis=0)
    return np.asarray(np.maximum(tuning.RARITY_OF_UNSEEN_JUMPS, 2 * of_output))


def left_to_search(statistics: RunStatistics, columns: Ints, finest: int) -> float:
    """The samples on the first correction that would spare the levels up to `finest` a search."""
    if finest <= (last := _last_searched(statistics)):
        return 0.0
    suspects = _level_free(statistics) & (statistics.levels[0].fine.variance > 0)
    done = sum(level.count for level in statistics.corrections if level.level <= last)
    return max(
        float((suspects * tuning.THOROUGH_SEARCH * _rarity(statistics))[columns].max()) - done, 0.0
    )


def _last_searched(statistics: RunStatistics) -> int:
    return statistics.levels[0].level + tuning.LEVELS_SEARCHED * statistics.step


def _level_free(statistics: RunStatistics) -> Flags | bool:
    """The columns whose corrections never vary, in a run that is refined for some other reason."""
    corrections = [level.correction for level in statistics.corrections]
    if not any(each.mean.any() for each in corrections):
        return False
    return ~np.asarray(np.any([each.variance > 0 for each in corrections], axis=0))


def _variance_ratio(variances: Sequence[Floats]) -> Floats:
    """The variance of the next correction over that of the last."""
    steps = min(len(variances) - 1, 3)
    if steps == 0:
        return np.array(tuning.FIRST_VARIANCE_RATIO)
    last, earlier = variances[-1], variances[-1 - steps]
    unknown = tuning.FIRST_VARIANCE_RATIO**steps
    ratio = np.divide(last, earlier, out=np.full_like(last, unknown), where=earlier > 0)
    return np.asarray(np.clip(ratio ** (1 / steps), tuning.LEAST_VARIANCE_RATIO, 1))


def guard(
    level: LevelStatistics, hidden: Floats | float, steepest: float, lambda_: float | None
) -> Guarded:
    """`hidden` is variance that the level's samples may have missed."""
    quantity, count = level.term, level.count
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
