"""Statistics beyond the mean from fidelities or indices, whose outputs may lie far apart.

Each is first shifted and stretched to match the answer. The sums stay unbiased for any such maps.
"""

from dataclasses import replace

import numpy as np

from mlqmc_cli.core.resolutions import as_index, sums_below
from mlqmc_cli.methods.fidelities.weights import blue_weights
from mlqmc_cli.report.alignment import Alignment
from mlqmc_cli.report.sums import AlignedSamples, OutputSamples
from mlqmc_cli.statistics.quantiles import has_atoms, lines_to_first

# Powers and indicators are less alike than the values are, as if by this share of noise.
_NOISE = 0.03


def aligned(samples: OutputSamples, entries: int) -> OutputSamples:
    return (_of_indices if samples.spans[0].group.has_indices else _of_fidelities)(samples, entries)


def _of_indices(samples: OutputSamples, entries: int) -> OutputSamples:
    """An index's mean is the sum of the differences up to it, and so is its log spread."""
    means, logs = {}, {}
    leading = samples.leading(slice(0, entries))
    for span, signs, members in zip(samples.spans, samples.coefficients, leading, strict=True):
        spreads = np.std(members, axis=1)
        index = as_index(span.resolution)
        means[index] = np.dot(signs, np.mean(members, axis=1))
        logs[index] = np.dot(signs, np.log(np.where(spreads.all(axis=0), spreads, 1)))
    mean, log, moves = sum(means.values()), sum(logs.values()), ~has_atoms(leading[0][0])
    maps, own_logs = {}, sums_below(logs)
    for level, own_mean in sums_below(means).items():
        stretch = np.exp(moves * (log - own_logs[level]))
        maps[level] = Alignment(moves * (mean - stretch * own_mean), stretch, 0 * stretch)
    return AlignedSamples(**vars(samples), maps=maps)


def _of_fidelities(samples: OutputSamples, entries: int) -> OutputSamples:
    """With weights that suit the aligned models."""
    models = samples.spans[0].group  # the pilot has them all, from the reference down
    (pilot,) = replace(samples, spans=samples.spans[:1]).leading(slice(0, entries))
    lines = lines_to_first(np.array(pilot))
    if not lines[1:, 1].any():  # only the reference's own samples help
        spans = [span for span in samples.spans if span.level == models.level]
        total = sum(span.size for span in spans)
        own = [span._replace(group=span.group.fine_alone) for span in spans]
        return replace(samples, spans=own, coefficients=[[span.size / total] for span in spans])
    scaled = (pilot - np.mean(pilot, axis=1, keepdims=True)) * lines[:, 1, None]
    spread = scaled[0].std(axis=0)
    scaled = (scaled / np.where(spread > 0, spread, 1))[::-1].reshape(len(models), -1)
    covariance = scaled @ scaled.T / scaled.shape[1] + _NOISE * np.eye(len(models))
    groups = [
        tuple(model - models.levels[-1] for model in span.group.levels) for span in samples.spans
    ]
    of_means = [
        covariance[np.ix_(group, group)] / span.size
        for group, span in zip(groups, samples.spans, strict=True)
    ]
    weights = [each.tolist() for each in blue_weights(groups, of_means, np.ones(len(models)))]
    given = vars(samples) | {"coefficients": weights}
    maps = {model: Alignment(a, b, 0 * b) for model, (a, b) in zip(models, lines, strict=True)}
    return AlignedSamples(**given, maps=maps)
