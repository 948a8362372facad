"""Variance that a term's samples may have missed, from the evidence of its neighbours.

Terms are neighbours along a line: a ladder of levels, or the indices along one axis. Three things
can hide from a small sample:

- variance that the term below predicts, which counts until the samples outnumber its kurtosis;
- jumps, of which a term that has shown few or none is given two more (the rule of succession);
- spikes that another term has met on a resolution that the two share.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.designs import Trial
from mlqmc_cli.core.groups import Group
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.quantity import Quantity


@dataclass(frozen=True)
class Line:
    """Terms that each refine one thing a step further than the one before."""

    base: LevelStatistics
    steps: Sequence[LevelStatistics] = ()
    base_is_difference: bool = False  # then its steps are mixed differences


def hidden_variances(statistics: RunStatistics, lines: Sequence[Line] = ()) -> dict[Group, Floats]:
    """For each term of `lines`. One that is a step on several gets the least that any suggests.

    By default the terms are a ladder, whose dropped corrections still count as evidence.
    """
    lines = lines or [Line(statistics.levels[0], statistics.corrections)]
    # The squared size of a jump, if the output has any: 1 for an indicator of a rare event.
    jump = np.max([level.fine.squared_jump for level in statistics.levels], axis=0)
    hidden: dict[Group, Floats] = {}
    for line in lines:
        for level, found in zip(line.steps, _along(line, statistics, jump), strict=True):
            hidden[level.group] = np.minimum(hidden.get(level.group, found), found)
    for base in (line.base for line in lines if line.base.group not in hidden):
        nearby = [level for line in lines if line.base is base for level in line.steps]
        hidden[base.group] = _in_jumps(statistics, base, nearby, jump, _rarity(statistics))
    return hidden


def hidden_alone(level: LevelStatistics) -> Floats:
    """For a term on no line, which has only the evidence of its own samples and of trials."""
    jumps = chance_of_more_jumps(level.term, level.count) * level.term.squared_jump
    return np.maximum(tuning.UNSEEN_JUMPS * jumps / level.count, level.missed)


def _along(line: Line, statistics: RunStatistics, jump: Floats) -> list[Floats]:
    """Each step's hidden variance, from what the steps before it have shown."""
    hidden = []
    rarity, unexplained = _rarity(statistics), _unexplained(line.base)
    kurtosis_below, has_jumps = np.ones_like(jump), np.zeros(len(jump), bool)
    # Where a difference has no jumps, a mixed difference that vanishes shows additive errors.
    dense = line.base_is_difference & ~_shows_jumps(line.base)
    blank = np.where(dense, np.inf, 0)  # the samples since a step last varied
    level_free = _level_free(line)
    variances: list[Floats] = []  # of the steps themselves, with what they hide
    for position, level in enumerate(line.steps):
        quantity = level.correction
        varies = quantity.variance > 0
        trust_in_trend = np.exp(-level.count / (tuning.TREND_SAMPLES * kurtosis_below))
        expected = variances[-1] * _variance_ratio(variances) if variances else 0
        by_trend = np.maximum(trust_in_trend * (expected - quantity.variance), 0)
        # A fit to few samples is unlikely to explain more than that of the step below did.
        own = _unexplained(level)
        unexplained = np.maximum(own, trust_in_trend * unexplained * (level.controlled is not None))
        in_trend = unexplained * by_trend + (unexplained - own) * quantity.variance
        in_jumps = _in_jumps(statistics, level, line.steps[max(position - 1, 0) :], jump, rarity)
        if variances:  # jumps do not get more frequent as the levels get finer
            has_shown = has_jumps & (variances[-1] > 0)
            in_jumps = np.where(has_shown, np.minimum(in_jumps, variances[-1]), in_jumps)
        # An output that ignores the level is searched on the first corrections only.
        searched = level_free & (position - len(statistics.dropped) >= tuning.LEVELS_SEARCHED)
        # Many samples without a correction, after a level where most had one: it is exact.
        blank = np.where(varies, 0, blank + level.count)
        exact = dense & (blank >= tuning.SAMPLES_TO_CALL_EXACT * np.maximum(kurtosis_below, 3))
        open_to_doubt = ~(exact | searched)
        hidden.append(np.maximum(open_to_doubt * np.maximum(in_trend, in_jumps), level.missed))
        variances.append(quantity.variance + open_to_doubt * np.maximum(by_trend, in_jumps))
        # Jumps get rarer on finer levels, and a small sample cannot show a large kurtosis.
        carried = np.where(varies, trust_in_trend, 1) * kurtosis_below
        kurtosis_below = np.maximum(quantity.kurtosis, carried)
        has_jumps |= _shows_jumps(level)
        dense = (dense | varies) & ~has_jumps
        rarity = np.maximum(rarity, 2 * quantity.kurtosis) * np.where(has_jumps, 2, 1)
        if (unstable := statistics.unstable(level)).any():  # its spikes say nothing of finer levels
            kurtosis_below = np.where(unstable, 1, kurtosis_below)
            variances = [np.where(unstable, 0, each) for each in variances]
    return hidden


