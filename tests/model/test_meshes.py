"""Field outputs on meshes. A linear function is interpolated exactly, whatever the meshes."""

import importlib.util
import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from support import ROOT

import mlqmc_cli
from mlqmc_cli.core.interpolation import interpolation
from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.model.mesh_forms import as_mesh
from mlqmc_cli.report.export import Request, export_run
from mlqmc_cli.store.reading import RunReader

meshio = pytest.importorskip("meshio")
pytestmark = pytest.mark.usefixtures("folder")


def scattered(level, dimensions=2):
    """Of the unit square or cube. No two share an inner point."""
    corners = list(itertools.product([0.0, 1.0], repeat=dimensions))
    points = np.vstack([corners, np.random.default_rng(level).random((8 << level, dimensions))])
    return points, Delaunay(points).simplices


def slope(points):
    return 1 + points @ np.arange(1, points.shape[1] + 1)


def study(entry, points=(256, 1, 1), **model):
    model = {"entry": entry, "inputs": {"a": stats.norm(2, 0.5)}, "cost": [1, 2, 4], **model}
    return {"seed": 1, "model": model, "method": {"allocation": "fixed", "points": list(points)}}


def export(result, name):
    with RunReader(result.path) as reader:
        export_run(reader, Request(Path(name)))
    return meshio.read(name)


class Sloped:
    def __init__(self, dimensions=2):
        self.dimensions = dimensions

    def output_meshes(self, level):
        return {'T<&"': scattered(level, self.dimensions)}

    def evaluate(self, level, a):
        return {'T<&"': np.outer(a, slope(scattered(level, self.dimensions)[0])), "a": a}


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_field_on_unrelated_meshes_has_its_mean_and_spread_from_all_levels(dimensions):
    result = mlqmc_cli.run(study(Sloped(dimensions), outputs={'T<&"': {"unit": "K"}}))
    points, cells = scattered(2, dimensions)
    written, shape = export(result, "mean.vtu"), slope(points)
    np.testing.assert_array_equal(written.points[:, :dimensions], points)
    np.testing.assert_array_equal(np.sort(written.cells[0].data), np.sort(cells))
    # The finest level's 8 samples alone would miss the spread by about a quarter.
    truth = {"mean": 2, "std": 0.5, "quantile 0.95": stats.norm(2, 0.5).ppf(0.95)}
    for label, value in truth.items():
        np.testing.assert_allclose(
            written.point_data[f'T<&" {label} [K]'], value * shape, rtol=0.01
        )
    drawn = result.plot("field").axes[0].collections[-1].get_array()
    assert 2 * 0.99 <= drawn.min() < drawn.max() <= 2 * 1.01 * shape.max()


def test_a_study_gives_meshes_as_files_and_a_changed_one_is_refused():
    def write(level, scale=1.0):
        points, cells = scattered(level)
        padded = np.pad(scale * points, ((0, 0), (0, 1)))
        blocks = [("line", cells[:2, :2]), ("triangle", cells)]
        meshio.write_points_cells(f"mesh{level}.vtu", padded, blocks)
        return f"mesh{level}.vtu"

    def velocity(level, a):
        return a[:, None, None] * scattered(level)[0]

    given = study(velocity, outputs={"q": {"mesh": [write(level) for level in range(3)]}})
    written = export(mlqmc_cli.run(given), "out.vtu")
    np.testing.assert_allclose(written.point_data["q std"], scattered(2)[0] / 2, atol=0.005)
    write(1, scale=1.001)
    with pytest.raises(mlqmc_cli.InputError, match="q has another mesh on level 1"):
        mlqmc_cli.run(given)
    write(1, scale=1000)
    with pytest.raises(mlqmc_cli.InputError, match="do not cover one domain"):
        mlqmc_cli.run(given, fresh=True)
    Path("mesh0.vtu").write_text("not a mesh")
    with pytest.raises(mlqmc_cli.InputError, match="meshio cannot read"):
        mlqmc_cli.run(given, fresh=True)


