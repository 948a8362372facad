"""Takes from each level's samples a function of their points that has a mean of zero.

The function is cross-fitted (folds.py). It may also use the coarser levels' fits, whose samples are
independent of this level's. So every corrected sample has the mean of the uncorrected one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.statistics import regression, tuning
from mlqmc_cli.statistics.folds import Folds, blocks_of, less_fit, quantity_of
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.guards import guard
from mlqmc_cli.statistics.kink import find_kink
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.quantity import Quantity
from mlqmc_cli.statistics.surrogate import Coordinates, Kink, Surrogate

# The change of shape from level to level lies mostly in the span of the last two fits.
_INHERITED = 2


@dataclass(frozen=True, eq=False)
class Fit:
    """One level's surrogates, one for each fold."""

    surrogates: tuple[Surrogate, ...]
    coarser: tuple["Fit", ...]
    folds: Folds
    dimension: int
    kink: Kink | None  # of the output itself, whether or not the surrogates use it

    @property
    def terms(self) -> int:
        return max(len(each.basis) for each in self.surrogates)

    def at(self, points: Coordinates, span: SampleRange) -> Floats:
        """(sample, column): each sample by its own fold's surrogate."""
        coarser = _inherited(self.coarser, points, self.surrogates[0].multiples.shape[1])
        return self.folds.held_out(
            span,
            lambda fold, own: self.surrogates[fold].at(points.of_samples(own), coarser[:, own]),
        )


def _inherited(fits: Sequence[Fit], points: Coordinates, width: int) -> Floats:
    """(function, sample, column): the last few of `fits`, of which each builds on those before."""
    values = np.empty((0, points.normal.shape[1], width))
    for each in fits:
        own = each.surrogates[0].at(points, values[len(values) - len(each.coarser[-_INHERITED:]) :])
        values = np.concatenate([values, own[None]])[-_INHERITED:]
    return values


class ControlVariates:
    """Remembers each level's last result, since most levels stay the same from round to round."""

    def __init__(self, steepest: float) -> None:
        self._steepest = steepest
        self._fits: dict[Group, tuple[object, Fit | None]] = {}
        self._terms: dict[Group, tuple[object, Quantity | None]] = {}

    def applied(self, levels: Sequence[LevelStatistics]) -> Iterator[LevelStatistics]:
        """`levels` have independent samples, and are in order from the coarsest."""
        coarser: tuple[Fit, ...] = ()
        up_to_last = coarser  # with the last fit, even if that is only a sum of the ones before
        for level in levels:
            fit = self._fit(level, up_to_last if level.count < tuning.FEWEST_SAMPLES else coarser)
            term = self._term(level, fit) if fit else None
            if fit and term:
                up_to_last = (*fit.coarser, fit)
                coarser = up_to_last if fit.terms else coarser
                control = partial(_control, fit, term.variance != level.correction.variance)
                yield replace(level, controlled=term, control=control)
            else:
                yield level

    def _fit(self, level: LevelStatistics, coarser: tuple[Fit, ...]) -> Fit | None:
        """From the level's first samples; None if there are too few, or it shows no promise."""
        # The skipped samples are not a random few, so the rest would not give it a mean of zero.
        if level.coordinates is None or level.count < level.samples or level.widened:
            return None
        points = points_to_fit(level)
        count = int(points * level.replications)
        if count < tuning.FEWEST_OF_DEAREST or not (level.correction.variance > 0).any():
            return None
        # Derived outputs and prolonged fields change while the samples stay the same.
        values = np.vstack([corrections for _, corrections, _ in blocks_of(level, count)])
        key = (values.shape, hash(values.tobytes()), coarser)
        if self._fits.get(level.group, (None,))[0] != key:
            chunk = Chunk(SampleRange(level.group, 0, count), values=(values,))
            of_first = quantity_of(level, points, lambda: iter([chunk]))
            first = replace(level, points=points, count=count, correction=of_first)
            self._fits[level.group] = key, self._cross_fit(first, values, coarser)
        return self._fits[level.group][1]

    def _cross_fit(
        self, level: LevelStatistics, values: Floats, coarser: tuple[Fit, ...]
    ) -> Fit | None:
        assert level.coordinates is not None
        count = len(values)
        points = level.coordinates(span := SampleRange(level.group, 0, count))
        if any(each.dimension > len(points.normal) for each in coarser):
            coarser = ()
        few = count <= regression.FEWEST_FOR_TERMS
        if (few and not coarser) or not np.isfinite(values).all():
            return None
        folds = Folds.of(level, next(n for most, n in tuning.FOLDS_BY_SAMPLES if count <= most))
        inherited = _inherited(coarser, points, values.shape[1])
        if count < tuning.FEWEST_SAMPLES:  # they can fix only one multiple
            inherited[:-1] = 0
        is_normal = _families(coarser, len(points.normal))
        # Corrections hardly show where a kink is, so the output does, if it had one further down.
        known = coarser[-1].kink if coarser else None
        outputs = _first_output(level, values) if (known or not coarser) and not few else None
        surrogates: list[Surrogate] = []
        for own in folds.members(span):
            others = points.of_samples(~own)
            kink = known if outputs is None else find_kink(others, outputs[~own], known)
            found = regression.fit(others, values[~own], inherited[:, ~own], is_normal, kink)
            if not (few or surrogates):  # most of the time goes into fits that come to nothing
                left = values[own] - found.at(points.of_samples(own), inherited[:, own])
                if not (left.var(axis=0) < _promising(level) * values[own].var(axis=0)).any():
                    return None
            surrogates.append(found)
        return Fit(tuple(surrogates), coarser, folds, len(points.normal), kink)

    def _term(self, level: LevelStatistics, fit: Fit) -> Quantity | None:
        key = (fit, level.samples, level.correction.mean.tobytes())
        if self._terms.get(level.group, (None,))[0] != key:
            self._terms[level.group] = key, self._corrected(level, fit)
        return self._terms[level.group][1]

    def _corrected(self, level: LevelStatistics, fit: Fit) -> Quantity | None:
        points_of = level.coordinates
        assert points_of is not None
        term = less_fit(level, lambda span, _: fit.at(points_of(span), span), fit.terms)
        better = gains(level, term, self._steepest)
        return term.where(better, level.correction) if better.any() else None


