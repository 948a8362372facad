"""A quick seeded part of `make validate`: few seeds a case, so the cases are judged together."""

import numpy as np
import pytest

from validation.outputs import measure_accompanied
from validation.problems import PROBLEMS
from validation.tolerance import Cell, measure

SEEDS = 5


@pytest.mark.parametrize("sampler", ["sobol", "lattice", "iid"])
@pytest.mark.parametrize("bound", [False, True])
def test_the_tolerance_is_kept(sampler, bound):
    results = [
        measure(Cell(problem.name, sampler, False, bound), range(100 * k, 100 * k + SEEDS))
        for k, problem in enumerate(PROBLEMS)
    ]
    assert not any(result.unconverged for result in results)
    assert np.mean([result.coverage for result in results]) >= 0.92
    assert np.sqrt(np.mean([result.rmse**2 for result in results])) <= (0.55 if bound else 1.1)


def test_the_asian_option_is_cheap():
    assert measure(Cell("asian", "sobol", True, False), range(15)).cost <= 1.9e6


@pytest.mark.parametrize("companions", [1, 24])
def test_a_slowly_converging_output_is_not_judged_by_smooth_ones_beside_it(companions):
    measured = measure_accompanied(Cell("survival", "iid", False, False), companions, range(16))
    assert measured.rmse <= 1.1
    assert measured.coverage >= 0.85
