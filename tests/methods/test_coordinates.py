"""The points that the fits see are those that the model was given."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlqmc_cli.core.designs import Design
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.points import PointSpec
from mlqmc_cli.points.designed import stream_of
from mlqmc_cli.statistics.coordinates import MOST_COORDINATES, CoordinateSource

CHOSEN = Design(7, "test", numbers=tuple(range(1200, 0, -2)))
GROUPS = (Group.of(1), Group.of(2, 1), Group.of(2, 1).designed(CHOSEN))
SPANS = st.tuples(st.sampled_from(GROUPS), st.just(0) | st.integers(0, 299), st.integers(1, 300))


@pytest.mark.parametrize("kind", ["sobol", "iid"])
@pytest.mark.parametrize("dimension", [3, 200])
@settings(max_examples=15)
@given(st.lists(SPANS, min_size=2, max_size=8))
def test_overlapping_ranges_in_any_order_give_the_streams_points(kind, dimension, spans):
    spec = PointSpec(kind, seed=1, replications=4)
    source = CoordinateSource(spec)
    for group, start, size in spans:
        stream = stream_of(spec, group, dimension)
        found = source.of(dimension, SampleRange(group, start, start + size))
        for form, draw in ((found.uniform, stream.uniform), (found.normal, stream.normal)):
            np.testing.assert_array_equal(form.T, draw(start, start + size)[:, :MOST_COORDINATES])
            form[:] = np.nan  # a caller's change must not reach the next caller


def test_chosen_points_are_the_candidates_to_the_last_bit():
    spec = PointSpec("sobol", seed=1, replications=4)
    candidates, chosen = (
        stream_of(spec, Group.of(0).designed(design), 3) for design in (Design(7, "test"), CHOSEN)
    )
    expected = candidates.uniform(0, 1201)[list(CHOSEN.numbers)]
    np.testing.assert_array_equal(chosen.uniform(0, len(expected)), expected)


def test_the_points_kept_take_bounded_memory():
    source = CoordinateSource(PointSpec("sobol", seed=1, replications=4))
    tracemalloc.start()
    try:
        for start in range(0, 2**16, 2**13):  # 134 MB of points
            source.of(128, SampleRange(Group.of(0), start, start + 2**13))
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        kept = sum(each.size for each in tracemalloc.take_snapshot().filter_traces([arrays]).traces)
    finally:
        tracemalloc.stop()
    assert kept < 40e6


def test_the_points_of_one_fit_do_not_load_numba():
    script = """
import sys
from mlqmc_cli import on_demand
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.points import PointSpec
from mlqmc_cli.statistics.coordinates import CoordinateSource
on_demand._MOST_SECONDS = float("inf")  # so that a busy machine cannot fail the test
source = CoordinateSource(PointSpec("sobol", seed=1, replications=8))
source.of(64, SampleRange(Group.of(0), 0, 2048))
print("numba" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