class Curve:
    def __init__(self, extra=0):
        self.extra = extra

    def output_meshes(self, level):
        return {"q": np.linspace(0, 2, 3 + 4 * level) ** 2}

    def evaluate(self, level, a):
        return np.outer(a, np.linspace(0, 2, 3 + 4 * level + self.extra) ** 2)


def test_a_curve_is_drawn_against_its_axis_and_must_match_it():
    result = mlqmc_cli.run(study(Curve()))
    (line,) = result.plot("field").axes[0].lines
    np.testing.assert_allclose(result.to_xarray()["q"]["q_x"], np.linspace(0, 2, 11) ** 2)
    np.testing.assert_allclose(line.get_xdata(), np.linspace(0, 2, 11) ** 2)
    np.testing.assert_allclose(line.get_ydata(), 2 * line.get_xdata(), rtol=0.01)
    with pytest.raises(mlqmc_cli.MlqmcError, match="but its mesh has 3 points"):
        mlqmc_cli.run(study(Curve(extra=1)))


def bricks(level, dimensions):
    """Of the unit square or cube, nested, and finer towards the origin."""
    lines = np.linspace(0, 1, 2 * 2**level + 1) ** 2
    points = np.array(list(itertools.product(lines, repeat=dimensions)))
    numbers = np.arange(len(points)).reshape([len(lines)] * dimensions)
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = square if dimensions == 2 else [(*each, z) for z in (0, 1) for each in square]
    shifted = [numbers[*(slice(k, len(lines) - 1 + k) for k in each)] for each in corners]
    return points, np.column_stack([each.ravel() for each in shifted])


def materials(places):
    """Constant in each of the coarsest bricks, and different in all."""
    return 1 + (places > 0.25) @ 2 ** np.arange(places.shape[1])


class Layered:
    def __init__(self, dimensions, where="cells"):
        self.dimensions, self.where = dimensions, where

    def output_meshes(self, level):
        mesh = bricks(level, self.dimensions)
        return {"stress": (mesh, self.where), "u": mesh}

    def evaluate(self, level, a):
        points, cells = bricks(level, self.dimensions)
        stress = np.outer(a, materials(points[cells].mean(axis=1)))
        return {"stress": stress[..., None] * [1, -1], "u": np.outer(a, slope(points))}


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_field_in_cells_is_estimated_drawn_and_exported_beside_one_at_points(dimensions):
    result = mlqmc_cli.run(study(Layered(dimensions), points=(256, 1), cost=[1, 2]))
    written = export(result, "both.vtu")
    places = written.points[:, :dimensions]
    in_cells = materials(places[written.cells[0].data].mean(axis=1))
    mean, std = (written.cell_data[f"stress {label}"][0] for label in ("mean", "std"))
    np.testing.assert_allclose(mean, np.outer(in_cells, [2, -2]), rtol=0.01)
    np.testing.assert_allclose(std, np.outer(in_cells, [0.5, 0.5]), rtol=0.01)
    np.testing.assert_allclose(written.point_data["u mean"], 2 * slope(places), rtol=0.01)
    image = result.plot("field", outputs="stress").axes[0].collections[-1]
    drawn = np.array([path.vertices[:3].mean(axis=0) for path in image.get_paths()])
    if dimensions == 2:
        np.testing.assert_allclose(image.get_array(), 2 * materials(drawn), rtol=0.01)
    else:  # the corner (1, 1, 1) is at the upper right
        assert image.get_array()[np.argmax(drawn @ [10, 1])] == pytest.approx(16, rel=0.01)


def test_cell_values_that_are_not_declared_are_refused_with_the_fix():
    with pytest.raises(mlqmc_cli.MlqmcError, match=r'has 9 points.*\(mesh, "cells"\)'):
        mlqmc_cli.run(study(Layered(2, "points")))
    with pytest.raises(mlqmc_cli.InputError, match="not 'faces'"):
        mlqmc_cli.run(study(Layered(2, "faces")))


