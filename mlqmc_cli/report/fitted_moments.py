"""Control variates for an output's variance, skewness and kurtosis, like those for its mean."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.errors import InputError
from mlqmc_cli.points.inputs.recorded import RecordedInputs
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
    if not was_fitted or len(centre) > _MOST_ENTRIES or not ((unit := found["std"]) > 0).all():
        return found
    try:
        recorded = RecordedInputs(record.inputs)
    except InputError:
        return found
    source = CoordinateSource(recorded.points)

    centre = centre - np.ravel(record.summary["outputs"][samples.name]["extrapolation"])
    # The standardised output's powers. About them, each statistic is the mean of a polynomial.
    zero = np.zeros_like(centre)
    powers = np.nan_to_num(np.column_stack([zero, zero + 1, found["skewness"], found["kurtosis"]]))
    each_power = np.broadcast_to(np.eye(4)[:, None], (4, len(centre), 4))
    slopes = np.moveaxis(shape_changes(powers, zero, each_power), 1, 2)  # (statistic, entry, power)
    plain = [
        replace(
            _sums_of_powers(samples, span, centre, unit, slopes),
            coordinates=functools.partial(source.of, recorded.dimensions[span.level]),
        )
        for span in samples.spans
    ]
    levels = list(ControlVariates(_STEEPEST_DECAY).applied(plain))
    means = np.sum([level.term.mean for level in levels], axis=0).reshape(4, -1)
    variance = np.sum([level.term.error_variance for level in levels], axis=0)
    values = shape(powers, zero) + means - (slopes * powers).sum(axis=-1)
    errors = np.sqrt(variance).reshape(4, -1)
    better: dict[str, Any] = {}
    for name, value, error, scale in zip(
        MOMENTS, values, errors, (unit**2, unit, 1, 1), strict=True
    ):
        surer = error * scale < found[f"{name}_std_error"]
        better[name] = np.where(surer, value * scale, found[name])
        better[f"{name}_std_error"] = np.where(surer, error * scale, found[f"{name}_std_error"])
    return found | better


def _sums_of_powers(
    samples: OutputSamples, span: SampleRange, centre: Floats, unit: Floats, weights: Floats
) -> LevelStatistics:
    """`weights` are (sum, entry, power), for the powers 1 to 4 of the standardised output."""
    columns = samples.columns_on(span.level, slice(0, len(centre)))

    def sums(values: Floats) -> Floats:
        powers = ((values[:, columns] - centre) / unit)[..., None] ** np.arange(1, 5)
        return np.asarray(np.einsum("sep,kep->ske", powers, weights).reshape(len(values), -1))

    def chunks() -> Iterator[Chunk]:
        for chunk in samples.index.values(span):
            yield Chunk(chunk.span, values=tuple(map(sums, chunk.values)))

    points = span.size // samples.replications
    return LevelStatistics.of_chunks(span.group, points, samples.replications, samples.iid, chunks)