def _shows_jumps(level: LevelStatistics) -> Flags:
    """A sample's kurtosis is at most its size, so a small one is held to less."""
    return level.correction.kurtosis > min(tuning.KURTOSIS_OF_JUMPS, level.count / 4 + 2)


def _in_jumps(
    statistics: RunStatistics,
    level: LevelStatistics,
    nearby: Sequence[LevelStatistics],
    jump: Floats,
    rarity: Floats,
) -> Floats:
    """The variance that a few more of the worst samples would add, or that a trial has shown."""
    quantity = level.correction
    seen = np.max([each.correction.squared_jump for each in (level, *nearby)], axis=0)
    size = np.minimum(jump, np.where(seen > 0, tuning.LARGER_THAN_SEEN * seen, np.inf))
    none_yet = np.exp(-level.count / (tuning.SEARCH_SAMPLES * rarity))
    chance = np.where(quantity.variance > 0, chance_of_more_jumps(quantity, level.count), none_yet)
    worst = np.maximum(chance * size, _left_by_fit(level, jump))
    if statistics.is_ladder:
        worst = np.maximum(worst, _spikes_above(statistics, level))
        if len(statistics.levels) > 1 and level is statistics.levels[1]:
            worst = np.maximum(worst, _spikes_below(statistics, level))
    return np.asarray(np.maximum(tuning.UNSEEN_JUMPS * worst / level.count, level.missed))


def chance_of_more_jumps(quantity: Quantity, count: int) -> Floats:
    """It fades as the samples hold more jumps, of which there are about count / kurtosis."""
    rare = quantity.kurtosis > tuning.KURTOSIS_OF_RARE_JUMPS
    return np.asarray(rare * np.exp((1 - count / quantity.kurtosis) / 2))


def _left_by_fit(level: LevelStatistics, jump: Floats) -> Floats:
    """The same for what a fit leaves where it has no samples: spikes of its own, or a long tail."""
    left, whole = level.controlled, level.correction
    if left is None:
        return np.zeros_like(jump)
    is_fitted = left.variance < whole.variance
    chance = chance_of_more_jumps(left, level.count)
    if level.coarse is None:
        chance = np.maximum(
            chance, is_fitted * np.exp(-level.count / tuning.SAMPLES_TO_TRUST_A_FIT)
        )
    spikes = chance * np.minimum(jump, tuning.LARGER_THAN_SEEN * left.squared_jump)
    excess = np.maximum(whole.kurtosis - tuning.KURTOSIS_OF_LONG_TAILS, 0)
    untested = np.interp(level.count, *tuning.UNTESTED_TAIL_BY_SAMPLES) * excess * whole.variance
    return np.asarray(np.maximum(spikes, is_fitted * untested))


