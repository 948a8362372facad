from functools import partial

import numpy as np
import pytest
from mlqmc_models.darcy import FlowCell
from scipy.interpolate import RegularGridInterpolator

EVERYTHING = ["pressure", "line", "outflow"]


def inputs(samples, seed=0):
    return np.random.default_rng(seed).standard_normal((samples, 2000))


def dense_solution(permeability):
    """The pressure and the inflow, assembled face by face."""
    side, shape = len(permeability), permeability.shape
    matrix, source = np.zeros((permeability.size, permeability.size)), np.zeros(shape)
    for cell in np.ndindex(shape):
        i, k = np.ravel_multi_index(cell, shape), permeability[cell]
        for step in np.eye(len(shape), dtype=int):
            if max(neighbour := tuple(cell + step)) < side:
                j = np.ravel_multi_index(neighbour, shape)
                face = 2 * k * permeability[neighbour] / (k + permeability[neighbour])
                matrix[np.ix_([i, j], [i, j])] += face * np.array([[1, -1], [-1, 1]])
        matrix[i, i] += 2 * k * (cell[0] in (0, side - 1))
        source[cell] = 2 * k * (cell[0] == 0)
    pressure = np.linalg.solve(matrix, source.ravel()).reshape(shape)
    return pressure, np.sum(source * (1 - pressure)) * side ** (2.0 - len(shape))


@pytest.mark.parametrize("solver", ["multigrid", "direct"])
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_outputs_agree_with_a_dense_solve(dimensions, solver):
    model = FlowCell(
        dimensions=dimensions, outputs=EVERYTHING, line_points=3, solver=solver, tolerance=1e-12
    )
    axes = [(np.arange(8) + 0.5) / 8] * dimensions
    pressure, inflow = dense_solution(np.exp(model.field.on_grid(axes)(inputs(1))[0]))
    interpolate = RegularGridInterpolator(axes, pressure)
    line = [[x, 0.5, 0.5][:dimensions] for x in (0.25, 0.5, 0.75)]

    outputs = model.evaluate(1, inputs(1))
    point = [[0.214, 0.369, 0.857][:dimensions]]
    np.testing.assert_allclose(outputs["pressure"], interpolate(point), atol=1e-10)
    np.testing.assert_allclose(outputs["line"][0], interpolate(line), atol=1e-10)
    np.testing.assert_allclose(outputs["outflow"], inflow, atol=1e-10)


@pytest.mark.parametrize("point", [(0, 0, 1), (0.05, 0.99, 0.5), (0.6, 0.1, 0), (1, 1, 1)])
def test_a_uniform_medium_has_linear_pressure_up_to_the_boundary(point):
    outputs = FlowCell(variance=0, point=point, outputs=EVERYTHING).evaluate(0, inputs(1))
    assert outputs["pressure"] == pytest.approx(1 - point[0])
    assert outputs["line"][0] == pytest.approx(1 - np.arange(1, 16) / 16)
    assert outputs["outflow"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("dimensions", "level", "variance", "error"),
    [(3, 2, 1, 1e-7), (3, 2, 4, 3e-7), (3, 2, 16, 1e-5), (2, 4, 1, 1e-7), (2, 4, 4, 3e-7)],
)
def test_multigrid_agrees_with_the_direct_solver(dimensions, level, variance, error):
    multigrid, direct = (
        FlowCell(dimensions=dimensions, variance=variance, solver=solver)
        for solver in ("multigrid", "direct")
    )
    networks = direct.assemble(level, inputs(3))
    difference = multigrid.solve(level, networks) - direct.solve(level, networks)
    assert 0 < np.abs(difference).max() < error


def test_high_contrast_in_two_dimensions_meets_the_residual_and_converges_to_the_direct_solution():
    """The error that a residual of 1e-8 leaves here depends on how the processor rounds."""
    model = partial(FlowCell, dimensions=2, variance=16)
    networks = model().assemble(4, inputs(20))
    for (down, right), leak, source, u in zip(*networks, model().solve(4, networks), strict=True):
        neighbours = [(down, np.roll(u, -1, 0)), (right, np.roll(u, -1, 1))]
        neighbours += [(np.roll(c, 1, a), np.roll(u, 1, a)) for a, c in enumerate((down, right))]
        diagonal = leak + sum(link for link, _ in neighbours)
        residual = source + sum(link * value for link, value in neighbours) - diagonal * u
        assert np.linalg.norm(residual / diagonal) <= 1e-8 * np.linalg.norm(source / diagonal)
    direct = model(solver="direct").solve(4, networks)
    assert 0 < np.abs(model(tolerance=1e-12).solve(4, networks) - direct).max() < 1e-7


@pytest.mark.parametrize(
    ("level", "samples", "mean", "mean_error", "variance", "fine_variance"),
    [
        (0, 4000, 0.7955, 3e-4, 1.5e-3, 1.5e-3),
        (1, 3000, -3.9e-3, 7e-4, 2.1e-3, 1.0e-3),
        (2, 1000, -3.5e-3, 8e-4, 3.6e-4, 0.9e-3),
        (3, 200, -1.1e-3, 4e-4, 1.5e-5, 1.0e-3),
    ],
)
def test_level_statistics_match_an_independent_implementation(
    level, samples, mean, mean_error, variance, fine_variance
):
    model, x = FlowCell(), inputs(samples, seed=level)
    fine = model.evaluate(level, x)
    correction = fine - model.evaluate(level - 1, x) if level else fine
    error = np.hypot(mean_error, np.sqrt(variance / samples))
    assert correction.mean() == pytest.approx(mean, abs=3 * error)
    sampling_error = 0.05 + 6 / np.sqrt(samples)
    assert correction.var() == pytest.approx(variance, rel=sampling_error)
    assert fine.var() == pytest.approx(fine_variance, rel=sampling_error)


def test_a_single_scalar_output_is_a_plain_array():
    assert FlowCell(outputs="outflow").evaluate(0, inputs(2)).shape == (2,)
    assert FlowCell(outputs=["line"]).evaluate(0, inputs(2))["line"].shape == (2, 15)


def test_a_point_must_fit_the_domain():
    with pytest.raises(ValueError, match="3 coordinates, but the domain has 2"):
        FlowCell(dimensions=2, point=[0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match=r"point\[1\]"):
        FlowCell(dimensions=2, point=[0.1, 1.2])
