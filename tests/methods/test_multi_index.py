"""Models with axes, the unbiased estimator, and nested expectations."""

import h5py
import numpy as np
import pytest
from mlqmc_models.anisotropic import AnisotropicDiffusion
from mlqmc_models.mixed_precision import MixedPrecisionCall
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import mlqmc, mlqmc_json, steps, write_model, write_study
from synthetic import study as synthetic

import mlqmc_cli
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.store.format import span_from_row, span_row
from mlqmc_cli.store.record import Record

pytestmark = pytest.mark.usefixtures("folder")


class Product:
    """Its error is a product of one for each axis, and its limit has the mean 1."""

    axes, inputs = 2, "normal"

    def __init__(self, work=2.0, ratio=0.25):
        self.work, self.ratio = work, ratio

    def dimension(self, level):
        return 4

    def cost(self, level):
        return 2 ** (self.work * sum(level))

    def evaluate(self, level, x):
        errors = [
            self.ratio**own * (1 + np.sin(9 * x[:, k + 1] * x[:, 3])) for k, own in enumerate(level)
        ]
        return (1 + x[:, 0]) * (1 + errors[0] / 2) * (1 - errors[1] / 3)


def study(estimator="auto", tolerance=1e-3, model=None, **tables):
    model = {"entry": Product, **(model or {})}
    return {
        "model": model,
        "method": {"estimator": estimator},
        "tolerance": {"rmse": tolerance},
        **tables,
    }


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "tolerance"), [("sobol", 1e-2), ("iid", 3e-2)])
def test_the_tolerance_is_kept(kind, tolerance):
    runs = steps(study("multi-index", tolerance, sampler={"kind": kind}), range(8))
    assert {step.decision.status for step in runs} == {"converged"}
    assert (
        np.sqrt(np.mean([(step.assessment.estimate[0] - 1) ** 2 for step in runs]))
        < 1.2 * tolerance
    )


@pytest.mark.slow
def test_a_dear_solver_keeps_to_indices_and_costs_less_than_the_ladder():
    model = {"parameters": {"work": 4.0}}
    (indices,), (ladder,) = (
        steps(study(each, 2e-3, model), [1]) for each in ("auto", "extrapolated")
    )
    assert not indices.statistics.is_ladder and ladder.statistics.is_ladder
    assert indices.statistics.spent < ladder.statistics.spent / 5


def test_a_cheap_solver_takes_the_diagonal():
    summary = mlqmc_cli.run(study(model={"parameters": {"work": 0.5}}, seed=1)).summary()
    assert "refined together" in summary["index_set"]["words"]
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(1, abs=4e-3)


def test_finite_axes_aim_at_their_ends():
    (step,) = steps(study("multi-index", 2e-3, {"max_level": [1, 3]}), [2])
    assert step.assessment.estimate[0] == pytest.approx((1 + 1 / 8) * (1 - 1 / 192), abs=6e-3)
    assert max(level.group.resolution[0] for level in step.statistics.levels) == 1


def test_an_axis_that_does_not_converge_is_named():
    (step,) = steps(study("multi-index", 0.02, {"parameters": {"ratio": -1.0, "work": 0.1}}), [0])
    assert step.decision.status == "unconverged" and "do not decay" in step.decision.reason