def test_cell_values_move_between_unrelated_meshes_by_the_cell_that_holds_the_centre():
    source, target = (as_mesh((scattered(level), "cells"), Path()) for level in (1, 3))
    holders = Delaunay(source.points).find_simplex(target.points[target.cells].mean(axis=1))
    values = np.arange(source.entries, dtype=float)
    np.testing.assert_allclose(interpolation(source, target) @ values, holders)


GRADED = np.linspace(0, 1, 101) ** 6  # half of the points lie in the first 2%


class Graded:
    """a x, with a bias of x^2 / 4^level. A few points with next to no length converge slowly."""

    def __init__(self, where):
        self.where = where
        self.x = GRADED if where == "points" else (GRADED[1:] + GRADED[:-1]) / 2

    def output_meshes(self, level):
        return {"q": (GRADED, self.where)}

    def evaluate(self, level, a):
        return np.outer(a, self.x) + self.x**2 / 4**level + (self.x < 1e-9) * 0.7**level


@pytest.mark.parametrize("where", ["points", "cells"])
def test_the_l2_norm_is_the_integral_over_a_graded_mesh(where):
    given = study(model := Graded(where), cost=[1, 2, 4, 8, 16, 32, 64])
    given |= {"method": {"estimator": "plain"}, "tolerance": {"relative": 0.02, "norm": "l2"}}
    result = mlqmc_cli.load(mlqmc_cli.run(given).path)
    summary, q, end = result.summary(), result.outputs["q"], model.x[-1]

    def norm(linear, square):
        return np.sqrt(linear**2 / 3 + linear * square / 2 + square**2 / 5)

    left, bias = 4.0 ** -summary["levels"][-1]["level"], q.bias[-1] / end**2
    assert result.status == "converged" and bias == pytest.approx(left, rel=0.1)
    assert summary["worst"]["tolerance"] == pytest.approx(0.02 * norm(2, left), rel=0.005)
    sampling = (q.error[-1] - q.bias[-1]) / end
    assert summary["worst"]["error"] == pytest.approx(norm(sampling, bias), rel=0.005)


def test_a_small_cell_at_a_fixed_boundary_is_no_sign_of_a_broken_coupling():
    class Wall:
        def output_meshes(self, level):
            return {"q": (np.linspace(0, 1, 2 * 3**level + 1), "cells")}

        def evaluate(self, level, a):  # the first cell's value falls to a third on each level
            return np.outer(a, (np.arange(2 * 3**level) + 0.5) / 3**level)

    assert not any("coupling" in each for each in mlqmc_cli.run(study(Wall(), (8, 8, 8))).warnings)


def test_a_statistic_of_a_field_has_the_norm_of_its_mesh():
    given = study(Graded("points"), points=[256])
    given |= {"derived": {"spread": {"statistic": "std", "of": "q"}}}
    given |= {"tolerance": {"relative": {"spread": 0.5}, "norm": "l2"}}
    worst = mlqmc_cli.run(given).summary()["worst"]
    assert worst["tolerance"] == pytest.approx(0.5 * 0.5 / np.sqrt(3), rel=0.01)


def test_a_study_says_that_a_field_is_in_cells():
    points, cells = scattered(0)
    meshio.write_points_cells("mesh.vtu", np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)])

    def stress(level, a):
        return np.outer(a, np.arange(len(cells)))

    result = mlqmc_cli.run(study(stress, outputs={"q": {"mesh": "mesh.vtu", "per_cell": True}}))
    (mean,) = export(result, "out.vtu").cell_data["q mean"]
    np.testing.assert_allclose(mean, 2 * np.arange(len(cells)), rtol=0.01)
    with pytest.raises(mlqmc_cli.InputError, match="per_cell: needs a mesh"):
        mlqmc_cli.run(study(stress, outputs={"q": {"per_cell": True}}))


