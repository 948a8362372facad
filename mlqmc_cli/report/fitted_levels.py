"""The default estimator's extrapolation and fits, for the statistics beyond the mean.

It stops on a level that is still biased, and with too few samples for a distribution.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.errors import InputError
from mlqmc_cli.points import PointSpec
from mlqmc_cli.points.inputs.recorded import RecordedInputs
from mlqmc_cli.report.alignment import Alignment, alignments
from mlqmc_cli.report.sums import AlignedSamples, LevelSums, OutputSamples
from mlqmc_cli.statistics.coordinates import MOST_COORDINATES, CoordinateSource
from mlqmc_cli.statistics.expansion import FOLDS, Expansion
from mlqmc_cli.statistics.folds import folds_of
from mlqmc_cli.statistics.quantiles import has_atoms
from mlqmc_cli.store.record import Record

# Limits on time: each entry takes a fit for each fold. A run with more samples needs no help.
_MOST_ENTRIES, _MOST_SAMPLES, _SAMPLES_FITTED, _ROWS_AT_ONCE = 8, 2**14, 1024, 2**12
# So that the lines between the levels rest on some hundred samples.
_MOST_ENTRIES_EXTRAPOLATED = 4096
# The fit is evaluated so many times as often as the model, and at least this often.
_MORE_SAMPLES, _FEWEST_OF_FIT = 8, 2**15
_LEAST_EXPLAINED = 0.9
# All further corrections stretch the output by at most so many times what the last one did.
_MOST_STRETCHES = 4.0
# Atoms that are mapped to within this share of the output's size become one.
_ROUNDING = 1e-11


def extrapolated(samples: OutputSamples, mean: Floats, added: Floats) -> OutputSamples | None:
    """Each level mapped onto the finest, and that shifted by what was `added` to its `mean`.

    It is stretched in the same proportion to the last correction. A fixed atom stays.
    """
    if len(mean) > _MOST_ENTRIES_EXTRAPOLATED or not samples.telescopes or len(samples.spans) < 2:
        return None
    leading = samples.leading(slice(0, len(mean)))
    atoms = has_atoms(leading[0][0])
    moves = ~(
        atoms & np.any([(fine == coarse).any(axis=0) for fine, coarse in leading[1:]], axis=0)
    )
    *_, last, _ = maps = alignments(leading, moves)
    change = mean - (mean - last.shift) / last.stretch
    multiple = np.clip(added / np.where(change != 0, change, np.inf), 0, _MOST_STRETCHES)
    stretch = last.stretch ** (multiple * moves)
    shift = moves * (mean + added - stretch * mean)
    by_level = {
        span.resolution: replace(
            each, shift=shift + stretch * each.shift, stretch=stretch * each.stretch
        )
        for span, each in zip(samples.spans, maps, strict=True)
    }
    grid = (atoms & moves) * _ROUNDING * np.abs(leading[0][0]).max(axis=0)
    return AlignedSamples(**vars(samples), maps=by_level, grid=grid) if moves.any() else None


@dataclass(frozen=True)
class _FittedSamples(OutputSamples):
    """The fit to the finest level, and then each group's members followed by their fits."""

    held: Mapping[SampleRange, Floats] = field(default_factory=dict)  # (member, sample, entry)

    @property
    def evaluations(self) -> int:
        return self.spans[1].size

    def _rows(self, span: SampleRange, block: slice) -> Iterator[tuple[Ints, list[Floats]]]:
        yield np.arange(span.size), [each[:, block].copy() for each in self.held[span]]

    def sums(
        self, block: slice, centre: Floats, scale: Floats, knots: Floats, maps: Sequence[Alignment]
    ) -> list[LevelSums]:
        first, *others = super().sums(block, centre, scale, knots, maps)
        left = (
            np.tensordot(signs, self.held[span][..., block], 1).std(axis=0)
            for signs, span in zip(self.coefficients[1:], self.spans[1:], strict=True)
        )
        return [first, *(replace(lv, residual=each) for lv, each in zip(others, left, strict=True))]


