"""A stored run's samples of one output, in the form that the estimator of Sobol' indices takes."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.counts import AllowedCounts
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.methods.targeted.sobol.indices import MOST_SAMPLES_FITTED
from mlqmc_cli.methods.targeted.sobol.shares import Rows
from mlqmc_cli.points.inputs.recorded import RecordedInputs
from mlqmc_cli.statistics.coordinates import CoordinateSource
from mlqmc_cli.statistics.expansion import FOLDS
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.surrogate import Coordinates
from mlqmc_cli.store.reading import RunReader


class StoredSamples:
    """Up to MOST_SAMPLES_FITTED of each group, whose one member is its term in the output's sum.

    A fold needs a replication of its own, of a rule whose first points are a rule too. From other
    rules, samples are picked at random and treated as independent.
    """

    def __init__(self, reader: RunReader, recorded: RecordedInputs) -> None:
        self._reader, self._recorded, spec = reader, recorded, recorded.points
        self._source = CoordinateSource(spec)
        is_nested = not any(span.start for span in reader.record.spans)
        iid = spec.kind == "iid" or not is_nested or spec.replications < FOLDS
        replications, counts = 1 if iid else spec.replications, AllowedCounts(MOST_SAMPLES_FITTED)
        self.setting = Setting(
            Goal(), counts, replications, iid, 0, 0, interlacing=spec.interlacing
        )

    def groups(self, name: str) -> list[Rows]:
        record, read = self._reader.record, self._picked if self.setting.iid else self._first
        given = zip(record.spans, record.coefficients, strict=True)
        return [read(span, coefficients, name) for span, coefficients in given]

    def _first(self, span: SampleRange, coefficients: Sequence[float], name: str) -> Rows:
        replications = self.setting.replications
        span = span.part(0, min(span.size, MOST_SAMPLES_FITTED // replications * replications))
        values = np.vstack([each for _, each in self._terms(span, coefficients, name)])
        source = partial(self._source.of, self._recorded.dimension(span.resolution))
        return Rows(span, values[None], source, self._recorded.inputs.listed)

    def _picked(self, span: SampleRange, coefficients: Sequence[float], name: str) -> Rows:
        random, terms, forms = np.random.default_rng(0), [], []
        numbers = span.start + random.choice(span.size, min(span.size, MOST_SAMPLES_FITTED), False)
        # An unrandomised rule starts in a corner of the cube. That point is far beyond where so
        # few samples reach, so it would make the best of fits look poor.
        if not self._recorded.points.randomize and len(numbers) > 1:
            numbers = numbers[numbers != span.start]
        for part, values in self._terms(span, coefficients, name):
            own = np.isin(np.arange(part.start, part.stop), numbers)
            points = self._source.of(self._recorded.dimension(span.resolution), part).of_samples(
                own
            )
            terms.append(values[own])
            forms.append([points.uniform, points.normal])
        order = random.permutation(len(numbers))
        both = np.concatenate(forms, axis=2).take(order, axis=2)
        return Rows(
            span.part(0, len(order)),
            np.vstack(terms)[None, order],
            lambda part: Coordinates(*both[..., part.start : part.stop]),
            self._recorded.inputs.listed,
        )

    def _terms(
        self, span: SampleRange, coefficients: Sequence[float], name: str
    ) -> Iterator[tuple[SampleRange, Floats]]:
        columns = self._reader.index.layouts[span.level].columns[name]
        for chunk in self._reader.index.values(span):
            yield chunk.span, np.tensordot(coefficients, [y[:, columns] for y in chunk.values], 1)
