"""Sobol' indices and their errors: the one estimator of a run and of `report sensitivity`.

An index is a ratio S = A / V of two sums of means (shares.py). Its error is that of the mean of
each sample's influence (a - S v) / V, by the delta method.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.targeted.sobol.shares import Blocks, Rows, Split, corrected, pick_freeze
from mlqmc_cli.methods.terms import guarded_term
from mlqmc_cli.statistics.expansion import FOLDS, cross_fit
from mlqmc_cli.statistics.folds import Folds, with_fold_correlation
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.guards import Guarded, pooled
from mlqmc_cli.statistics.levels import LevelStatistics

MOST_SAMPLES_FITTED = 8192  # of each group, which bounds the time of a fit
# Each listed value of an input must occur in so many samples, since any could rule the variance.
_SAMPLES_OF_A_VALUE = 3
# Mixtures show their own variance once they should hold about so many of the largest residuals.
_EVENTS_TO_TRUST = 8
# Values that differ by less than this share of their size differ by rounding alone.
_ROUNDING = 16 * np.finfo(float).eps


@dataclass(frozen=True)
class Indices:
    """Arrays are by column, in the order (first order or total, input, entry)."""

    estimate: Floats
    unresolved: Floats  # the most that residuals without pick-freeze samples could change it
    terms: Sequence[LevelStatistics]  # the influences: of each group, then of its pick-freeze
    guarded: Sequence[Guarded]  # by term
    quantile: Floats
    explained: Floats  # by entry: the share of its variance that the fit explains

    @property
    def variance(self) -> Floats:
        return np.asarray(np.sum([each.error_variance for each in self.guarded], axis=0))


def varying_entries(groups: Sequence[Rows]) -> Flags:
    solved = [rows.values[:, ~np.isnan(rows.values[0, :, 0])] for rows in groups]
    size = np.max([np.abs(each).max(axis=(0, 1)) for each in solved], axis=0)
    spread = np.max([np.ptp(each, axis=1).max(axis=0) for each in solved], axis=0)
    return np.asarray(spread > _ROUNDING * size)


def unmet_value(rows: Rows) -> tuple[int, float] | None:
    """The coordinate and probability of a listed value that too few samples have, if any."""
    for j, values in rows.listed_values.items():
        if (counts := values.sum(axis=1)).min() < _SAMPLES_OF_A_VALUE:
            return j, rows.listed[j][counts.argmin()]
    return None


def fitted(groups: Sequence[Rows], inputs: Sequence[Sequence[int]], replications: int) -> Split:
    varies, folds, levels = varying_entries(groups), Folds(FOLDS, replications), []
    for rows in groups:
        span = rows.span.part(0, min(rows.span.size, MOST_SAMPLES_FITTED))
        levels.append((span, rows.points(span), varies * corrected(rows.values[:, : span.size])))
    return Split(folds, cross_fit(levels, folds), inputs)


def estimate_indices(
    groups: Sequence[Rows],
    mixtures: Sequence[Sequence[Rows]],
    split: Split,
    setting: Setting,
    hidden: Sequence[Floats] = (),
) -> Indices:
    """`groups` add up to the output. `mixtures` are the pick-freeze samples of the first few.

    `hidden` is the variance, by correction and entry, that its samples may be too few to show.
    An entry that does not vary gets indices of 0.
    """
    varies, resolved = varying_entries(groups), len(mixtures)
    residuals = [varies * split.residuals(rows, k) for k, rows in enumerate(groups)]
    spans, sources = [rows.span for rows in groups], list[Callable[[], Blocks]]()
    for position, (rows, left) in enumerate(zip(groups, residuals, strict=True)):
        squares = corrected(left**2) if position < resolved else corrected(left) ** 2
        sources.append(partial(split.shares, rows, position, corrected(left), squares))
    for position, own in enumerate(mixtures):
        span = min((rows.span for rows in (groups[position], *own)), key=lambda each: each.size)
        others = (varies * split.residuals(rows, position) for rows in own)
        values = pick_freeze(*(each[:, : span.size] for each in (residuals[position], *others)))
        spans.append(span)
        sources.append(partial(iter, [(span, values)]))
    total = np.sum([_mean(source()) for source in sources], axis=0)
    # Noisy corrections can make the sum negative; no group's own variance can be.
    largest = np.max([np.nanvar(rows.values[0], axis=0) for rows in groups], axis=0)
    variance = np.where(varies, np.where(total[0] > 0, total[0], largest), np.inf)
    indices = total[1:] / variance

    terms = [
        _influence(*each, indices, variance, setting) for each in zip(spans, sources, strict=True)
    ]
    # Scaling any part of the output by 1 + m moves an index S by at most 2 m S (1 - S).
    leverage = np.clip(indices * (1 - indices), 0, None)
    missed = [_for_unmet_values(groups[0], rows, leverage) for rows in groups]
    missed[0] += _for_the_tail(groups[0], residuals[0][0], split, leverage)
    kurtosis = np.nanmean(_standardised(groups[0].values[0]) ** 4, axis=0)
    for position, jumps in enumerate(hidden, start=1):  # they lie where the output is far out
        missed[position] += leverage * kurtosis * jumps / variance
    guarded, new_terms = [], np.diff([0, *(len(fit.terms) for fit in split.fits[0])]).tolist()
    for term, count, unseen in zip(terms, new_terms, missed, strict=False):
        widened = replace(term, correction=with_fold_correlation(term.fine, count, term.count))
        guarded.append(guarded_term(widened, setting, missed=unseen.ravel()))
    for term, left in zip(terms[len(groups) :], residuals, strict=False):
        unseen = _for_mixtures(left / np.sqrt(variance), term.count)
        guarded.append(guarded_term(term, setting, missed=np.tile(unseen, len(indices))))
    guarded, quantile = pooled(guarded, setting.goal)

    norms = np.sqrt([np.nanmean(corrected(each) ** 2, axis=0) / variance for each in residuals])
    measured, rest = norms[:resolved].sum(axis=0), norms[resolved:].sum(axis=0)
    unresolved = np.minimum((2 * measured + rest) * rest, 1)
    return Indices(
        np.clip(indices, 0, 1).ravel(),
        np.tile(unresolved, len(indices)),
        terms,
        guarded,
        quantile,
        varies * np.maximum(1 - (measured + rest) ** 2, 0),
    )


def _mean(blocks: Blocks) -> Floats:
    """Over the samples that did not fail."""
    total, count = np.zeros(()), 0
    for _, values in blocks:
        solved = values[~np.isnan(values[:, 0, 0])]
        total, count = total + solved.sum(axis=0), count + len(solved)
    return np.asarray(total / count)


def _influence(
    whole: SampleRange,
    source: Callable[[], Blocks],
    indices: Floats,
    variance: Floats,
    setting: Setting,
) -> LevelStatistics:
    def chunks() -> Iterator[Chunk]:
        for span, values in source():
            influence = (values[:, 1:] - indices * values[:, :1]) / variance
            yield Chunk(span, values=(influence.reshape(span.size, -1),))

    points = points_in(whole.size, setting.replications)
    return LevelStatistics.of_chunks(whole.group, points, setting.replications, setting.iid, chunks)


def _standardised(values: Floats) -> Floats:
    return ratio(values - np.nanmean(values, axis=0), np.nanstd(values, axis=0))


def _for_the_tail(first: Rows, residuals: Floats, split: Split, leverage: Floats) -> Floats:
    """(index, entry): the variance that stands for the fit's error beyond all samples.

    That tail holds the share of the fit's known variance which the samples lack, and about that of
    their largest. The fit's relative error there is taken as the square root of the one seen,
    which made the errors cover on lognormal and Pareto outputs.
    """
    values = first.values[0]
    known = np.mean([np.sum(fits[0].coefficients ** 2, axis=0) for fits in split.fits], axis=0)
    lacking = np.maximum(ratio(known - np.nanvar(values - residuals, axis=0), known), 0)
    largest = np.nanmax(_standardised(values) ** 2, axis=0) / len(values)
    error = np.sqrt(ratio(np.nanstd(residuals, axis=0), np.nanstd(values, axis=0)))
    return np.asarray(len(values) * ((lacking + largest) * np.minimum(error, 1) * leverage) ** 2)


def _for_unmet_values(first: Rows, rows: Rows, leverage: Floats) -> Floats:
    """(index, entry): the variance that a correction may miss at listed values that it lacks.

    There it is taken to be as large, relative to the output, as it is elsewhere.
    """
    lacking = np.zeros(first.span.size, bool)
    for j, values in first.listed_values.items():
        lacking |= values[~rows.listed_values.get(j, values).any(axis=1)].any(axis=0)
    if not lacking.any():
        return np.zeros_like(leverage)
    share = np.nanmean(lacking[:, None] * _standardised(first.values[0]) ** 2, axis=0)
    size = ratio(
        np.nanstd(corrected(rows.values), axis=0), np.nanstd(first.values[0, ~lacking], axis=0)
    )
    return np.asarray(rows.span.size * (2 * size * np.minimum(share, leverage)) ** 2)


def _for_mixtures(residuals: Floats, samples: int) -> Floats:
    """By entry: the variance that residuals promise their mixtures, until so many can show it."""
    squares = corrected(residuals**2)
    spread = np.nanvar(squares, axis=0)
    share = ratio(np.nanmean(np.abs(squares), axis=0) ** 2, spread)  # carries the squares
    return np.asarray(spread / 2 * np.exp(-samples * share / _EVENTS_TO_TRUST))