def lacks_spikes_of(other: Quantity, spiky: Quantity) -> Flags:
    """By column: whether `spiky` has spikes that other samples of its level do not show."""
    rare = spiky.kurtosis > tuning.KURTOSIS_OF_RARE_JUMPS
    dwarfed = (other.variance > 0) & (tuning.DWARFED * other.squared_jump < spiky.squared_jump)
    return dwarfed | (rare & (other.squared_jump < spiky.squared_jump / 4))


def spikes_not_met(below: LevelStatistics, level: LevelStatistics) -> Flags:
    assert level.coarse is not None
    return lacks_spikes_of(level.coarse, below.fine)


def chance_of_missing(spiky: Quantity, count: int) -> Floats:
    """That so many samples show none of these spikes."""
    return np.asarray(np.exp(-count / (tuning.SAMPLES_TO_SEE_SPIKES * spiky.kurtosis)))


def _spikes_above(statistics: RunStatistics, level: LevelStatistics) -> Floats | float:
    """The squared size of spikes on this level that only the next group has met so far."""
    so_far = [each.fine for each in statistics.levels if each.level <= level.level]
    if not 0 < len(so_far) < len(statistics.levels):
        return 0.0
    spiky = statistics.levels[len(so_far)].coarse
    assert spiky is not None
    missed = np.all([lacks_spikes_of(each, spiky) for each in so_far], axis=0)
    most = np.maximum(spiky.variance - level.fine.variance, 0) * level.count / tuning.UNSEEN_JUMPS
    return np.asarray(missed * np.minimum(spiky.squared_jump, most))


def _spikes_below(statistics: RunStatistics, level: LevelStatistics) -> Floats:
    """The squared size of the coarsest level's spikes, times the chance that `level` lacks them.

    If they are an instability, this correction must take them out again; if they are an event, its
    edge may move with the level. Neither holds for a listed value at which it has been tried.
    """
    below = statistics.levels[0]
    spikes, is_open = below.fine, spikes_not_met(below, level)
    for trial in statistics.trials:
        is_own = trial.group.serves == Trial.LISTED_VALUES and trial.group[:] == level.group[:]
        if is_own and trial.coarse:
            own = slice(len(trial.coarse.mean))  # a trial has no derived outputs
            distance = trial.coarse.mean - spikes.mean[own]
            reached = distance**2 + np.nan_to_num(trial.coarse.squared_jump)
            is_open[own] &= reached < spikes.squared_jump[own] / 4
    # In all, they add no more than the variance that they have on the level below.
    most = spikes.variance * level.count / tuning.UNSEEN_JUMPS
    chance = is_open * chance_of_missing(spikes, level.count)
    return np.asarray(chance * np.minimum(spikes.squared_jump, most))


def _unexplained(level: LevelStatistics) -> Floats:
    """The share of the correction's variance that its control variate leaves."""
    whole = level.correction.variance
    return np.asarray(np.divide(level.term.variance, whole, np.ones_like(whole), where=whole > 0))


def _rarity(statistics: RunStatistics) -> Floats:
    of_output = np.max([level.fine.kurtosis for level in statistics.levels], axis=0)
    return np.asarray(np.maximum(tuning.RARITY_OF_UNSEEN_JUMPS, 2 * of_output))


def _level_free(line: Line) -> Flags | bool:
    """The columns whose steps never vary, in a run that is refined for some other reason."""
    steps = [level.correction for level in line.steps]
    if not any(each.mean.any() for each in steps):
        return False
    return ~np.asarray(np.any([each.variance > 0 for each in steps], axis=0))


def _variance_ratio(variances: Sequence[Floats]) -> Floats:
    """The variance of the next correction over that of the last."""
    steps = min(len(variances) - 1, 3)
    if steps == 0:
        return np.array(tuning.FIRST_VARIANCE_RATIO)
    last, earlier = variances[-1], variances[-1 - steps]
    unknown = tuning.FIRST_VARIANCE_RATIO**steps
    ratio = np.divide(last, earlier, out=np.full_like(last, unknown), where=earlier > 0)
    return np.asarray(np.clip(ratio ** (1 / steps), tuning.LEAST_VARIANCE_RATIO, 1))