@pytest.mark.parametrize("kept", [True, False])
def test_a_spread_that_the_sum_over_levels_loses_is_found_from_ratios(kept):
    def overshooting(level, a):  # level 0 is far too wide, or at the last two entries constant
        widths = [[3, 3, 0, 0], [1, 0.1, 1, 0], [0.1, 0.05, 0.01, 0]][level]
        return np.outer(a, widths)

    # With this seed the first two plain sums are negative. A run without samples can see no more.
    tables = {"seed": 2, "sampler": {"kind": "iid"}, "output": {"samples": kept}}
    found = mlqmc_cli.run(study(overshooting, points=(4000, 8, 8)) | tables).stats()
    std = found["outputs"]["q"]["std"]
    np.testing.assert_allclose(std[:2], [0.05, 0.025], rtol=0.04)
    if kept:  # this sum is positive noise, and eight samples are all that show the entry's spread
        assert std[2] == pytest.approx(0.005, rel=0.5)
    assert std[3] == 0


def test_a_variance_that_noisy_corrections_make_negative_is_the_coarsest_levels():
    def unrelated(level, a):  # each entry of level 1 is a new function of the input
        return (0.1 if level else 1) * np.cos(np.outer(a, np.arange(1, 21)) * (40 + 13 * level))

    tables = {"seed": 2, "sampler": {"kind": "iid"}}
    found = mlqmc_cli.run(study(unrelated, points=(4000, 8)) | tables).stats()
    q = found["outputs"]["q"]
    lost = np.isnan(q["kurtosis"]) & (np.abs(q["variance"] - 0.5) < 0.03)
    assert lost.any() and (q["variance"] > 0).all() and (q["std"] > 0).all()
    assert any("lost in the noise" in note for note in found["notes"])


def test_interpolation_does_not_reach_across_a_slit():
    below, above = ([[0, 0], [10, 0], [5, -y]] for y in (10, -0.1))
    source = Mesh(np.array([*below, *np.add(above, [0, 0.01])]), np.array([[0, 1, 2], [3, 4, 5]]))
    target = Mesh(np.array([[5, -0.001], [5, 0.011], [5, 0.002]]), np.array([[0, 1, 2]]))
    found = interpolation(source, target) @ np.array([1.0, 1, 1, 7, 7, 7])
    np.testing.assert_allclose(found, [1, 7, 1])


def test_a_hexahedron_is_filled_by_its_tetrahedra():
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    cube = np.array([[*corner, z] for z in (0, 1) for corner in square], float)
    source, target = as_mesh((cube, [range(8)]), Path()), Mesh(*scattered(4, 3))
    np.testing.assert_allclose(interpolation(source, target) @ slope(cube), slope(target.points))


def test_the_plate_agrees_with_plain_monte_carlo_on_an_untruncated_field():
    skfem = pytest.importorskip("skfem")
    file = ROOT / "studies" / "plate_model.py"
    method = {"allocation": "fixed", "points": [32, 4]}
    result = mlqmc_cli.run({"seed": 1, "model": {"entry": f"{file}:Plate"}, "method": method})

    spec = importlib.util.spec_from_file_location("plate", file)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    mesh = module.plate(1)
    basis, centres = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.p[:, mesh.t].mean(axis=1).T
    r, variance = np.sqrt(5) * cdist(centres, centres), np.log(1 + 0.3**2)
    factor = np.linalg.cholesky(variance * (1 + r + r * r / 3) * np.exp(-r))
    areas, samples = module.unit_load.assemble(basis), []
    for normal in np.random.default_rng(1).standard_normal((400, len(centres))):
        conductivity = 50 * np.exp(factor @ normal - variance / 2)
        matrix = module.conduction.assemble(basis, conductivity=conductivity[:, None])
        samples.append(skfem.solve(*skfem.condense(matrix, 1e4 * areas, D=basis.get_dofs())))
    for name, values in (("temperature", np.array(samples)), ("average", samples @ areas / 3)):
        found, spread = result.stats(name)["outputs"][name], values.std(axis=0, ddof=1)
        noise = np.hypot(found["std_error"], spread / 20)
        assert np.all(np.abs(found["estimate"] - values.mean(axis=0)) <= 3.5 * noise + 1e-9)
        assert np.linalg.norm(found["std"] - spread) < 0.12 * np.linalg.norm(spread)