def with_fits(record: Record, samples: OutputSamples, entries: int) -> OutputSamples | None:
    """None if they cannot help. Each fold uses fits to the others, so a poor one adds no bias."""
    spans, replications = samples.spans, samples.replications
    is_small = entries <= _MOST_ENTRIES and max(span.size for span in spans) <= _MOST_SAMPLES
    are_nested = not any(span.start for span in spans)  # an ipl rule has no first part to fit
    if not (is_small and are_nested and samples.telescopes and samples.independent):
        return None
    try:
        recorded = RecordedInputs(record.inputs)
    except InputError:
        return None
    values = list(map(np.array, samples.leading(slice(0, entries))))
    # A fit would also cover the inputs for which the model fails.
    is_whole = all(each.shape[1] == span.size for each, span in zip(values, spans, strict=True))
    if not is_whole or has_atoms(values[0][0]).any():
        return None
    source, dimensions = (
        CoordinateSource(recorded.points),
        [recorded.dimension(s.resolution) for s in spans],
    )
    fits = _fits(source, dimensions, spans, values, replications)
    held = {}
    for position, (span, members) in enumerate(zip(spans, values, strict=True)):
        own = fits[max(position - 1, 0) : position + 1][::-1]
        fitted = _evaluated(own, source, dimensions[position], span, replications)
        held[span._replace(group=Group(span.group * 2))] = np.vstack([members, fitted])
    model, fit = next(iter(held.values()))
    is_constant = np.ptp(model, axis=0) == 0
    if ((model - fit).var(axis=0) > (1 - _LEAST_EXPLAINED) * model.var(axis=0))[~is_constant].any():
        return None
    # As many rules as there are batches, so that these stay independent.
    rules = samples.batches if samples.iid else replications
    points = max(_FEWEST_OF_FIT, _MORE_SAMPLES * spans[0].size) // rules
    free = SampleRange(Group.of(0), 0, rules << points.bit_length() - 1)
    spec = PointSpec(kind="sobol", seed=recorded.points.seed + 1, replications=rules)
    dimension = min(max(dimensions), MOST_COORDINATES)
    held = {free: _evaluated(fits[-1:], CoordinateSource(spec), dimension, free, rules), **held}
    coefficients = [[1.0], *([*signs, *np.negative(signs)] for signs in samples.coefficients)]
    given = (samples.index, list(held), coefficients, samples.name, replications, samples.iid)
    return _FittedSamples(*given, held=held)


Fits = Sequence[Sequence[Expansion]]  # of one level, by fold and entry


def _fits(
    source: CoordinateSource,
    dimensions: Sequence[int],
    spans: Sequence[SampleRange],
    values: Sequence[Floats],
    replications: int,
) -> list[Fits]:
    data = []
    for dimension, span, members in zip(dimensions, spans, values, strict=True):
        count = min(span.size, _SAMPLES_FITTED)
        corrections = members[0, :count] - members[1:, :count].sum(axis=0)
        points = source.of(dimension, span.part(0, count))
        data.append((points, corrections, folds_of(np.arange(count), replications, FOLDS)))

    def by_level(fold: int, entry: int) -> Iterator[Expansion]:
        return Expansion.by_level(
            (points.of_samples(folds != fold), corrections[folds != fold, entry])
            for points, corrections, folds in data
        )

    found = [[list(by_level(k, j)) for j in range(values[0].shape[2])] for k in range(FOLDS)]
    return [[[each[position] for each in fold] for fold in found] for position in range(len(spans))]


def _evaluated(
    fits: Sequence[Fits], source: CoordinateSource, dimension: int, span: SampleRange, rules: int
) -> Floats:
    """(level, sample, entry), each sample by the fits of its fold."""
    found = np.empty((len(fits), span.size, len(fits[0][0])))
    for start in range(0, span.size, _ROWS_AT_ONCE):
        stop = min(start + _ROWS_AT_ONCE, span.size)
        points = source.of(dimension, span.part(start, stop))
        folds = folds_of(np.arange(start, stop), rules, FOLDS)
        for fold in np.unique(folds):
            own = points.of_samples(folds == fold)
            values = np.array([[each.at(own) for each in level[fold]] for level in fits])
            found[:, start + np.flatnonzero(folds == fold)] = values.swapaxes(1, 2)
    return found
