"""Statistics beyond the mean from fidelities, whose cheap models may have any scale and sign."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.methods.fidelities.weights import blue_weights
from mlqmc_cli.report.sums import OutputSamples
from mlqmc_cli.statistics.quantiles import lines_to_first

# Powers and indicators are less alike than the values are, as if by this share of noise.
_NOISE = 0.03


@dataclass(frozen=True)
class _AlignedSamples(OutputSamples):
    lines: Mapping[int, Floats] = field(default_factory=dict)  # by model: (shift, stretch; entry)

    def _rows(self, span: SampleRange, block: slice) -> Iterator[tuple[Ints, list[Floats]]]:
        lines = [self.lines[model][:, block] for model in span.group]
        for numbers, members in super()._rows(span, block):
            yield numbers, [a + b * y for (a, b), y in zip(lines, members, strict=True)]


def aligned(samples: OutputSamples, entries: int) -> OutputSamples:
    """With each model given the reference's mean and spread, and weights that suit that."""
    models = samples.spans[0].group  # the pilot has them all, from the reference down
    (pilot,) = replace(samples, spans=samples.spans[:1]).leading(slice(0, entries))
    lines = lines_to_first(np.array(pilot))
    scaled = (pilot - np.mean(pilot, axis=1, keepdims=True)) * lines[:, 1, None]
    spread = scaled[0].std(axis=0)
    scaled = (scaled / np.where(spread > 0, spread, 1))[::-1].reshape(len(models), -1)
    covariance = scaled @ scaled.T / scaled.shape[1] + _NOISE * np.eye(len(models))
    groups = [tuple(model - models[-1] for model in span.group) for span in samples.spans]
    of_means = [
        covariance[np.ix_(group, group)] / span.size
        for group, span in zip(groups, samples.spans, strict=True)
    ]
    weights = [each.tolist() for each in blue_weights(groups, of_means, np.ones(len(models)))]
    given = vars(samples) | {"coefficients": weights}
    return _AlignedSamples(**given, lines=dict(zip(models, lines, strict=True)))
