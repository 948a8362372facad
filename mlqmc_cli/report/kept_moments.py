"""The moments of an output, for a run that kept each group's moments and no samples."""

import functools
from collections.abc import Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import SampleRange, difference
from mlqmc_cli.core.moments import CORRECTION, merged
from mlqmc_cli.statistics.alignment import Alignment, Scatter
from mlqmc_cli.statistics.distribution import CentralMoments
from mlqmc_cli.store.index import SampleIndex


def kept_moments(
    index: SampleIndex, spans: Sequence[SampleRange], name: str
) -> tuple[CentralMoments, Floats]:
    """Of the telescoping sum, with its levels mapped as samples are; and its plain mean."""
    scatters, centrals = zip(*(_of_group(index, span, name) for span in spans), strict=True)
    centre, spread = scatters[0].means[0], np.sqrt(scatters[0].covariance[0, 0])
    maps = Alignment.by_lines(scatters, 0, np.zeros(len(centre), bool)).maps
    unit, terms = np.where(spread > 0, spread, 1), np.zeros((len(spans), 4, len(centre)))
    for term, scatter, members in zip(terms, scatters, centrals, strict=True):
        for sign, level, central in zip(scatter.coefficients, scatter.group, members, strict=True):
            d, stretch = (maps[level](central[0]) - centre) / unit, maps[level].stretch / unit
            c2, c3, c4 = (central[k - 1] / scatter.count * stretch**k for k in (2, 3, 4))
            third, fourth = c3 + 3 * d * c2 + d**3, c4 + 4 * d * c3 + 6 * d**2 * c2 + d**4
            term += sign * np.array([d, c2 + d**2, third, fourth])
    plain = sum(np.dot(each.coefficients, each.means) for each in scatters)
    return CentralMoments.of(terms, centre, unit, 0 * unit), np.asarray(plain)


def _of_group(index: SampleIndex, span: SampleRange, name: str) -> tuple[Scatter, Floats]:
    """Also each member's mean and sums of central powers."""
    moments = functools.reduce(merged, (chunk.moments for chunk in index.chunks(span)), None)
    assert moments is not None
    own = index.layouts[span.level].columns[name]
    members = moments.of_members[..., own]
    squares = members[:, 1]
    of_difference = moments.central[CORRECTION, 1, own] * (1 - np.eye(len(members)))[..., None]
    covariance = (squares + squares[:, None] - of_difference) / 2 / max(moments.count - 1, 1)
    scatter = Scatter(span.group, difference(span.group), moments.count, members[:, 0], covariance)
    return scatter, members
