"""A quick seeded part of `make validate`: few seeds a case, so only gross errors show in one."""

import numpy as np
import pytest

from validation.outputs import accompanied
from validation.problems import BY_NAME, PROBLEMS
from validation.rows import measure

SEEDS = 5
PLAIN = {"method": {"estimator": "plain"}}


@pytest.mark.thinned(6)
@pytest.mark.parametrize("sampler", ["sobol", "lattice", "iid"])
@pytest.mark.parametrize("bound", [False, True])
def test_the_tolerance_is_kept(sampler, bound):
    rows = [problem.row(sampler, bound=bound, **PLAIN) for problem in PROBLEMS]
    results = [measure(row, range(100 * k, 100 * k + SEEDS)) for k, row in enumerate(rows)]
    assert_kept(results)


@pytest.mark.slow
@pytest.mark.parametrize(("part", "sampler"), [*enumerate(["sobol", "lattice", "iid", "sobol"])])
def test_the_default_estimator_keeps_it(part, sampler):
    problems = [each for name, each in BY_NAME.items() if name != "unstable levels"]
    rows = [problem.row(sampler) for problem in problems[part::4]]
    assert_kept([measure(row, row.seeds(3)) for row in rows])


def assert_kept(results):
    # Were the tolerance kept, each of these would happen about once in a thousand problems.
    assert not [each.row.name for each in results if each.rmse > 2.35 or each.coverage < 0.3]
    assert not [each.row.name for each in results if each.unfinished]
    assert np.mean([each.coverage for each in results]) >= 0.92
    assert np.sqrt(np.mean([each.rmse**2 for each in results])) <= 1.07


def test_the_asian_option_is_cheap():
    assert measure(BY_NAME["asian"].row(tight=True), range(3)).cost <= 1.4e6


@pytest.mark.thinned(2)
@pytest.mark.parametrize("companions", [1, 24])
def test_a_slowly_converging_output_is_not_judged_by_smooth_ones_beside_it(companions):
    measured = measure(accompanied("survival", "iid", companions, **PLAIN), range(16))
    assert measured.rmse <= 1.1
    assert measured.coverage >= 0.85


def test_a_consistency_check_that_fails_by_chance_gets_more_samples():
    row = BY_NAME["third mode"].row("iid", bound=True)
    assert not measure(row, [1917464423003]).unfinished  # its first 8 samples give 1.04


def test_a_few_shifts_that_fail_the_consistency_check_by_chance_get_more_points():
    row = BY_NAME["late onset"].row("lattice", bound=True)
    assert not measure(row, [2390035295073, 2390035295083, 2390035295131]).unfinished