@pytest.mark.slow
def test_a_program_gets_each_axis_and_the_run_resumes_and_reports(folder):
    (folder / "solver.awk").write_text("BEGIN { print x * (1 + h) * (1 + 4 ^ -j) }")
    command = ["awk", "-v", "x={x[0]}", "-v", "h={h}", "-v", "j={level[1]}", "-f", "solver.awk"]
    model = {"command": command, "dimension": 1, "axes": 2, "max_level": [2, 1]}
    model["per_level"] = {"h": {"start": 0.4, "factor": 0.25, "axis": 0}}
    write_study(model=model, seed=1, method={"estimator": "multi-index"}, tolerance={"rmse": 0.1})
    mlqmc("run", "study.toml")
    summary = mlqmc_json("run", "study.toml", "--set", "tolerance.rmse=0.02", ranks=2)
    q = summary["outputs"]["q"]
    assert q["estimate"] == pytest.approx(0.5 * 1.025 * 1.25, abs=0.06) and q["bias"] == 0
    with h5py.File("runs/study.h5") as file:
        corner = file["levels/10201"]
        assert list(corner.attrs["members"]) == [10201, 10200, 10101, 10100]
        assert list(corner.attrs["coefficients"]) == [1, -1, -1, 1]
        np.testing.assert_allclose(
            corner["q/fine"][()] / corner["q/coarse"][()], 1.025 * 1.25 / 2.2, 1e-4
        )
    result = mlqmc_cli.load("runs/study.h5")
    assert result.stats()["outputs"]["q"]["std"] == pytest.approx(1.025 * 1.25 / 12**0.5, rel=0.3)
    assert result.plot("indices").axes


def test_check_finds_an_axis_that_the_model_ignores():
    class Ignoring(Product):
        def evaluate(self, level, x):
            return super().evaluate((level[0], 0), x)

    report = mlqmc_cli.check(study(tolerance=0.05, model={"entry": Ignoring}, seed=1), samples=16)
    assert any("Axis 1 changes nothing" in each for each in report["findings"])
    assert {"index": [1, 2], "mean": 0.0}.items() <= next(
        r for r in report["indices"] if r["index"] == [1, 2]
    ).items()


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"max_level": [1, 2, 3]}, "a level for each of 2 axes"),
        ({"cost": [1, 2]}, "does not apply to a model with axes"),
        ({"axes": 2, "per_level": {"h": [1, 2]}}, "needs its axis"),
    ],
)
def test_keys_that_do_not_fit_the_axes_are_refused(model, words):
    with pytest.raises(mlqmc_cli.InputError, match=words):
        mlqmc_cli.run(study(model=model))


def test_the_cube_agrees_with_a_direct_solver():
    sides, y = (8, 4, 16), (0.8, -0.6)
    nodes = [np.arange(1, n) / n for n in sides]

    def coefficient(x1, x2, x3):
        slow = np.sin(np.pi * x1) * np.cos(np.pi * x2) * np.sin(np.pi * x3)
        fast = np.cos(4 * np.pi * x1) * np.sin(4 * np.pi * x2) * np.sin(4 * np.pi * x3)
        return 1 + np.exp(2 * y[0] * slow + 2 * y[1] * fast)

    matrix = 0
    for axis, n in enumerate(sides):
        factors, places = [sparse.eye(each - 1) for each in sides], list(nodes)
        factors[axis] = n * (sparse.eye(n, n - 1) - sparse.eye(n, n - 1, -1))
        places[axis] = (np.arange(n) + 0.5) / n
        gradient = sparse.kron(sparse.kron(*factors[:2]), factors[2])
        matrix += gradient.T @ sparse.diags(coefficient(*np.ix_(*places)).ravel()) @ gradient
    squares = sum((x - at) ** 2 for x, at in zip(np.ix_(*nodes), (0.5, 0.2, 0.6), strict=True))
    density = np.exp(-squares / (2 * 0.16**2)).ravel() / (2 * np.pi * 0.16**2) ** 1.5
    expected = 100 * density @ spsolve(matrix.tocsc(), np.ones(matrix.shape[0])) / np.prod(sides)
    assert AnisotropicDiffusion().evaluate((1, 0, 2), (np.array([y]) + 1) / 2) == pytest.approx(
        expected
    )


def test_half_precision_takes_most_samples_and_the_price_is_right():
    given = {"model": {"entry": MixedPrecisionCall}, "method": {"estimator": "multi-index"}}
    (step,) = steps(given | {"tolerance": {"rmse": 0.02}}, [0])
    assert step.assessment.estimate[0] == pytest.approx(10.450583572186, abs=0.06)
    half, double = (
        sum(lv.samples for lv in step.statistics.levels if lv.group.resolution[1] == k)
        for k in (0, 1)
    )
    assert half > 5 * double


