import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.moments import merged, moments_of
from mlqmc_cli.statistics.levels import LevelStatistics


def quantities_of(moments, points, iid):
    level = LevelStatistics.of((1, 0), moments, points, iid, chunks=None)
    return level.correction, level.fine, level.coarse


def in_pieces(fine, coarse, cuts, replications):
    edges = sorted({0, *cuts, len(fine)})
    parts = [
        moments_of(a, (fine[a:b], coarse[a:b]), replications)
        for a, b in zip(edges, edges[1:], strict=False)  # noqa: RUF007
    ]
    return merged(merged(*parts[:3]), *parts[3:])


@given(
    st.sets(st.integers(1, 191), max_size=12), st.sampled_from([1, 3]), st.sampled_from([0.0, 1e9])
)
def test_any_split_gives_the_statistics_of_the_whole(cuts, width, offset):
    rng = np.random.default_rng(1)
    fine, coarse = offset + rng.exponential(size=(2, 192, width))
    correction, output, _ = quantities_of(in_pieces(fine, coarse, cuts, 6), 32, iid=False)
    for series, values, shift in ((correction, fine - coarse, 0), (output, fine - offset, offset)):
        assert series.mean - shift == pytest.approx(values.mean(0), abs=1e-6)
        assert series.variance == pytest.approx(values.var(0, ddof=1), rel=1e-5)
        assert series.kurtosis == pytest.approx(stats.kurtosis(values, fisher=False), rel=1e-4)
        by_replication = values.reshape(32, 6, width)
        assert series.error_variance == pytest.approx(
            by_replication.mean(0).var(0, ddof=1) / 6, rel=1e-4
        )
        halves = by_replication.reshape(2, 16, 6, width).mean(1).var(1, ddof=1).mean(0)
        assert (series.by_size[-2].points, series.by_size[-2].variance) == (
            16,
            pytest.approx(halves, rel=1e-4),
        )


def test_failed_samples_are_left_out():
    fine, coarse = np.random.default_rng(2).normal(size=(2, 64, 2))
    fine[[0, 5, 6, 40]] = coarse[[0, 5, 6, 40]] = np.nan
    moments = in_pieces(fine, coarse, [1, 5, 7, 30], 4)
    correction = quantities_of(moments, 16, iid=False)[0]
    assert moments.count == 60
    assert correction.mean == pytest.approx(np.nanmean(fine - coarse, axis=0))
    means = np.nanmean((fine - coarse).reshape(16, 4, 2), axis=0)
    assert correction.error_variance == pytest.approx(means.var(0, ddof=1) / 4)


def test_the_rounding_of_a_difference_is_not_variance():
    coarse = np.random.default_rng(3).normal(size=(1000, 1))
    correction = quantities_of(moments_of(0, (coarse + 0.1, coarse), 1), 1000, iid=True)[0]
    assert correction.variance[0] == 0


def test_a_flags_kurtosis_does_not_depend_on_the_batches():
    """It is exactly 8 here, which is a threshold of the planner."""
    values, group = np.zeros((48, 1)), Group.of(0)
    values[[3, 17, 40]], values[[5, 22, 31]] = 1, -1

    def in_batches(size):
        spans = (SampleRange(group, k, min(k + size, 48)) for k in range(0, 48, size))
        chunks = [Chunk(span, values=(values[span.start : span.stop],)) for span in spans]
        return LevelStatistics.of_chunks(group, 48, 1, True, lambda: iter(chunks)).fine.kurtosis[0]

    assert {in_batches(size) for size in range(1, 25)} == {8}
