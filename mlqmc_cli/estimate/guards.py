"""Variance estimates that a run can stop on.

A run that stops as soon as its estimated error is small enough selects for estimates that happen
to be low. These guards raise an estimate where other evidence says that it is: the neighbouring
level, the kurtosis, and the same level's variance at fewer points.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints
from mlqmc_cli.estimate.evidence import Evidence, LevelEvidence, Series

# Corrections that are all alike may hide jumps. Those down to this rarity are looked for.
_RARITY_OF_UNSEEN_JUMPS = 48.0
# An output that shows none on so many levels, in so many times the rarity, is searched no further.
_LEVELS_SEARCHED, _THOROUGH = 2, 10
# A small sample understates the kurtosis: this over the count is added to it.
_UNSEEN_KURTOSIS = 400.0
_KURTOSIS_OF_JUMPS, _KURTOSIS_OF_RARE_JUMPS = 8.0, 22.0
_LARGER_THAN_SEEN = 10.0
_RUNGS_FOR_DECAY = 6
_RUNGS_POOLED = 4
# An estimator that is exactly on target misses it in half of all checks. This keeps it below.
_SAFETY = 1.08
# The most that unseen tails may add to a rule's variance, so that a smooth peak keeps its rate.
_MOST_FOR_TAILS = 6.0


@dataclass(frozen=True)
class Guarded:
    """One level, column by column."""

    sample_variance: Floats
    error_variance: Floats
    degrees_of_freedom: Floats
    decay: Floats  # error_variance will fall as points^-decay
    suspected: Floats  # the share of error_variance that the samples have not shown


def guard_levels(
    evidence: Evidence, steepest: float, lambda_: float | None
) -> tuple[Guarded, list[Guarded]]:
    """The coarsest level, and each of `evidence.corrections`."""
    outputs = [level.fine for level in evidence.levels]
    # The squared size of a jump, if the output has any: 1 for an indicator of a rare event.
    jump = np.max([each.variance * each.kurtosis for each in outputs], axis=0)

    def unseen(level: LevelEvidence, rarity: Floats) -> Floats:
        """By the rule of succession, while too few jumps are seen to know their size."""
        series = level.correction
        nearby = [lv.correction for lv in evidence.corrections if lv.level >= level.level - 1]
        largest_seen = np.max([each.variance * each.kurtosis for each in (series, *nearby)], axis=0)
        rare = series.kurtosis > _KURTOSIS_OF_RARE_JUMPS
        after_a_few = rare * np.exp((1 - level.count / series.kurtosis) / 2)
        size = np.where(
            series.variance > 0,
            after_a_few * np.minimum(jump, _LARGER_THAN_SEEN * largest_seen),
            np.exp(-level.count / (5 * rarity)) * jump,
        )
        return np.asarray(2 * size / level.count)

    rarity = _rarity(evidence)
    coarsest = guard(evidence.levels[0], unseen(evidence.levels[0], rarity), steepest, lambda_)
    guarded: list[Guarded] = []
    previous_kurtosis, blank = np.ones_like(jump), np.zeros_like(jump)
    has_jumps, dense = np.zeros((2, len(jump)), bool)
    bystanders = _bystanders(evidence)
    for level in evidence.corrections:
        series = level.correction
        varies = series.variance > 0
        hidden = unseen(level, rarity)
        doubt = np.exp(-level.count / (7 * previous_kurtosis))
        if guarded:
            expected = guarded[-1].sample_variance * _variance_ratio(guarded)
            hidden = np.maximum(hidden, doubt * (expected - series.variance))
        # Alone, a bystander would end the refinement once two corrections had been searched.
        beyond = level.level > evidence.levels[0].level + _LEVELS_SEARCHED
        searched = bystanders & beyond & (blank >= _THOROUGH * rarity)
        # Many samples without a correction, after a level where most had one: it is exact.
        blank = np.where(varies, 0, blank + level.count)
        exact = dense & (blank >= 16 * np.maximum(previous_kurtosis, 3))
        guarded.append(guard(level, np.where(exact | searched, 0, hidden), steepest, lambda_))
        # Jumps get rarer on finer levels, and a small sample cannot show a large kurtosis.
        previous_kurtosis = np.maximum(
            series.kurtosis, np.where(varies, doubt, 1) * previous_kurtosis
        )
        has_jumps |= series.kurtosis > min(_KURTOSIS_OF_JUMPS, level.count / 4 + 2)
        dense = (dense | varies) & ~has_jumps
        rarity = np.maximum(rarity, 2 * series.kurtosis) * np.where(has_jumps, 2, 1)
    return coarsest, guarded


def _rarity(evidence: Evidence) -> Floats:
    of_output = np.max([level.fine.kurtosis for level in evidence.levels], axis=0)
    return np.asarray(np.maximum(_RARITY_OF_UNSEEN_JUMPS, 2 * of_output))


def left_to_search(evidence: Evidence, columns: Ints, finest: int) -> float:
    """The samples on the first correction that would spare the levels up to `finest` a search."""
    if finest <= (last := evidence.levels[0].level + _LEVELS_SEARCHED):
        return 0.0
    suspects = _bystanders(evidence) & (evidence.levels[0].fine.variance > 0)
    done = sum(level.count for level in evidence.corrections if level.level <= last)
    return max(float((suspects * _THOROUGH * _rarity(evidence))[columns].max()) - done, 0.0)


def _bystanders(evidence: Evidence) -> Flags | bool:
    """The columns whose corrections never vary, in a run that is refined for some other reason."""
    series = [level.correction for level in evidence.corrections]
    if not any(each.mean.any() for each in series):
        return False
    return ~np.asarray(np.any([each.variance > 0 for each in series], axis=0))


def _variance_ratio(guarded: Sequence[Guarded]) -> Floats:
    """The variance of the next correction over that of the last."""
    span = min(len(guarded) - 1, 3)
    if span == 0:
        return np.array(0.5)
    last, earlier = guarded[-1].sample_variance, guarded[-1 - span].sample_variance
    ratio = np.divide(last, earlier, out=np.ones_like(last), where=earlier > 0)
    return np.asarray(np.clip(ratio ** (1 / span), 1 / 64, 1))


def guard(
    level: LevelEvidence, hidden: Floats | float, steepest: float, lambda_: float | None
) -> Guarded:
    """`hidden` is variance that the level's samples may have missed."""
    series, count = level.correction, level.count
    kurtosis = np.maximum(series.kurtosis, 3)
    if series.projected is not None:
        shown = series.error_variance
        freedom = np.full_like(shown, series.degrees_of_freedom)
        later = series.projected[1]
        gain = np.divide(shown, later, out=np.full_like(shown, 4.0), where=later > 0)
        decay = np.clip(np.log2(np.maximum(gain, 1)) / 2, 1, steepest)
    elif series.rungs:
        shown, freedom, decay = _along_points(series, count, level.replications, steepest)
        if lambda_ is not None:
            decay = np.full_like(decay, 2 * lambda_)
    else:
        shown = _upper_variance(series, count) / count
        freedom = np.maximum(np.minimum(2 * count / (kurtosis - 1), count - 1), 2)
        decay = np.ones_like(shown)
    total = _SAFETY * shown + hidden / count
    suspected = np.divide(hidden / count, total, out=np.zeros_like(total), where=total > 0)
    # What is only suspected fades faster than sampling error, as samples fail to show it.
    return Guarded(series.variance + hidden, total, freedom, decay + 1.5 * suspected, suspected)