def points_to_fit(level: LevelStatistics) -> float:
    most = min(tuning.MOST_SAMPLES_FITTED, tuning.MOST_VALUES_FITTED // len(level.fine.mean))
    return min(level.points, (1 << (most // level.replications).bit_length()) // 2)


def _control(fit: Fit, is_used: Flags, points: Coordinates) -> Floats:
    """(sample, column): what is taken from a level, at points that are none of its own."""
    if len(points.normal) < fit.dimension:
        return np.zeros((points.normal.shape[1], len(is_used)))
    return np.asarray(is_used * _inherited((*fit.coarser, fit), points, len(is_used))[-1])


def gains(level: LevelStatistics, term: Quantity, steepest: float) -> Flags:
    """By column: whether `term` is clearly better than the level's own."""
    before, after = (
        guard(each, 0.0, steepest, None).error_variance
        for each in (level, replace(level, controlled=term))
    )
    return np.asarray(after < tuning.WORTHWHILE_FIT * before)


def _families(coarser: Sequence[Fit], inputs: int) -> Flags | None:
    """Those of the coarsest fit, which has the most samples to tell them by."""
    if not coarser or not len(first := coarser[0].surrogates[0].basis.is_normal):
        return None
    return np.pad(first, (0, inputs - len(first)), mode="edge")


def _first_output(level: LevelStatistics, corrections: Floats) -> Floats:
    """Halfway between fine and coarse, in the first column whose corrections vary."""
    column, parts = int(np.argmax(np.ptp(corrections, axis=0) > 0)), []
    for chunk in level.chunks():
        parts.append(chunk.values[0][:, column] + chunk.values[-1][:, column])
        if chunk.span.stop >= len(corrections):
            break
    return np.concatenate(parts)[: len(corrections)] / 2


def _promising(level: LevelStatistics) -> Floats:
    """The share of the variance that a fit must get below, to have a chance against the points."""
    correction = level.correction
    of_points = ratio(level.count * correction.error_variance, correction.variance)
    return np.minimum(tuning.PROMISING_FIT * of_points, tuning.PROMISING_SHARE)
