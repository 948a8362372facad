"""A quick seeded part of `make validate`: few seeds a case, so only gross errors show in one."""

import numpy as np
import pytest

from validation.outputs import measure_accompanied
from validation.problems import BY_NAME, PROBLEMS
from validation.tolerance import Cell, measure, seeds_of

SEEDS = 5
PLAIN = {"method": {"estimator": "plain"}}


@pytest.mark.parametrize("sampler", ["sobol", "lattice", "iid"])
@pytest.mark.parametrize("bound", [False, True])
def test_the_tolerance_is_kept(sampler, bound):
    cells = [Cell(problem.name, sampler, False, bound) for problem in PROBLEMS]
    assert_kept(
        {
            cell.problem: measure(cell, range(100 * k, 100 * k + SEEDS), **PLAIN)
            for k, cell in enumerate(cells)
        },
        bound,
    )


@pytest.mark.parametrize(("part", "sampler"), [*enumerate(["sobol", "lattice", "iid", "sobol"])])
def test_the_default_estimator_keeps_it(part, sampler):
    cells = [Cell(name, sampler, False, False) for name in list(BY_NAME)[part::4]]
    assert_kept({cell.problem: measure(cell, seeds_of(cell, 3)) for cell in cells}, bound=False)


def assert_kept(by_problem, bound):
    # Were the tolerance kept, each of these would happen about once in a thousand problems.
    assert not [name for name, m in by_problem.items() if m.rmse > (1.2 if bound else 2.4)]
    assert not [name for name, m in by_problem.items() if m.coverage < 0.3 or m.unconverged]
    results = by_problem.values()
    assert np.mean([result.coverage for result in results]) >= 0.92
    assert np.sqrt(np.mean([result.rmse**2 for result in results])) <= (0.55 if bound else 1.1)


def test_the_asian_option_is_cheap():
    assert measure(Cell("asian", "sobol", True, False), range(3)).cost <= 1.4e6


@pytest.mark.parametrize("companions", [1, 24])
def test_a_slowly_converging_output_is_not_judged_by_smooth_ones_beside_it(companions):
    cell = Cell("survival", "iid", False, False)
    measured = measure_accompanied(cell, companions, range(16), **PLAIN)
    assert measured.rmse <= 1.1
    assert measured.coverage >= 0.85


def test_a_consistency_check_that_fails_by_chance_gets_more_samples():
    cell = Cell("third mode", "iid", tight=False, bound=True)
    assert not measure(cell, [1917464423003]).unconverged  # its first 8 samples give 1.04


def test_a_few_shifts_that_fail_the_consistency_check_by_chance_get_more_points():
    cell = Cell("late onset", "lattice", tight=False, bound=True)
    assert not measure(cell, [2390035295073, 2390035295083, 2390035295131]).unconverged