def _upper_variance(series: Series, count: int) -> Floats:
    """The sample variance plus two of its standard deviations."""
    uncertainty = np.sqrt((np.maximum(series.kurtosis, 3) - 1) / count)
    return np.asarray(series.variance * (1 + 2 * uncertainty))


def _along_points(
    series: Series, count: int, replications: int, steepest: float
) -> tuple[Floats, ...]:
    """The error variance pooled over the last few sizes of the rule, its freedom and its decay."""
    present = series.rungs[-1]
    sizes = np.array([rung.points for rung in series.rungs[-_RUNGS_FOR_DECAY:]], float)
    variances = np.array([rung.variance for rung in series.rungs[-_RUNGS_FOR_DECAY:]])
    freedoms = np.array([rung.degrees_of_freedom for rung in series.rungs[-_RUNGS_FOR_DECAY:]])
    if sizes[0] == 1:  # all samples tell the variance of a single one
        variances[0] = series.variance
    elif len(sizes) < 3:
        sizes, freedoms = np.append(1, sizes), np.append(0, freedoms)
        variances = np.vstack([series.variance, variances])
    decay = _decay(sizes, variances, steepest)

    carried = variances * (sizes[:, None] / present.points) ** decay
    weights = freedoms[-_RUNGS_POOLED:]
    variance = np.maximum(present.variance, weights @ carried[-_RUNGS_POOLED:] / weights.sum())
    # On a step, all replications can agree by chance for several doublings.
    agreed = present.variance <= 1e-6 * carried.max(axis=0)
    variance = np.where(agreed, np.maximum(variance, carried.mean(axis=0)), variance)
    # With a heavy tail, a rule's error is mostly that of its one most extreme point, and a few
    # replications usually miss it: that point adds about (excess kurtosis / 2) V / n^2.
    excess = np.maximum(series.kurtosis - 3, 0) + _UNSEEN_KURTOSIS / count
    tails = excess / 2 * series.variance / present.points**2
    tails = np.minimum(tails, _upper_variance(series, count) / present.points)
    variance = np.clip(tails, variance, _MOST_FOR_TAILS * variance)
    freedom = present.degrees_of_freedom * (1 + 0.5 * min(len(sizes) - 1, 2))
    return variance / replications, np.full_like(variance, freedom), decay


def _decay(sizes: Floats, variances: Floats, steepest: float) -> Floats:
    """The least-squares slope, drawn towards a typical one while the sizes are few."""
    typical, weight_of_typical = 1.4, 1.0
    steps = np.log2(sizes) - np.log2(sizes).mean()
    largest = variances.max(axis=0)
    logs = np.log2(np.maximum(variances / np.where(largest > 0, largest, 1), 2.0**-100))
    slope = (weight_of_typical * typical - steps @ logs) / (weight_of_typical + steps @ steps)
    has_zero = (variances <= 1e-24 * largest).any(axis=0)
    return np.asarray(np.clip(slope, 1, np.where(has_zero, 2, steepest)))
