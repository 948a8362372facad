"""Control variates for an output's variance, skewness and kurtosis, like those for its mean."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.errors import InputError
from mlqmc_cli.points.inputs.recorded import RecordedInputs
from mlqmc_cli.report.alignment import Alignment, alignments
from mlqmc_cli.report.sums import OutputSamples
from mlqmc_cli.statistics.control_variates import ControlVariates
from mlqmc_cli.statistics.coordinates import CoordinateSource
from mlqmc_cli.statistics.higher_moments import MOMENTS, shape, shape_changes
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.store.record import Json, Record

# Each entry takes four fits on each level.
_MOST_ENTRIES = 8
_STEEPEST_DECAY = 2.25


def with_fits(found: Json, record: Record, samples: OutputSamples, centre: Floats) -> Json:
    """`found` has the plain statistics. Those that a fit makes surer are replaced."""
    was_fitted = (record.summary.get("estimator") or {}).get("control_variates")
    if not was_fitted or len(centre) > _MOST_ENTRIES:
        return found
    try:
        recorded = RecordedInputs(record.inputs)
    except InputError:
        return found
    source = CoordinateSource(recorded.points)
    # Unaligned, a level whose bias exceeds the spread has huge powers, which only cancel.
    maps = alignments(leading := samples.leading(slice(0, len(centre))), samples.telescopes)
    pilot = maps[0](leading[0][0])
    centre, unit, zero = pilot.mean(axis=0), pilot.std(axis=0), np.zeros_like(centre)
    if not (unit > 0).all():
        return found

    def sums_of_powers(weights: Floats) -> Iterator[LevelStatistics]:
        for position, span in enumerate(samples.spans):
            level = _sums_of_powers(samples, position, maps, centre, unit, weights)
            coordinates = functools.partial(source.of, recorded.dimension(span.level))
            yield replace(level, coordinates=coordinates)

    # Near the plain means of the powers, each statistic is the mean of a polynomial.
    each_power = np.broadcast_to(np.eye(4)[:, None], (4, len(centre), 4))
    powers = np.sum([lv.term.mean for lv in sums_of_powers(each_power)], axis=0).reshape(4, -1).T
    if not (powers[:, 1] > powers[:, 0] ** 2).all():
        return found
    slopes = np.moveaxis(shape_changes(powers, zero, each_power), 1, 2)  # (statistic, entry, power)
    plain = list(sums_of_powers(slopes))
    levels = list(ControlVariates(_STEEPEST_DECAY).applied(plain))
    means = np.sum([level.term.mean for level in levels], axis=0).reshape(4, -1)
    variance = np.sum([level.term.error_variance for level in levels], axis=0)
    values = shape(powers, zero) + means - (slopes * powers).sum(axis=-1)
    # A step by a share s of the variance leaves a second-order error of about s times the step.
    steps = np.abs(values - shape(powers, zero))
    errors = np.hypot(np.sqrt(variance).reshape(4, -1), steps * steps[0] / shape(powers, zero)[0])
    better: dict[str, Any] = {}
    for name, value, error, scale in zip(
        MOMENTS, values, errors, (unit**2, unit, 1, 1), strict=True
    ):
        surer = (error * scale < found[f"{name}_std_error"]) | np.isnan(found[name])
        better[name] = np.where(surer, value * scale, found[name])
        better[f"{name}_std_error"] = np.where(surer, error * scale, found[f"{name}_std_error"])
    return found | better


def _sums_of_powers(
    samples: OutputSamples,
    position: int,
    maps: Sequence[Alignment],
    centre: Floats,
    unit: Floats,
    weights: Floats,
) -> LevelStatistics:
    """`weights` are (sum, entry, power), for the powers 1 to 4 of the standardised output."""
    span = samples.spans[position]
    columns = samples.columns_on(span.level, slice(0, len(centre)))

    def sums(member: int, values: Floats) -> Floats:
        aligned = maps[position - member](values[:, columns])
        powers = ((aligned - centre) / unit)[..., None] ** np.arange(1, 5)
        return np.asarray(np.einsum("sep,kep->ske", powers, weights).reshape(len(values), -1))

    def chunks() -> Iterator[Chunk]:
        for chunk in samples.index.values(span):
            yield Chunk(chunk.span, values=tuple(map(sums, (0, 1), chunk.values)))

    points = span.size // samples.replications
    return LevelStatistics.of_chunks(span.group, points, samples.replications, samples.iid, chunks)
