import numpy as np
import pytest
from mlqmc_models.darcy import FlowCell
from mlqmc_models.network import multigrid
from mlqmc_models.network.direct import solve_directly
from mlqmc_models.network.multigrid import solve_by_multigrid
from mlqmc_models.network.system import Networks, SolverError


def random_networks(box, samples=2):
    rng = np.random.default_rng(0)
    links = rng.lognormal(size=(samples, len(box), *box))
    for axis in range(len(box)):
        np.moveaxis(links[:, axis], axis + 1, 0)[-1] = 0
    leak = 0.01 * rng.lognormal(size=(samples, *box))
    return Networks(links, leak, rng.standard_normal((samples, *box)))


def dense_matrix(links, leak):
    cells = np.eye(leak.size).reshape(*leak.shape, -1)
    matrix = np.diag(leak.ravel())
    for axis, link in enumerate(links):
        difference = (np.roll(cells, -1, axis) - cells).reshape(leak.size, -1)
        matrix += difference.T * link.ravel() @ difference
    return matrix


@pytest.mark.parametrize(
    "box", [(1, 1), (1, 9), (9, 1), (3, 3), (16, 16), (13, 22), (2, 2, 2), (8, 8, 8), (5, 3, 10)]
)
def test_both_solvers_agree_with_dense_algebra(box):
    networks = random_networks(box)
    expected = [
        np.linalg.solve(dense_matrix(links, leak), source.ravel()).reshape(box)
        for links, leak, source in zip(*networks, strict=True)
    ]
    np.testing.assert_allclose(solve_directly(networks), expected, atol=1e-9)
    np.testing.assert_allclose(solve_by_multigrid(networks, 0.0, 1e-15), expected, atol=1e-9)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-11])
def test_the_residual_meets_the_tolerance(tolerance):
    networks = random_networks((8, 8, 8), samples=1)
    matrix, source = dense_matrix(networks.links[0], networks.leak[0]), networks.source.ravel()
    residual = source - matrix @ solve_by_multigrid(networks, 0.0, tolerance).ravel()
    norms = np.linalg.norm(np.array([residual, source]) / matrix.diagonal(), axis=1)
    assert tolerance / 100 < norms[0] / norms[1] <= tolerance


@pytest.mark.parametrize(("dimensions", "level"), [(3, 0), (3, 2), (3, 4), (2, 6)])
def test_iterations_do_not_grow_with_the_grid(monkeypatch, dimensions, level):
    monkeypatch.setattr(multigrid, "_SINGLE", multigrid._SINGLE._replace(iterations=11))
    monkeypatch.setattr(multigrid, "_DOUBLE", multigrid._SINGLE._replace(iterations=0))
    x = np.random.default_rng(0).standard_normal((1, 2000))
    assert 0 < FlowCell(dimensions=dimensions).evaluate(level, x)[0] < 1


@pytest.mark.slow
def test_a_sample_beyond_single_precision_is_solved_and_spoils_no_other():
    networks = random_networks((6, 6, 6), samples=3)
    expected = solve_by_multigrid(networks, 0.0, 1e-12)
    for array in networks:
        array[1] *= 1e60
    solutions = solve_by_multigrid(networks, 0.0, 1e-12)
    np.testing.assert_allclose(solutions[1], expected[1], atol=1e-8)
    np.testing.assert_array_equal(solutions[::2], expected[::2])


def test_no_source_gives_zero():
    networks = random_networks((4, 4, 4))
    networks.source[:] = 0
    assert not solve_by_multigrid(networks, 0.0, 1e-8).any()


@pytest.mark.parametrize("cell", [(1, 1, 1), (1, 1, 2)])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_unsolvable_system_raises(cell, value):
    networks = random_networks((4, 4, 4))
    networks.links[1, 0][cell] = value
    with pytest.raises(SolverError, match="did not reach"):
        solve_by_multigrid(networks, 0.0, 1e-8)
    with pytest.raises(SolverError, match="factorisation"):
        solve_directly(networks)