def test_antithetic_inner_samples_reach_a_beta_of_one_and_a_half():
    given = {"model": {"entry": "value-of-information"}, "sampler": {"kind": "iid"}}
    (step,) = steps(given | {"method": {"allocation": "fixed", "points": [2**13] * 8}}, [0])
    assert step.assessment.rates.beta == pytest.approx(1.5, abs=0.15)
    assert step.assessment.estimate[0] == pytest.approx(0.197797, abs=3 * step.assessment.error[0])


def unbiased(**parameters):
    parameters = {"spread": 0.1, "noise": 0.05, **parameters}
    return synthetic(
        "Geometric", "iid", parameters, method={"estimator": "unbiased"}, tolerance={"rmse": 0.1}
    )


@pytest.mark.slow
def test_the_unbiased_estimators_mean_is_the_limit():
    runs = steps(unbiased(), range(100))
    estimates = np.array([step.assessment.estimate[0] for step in runs])
    without_the_draw = np.mean([step.statistics.estimate[0] for step in runs])
    noise = estimates.std() / len(runs) ** 0.5
    assert abs(estimates.mean()) < 3 * noise < without_the_draw / 2
    errors = np.array([step.assessment.error[0] for step in runs])
    assert np.mean(np.abs(estimates) < 1.96 * errors) > 0.95
    for step, estimate in zip(runs, estimates, strict=True):
        assert step.decision.status == "unconverged" or abs(estimate) < 0.2
    assert len({step.statistics.auxiliary[0].level for step in runs}) > 3


def test_it_refuses_where_the_variance_falls_no_faster_than_the_cost_grows():
    with pytest.raises(mlqmc_cli.InputError, match=r"beta is \d\.\d+ and gamma 2.00"):
        mlqmc_cli.run(unbiased(growth=4.0) | {"seed": 1})
    with pytest.raises(mlqmc_cli.InputError, match="would be infinite"):
        mlqmc_cli.run(unbiased() | {"rates": {"beta": 1, "gamma": 1}})


def test_a_continued_unbiased_run_keeps_its_draw():
    first, again = (mlqmc_cli.run(unbiased() | {"seed": 5}).summary() for _ in range(2))
    assert first["unbiased"] == again["unbiased"]
    assert first["outputs"]["q"] == pytest.approx(again["outputs"]["q"])
    assert first["stored_samples"] == again["stored_samples"]


def test_indices_keep_their_addresses_and_sort_after_levels():
    index, level = Group.of((2, 0, 11), (2, 0, 10)), Group.of(12, 11)
    assert (index.stream, index.level, level.stream) == (1020011, 11, 12)
    assert span_from_row(span_row(SampleRange(index, 0, 8))).group == index
    assert not index.is_ordinary and sorted([index, level]) == [level, index]


@pytest.mark.parametrize("key", ["meshes 2", "meshes 10201"])
def test_a_mesh_is_found_under_its_level_or_as_older_releases_stored_it(key):
    mesh = Mesh(np.array([[0.0], [1.0]]), np.array([[0, 1]]))
    record = Record("run", diagnostics={key: {"q": mesh.as_json()}})
    assert record.meshes((2, 1))["q"].is_same(mesh)


def test_axes_whose_errors_are_no_product_move_to_the_ladder(folder):
    write_model("""
        class Diagonal:
            axes, inputs = 2, "normal"

            def dimension(self, level):
                return 2

            def cost(self, level):
                return 4.0 ** sum(level)

            def evaluate(self, level, x):
                h = np.hypot(2.0 ** -level[0], 2.0 ** -level[1])
                return np.exp(0.5 * x[:, 0] + 0.3 * x[:, 1]) * (1 + 0.3 * h)
    """)
    study = {"model": {"entry": "model.py:Diagonal"}, "tolerance": {"rmse": 0.01}}
    for step in steps(study, range(2)):
        assert step.statistics.is_ladder and step.statistics.spent < 3e6
        assert step.assessment.estimate[0] == pytest.approx(np.exp(0.17), abs=0.02)
