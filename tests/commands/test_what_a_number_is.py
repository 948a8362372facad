"""A summary says what its error leaves out, and one launch's options stay with that launch."""

from pathlib import Path

import pytest
from support import counts, mlqmc, write_study

import mlqmc_cli

pytestmark = pytest.mark.usefixtures("folder")

INPUTS = {"u": {"distribution": "normal", "mean": 1, "std": 0.1}}
COST = [4**level for level in range(7)]


def flow(level, u):
    return {"velocity": u * (1 - 0.3 * 4.0**-level), "force": u * (0.0095 + 0.003 * level)}


def study_of(function, **tables):
    model = {"entry": function, "inputs": INPUTS, "cost": COST}
    return {"model": model, "tolerance": {"relative": 0.01}} | tables


def velocity_alone(**tables):
    return study_of(flow, tolerance={"relative": 0.01, "outputs": ["velocity"]}, **tables)


def test_a_given_finest_level_says_how_large_the_mesh_error_is():
    result = mlqmc_cli.run(velocity_alone(levels={"finest": 3}), progress=False)
    found = result.summary()["mesh_error"]
    assert found["outputs"] == {"velocity": pytest.approx(0.3 / 64, rel=0.1), "force": None}
    assert "leaves out the mesh error" in " ".join(str(result).split())
    mlqmc("report", "html", result.path, "-o", "page.html")
    assert found["words"] in Path("page.html").read_text()


@pytest.mark.parametrize(("coarsest", "sizes"), [(2, {"velocity": 0.9 / 64}), (3, {})])
def test_the_mesh_error_from_two_levels_is_their_difference(coarsest, sizes):
    study = velocity_alone(levels={"coarsest": coarsest, "finest": 3})
    found = mlqmc_cli.run(study, progress=False).summary()["mesh_error"]["outputs"]
    found.pop("force", None)
    assert found == pytest.approx(sizes, rel=0.1)


def test_a_run_that_estimates_its_bias_leaves_nothing_out():
    assert mlqmc_cli.run(velocity_alone(), progress=False).summary()["mesh_error"] is None


@pytest.mark.parametrize("levels", [{}, {"finest": 3}])
def test_an_output_that_diverges_is_named_though_no_tolerance_binds_it(levels):
    study = velocity_alone(levels=levels)
    check = mlqmc_cli.check(study, samples=8, finest=3, runs=False)
    for warnings in (check["findings"], mlqmc_cli.run(study, progress=False).summary()["warnings"]):
        assert [each.split()[3] for each in warnings if "do not decay" in each] == ["force"]


@pytest.mark.parametrize(
    "error",
    [
        lambda level, u: u * 2 ** (-level / 2),
        lambda level, u: u * (4.0**-level - 0.2 * 2.0**-level),  # changes sign
        lambda level, u: 1e-9 * (-1) ** level * u,  # a solver's tolerance
        lambda level, u: (u - 1) * 2.0**-level,  # nothing but noise
    ],
)
def test_outputs_that_converge_are_not_said_to_diverge(error):
    def model(level, u):
        return {"velocity": flow(level, u)["velocity"], "other": u + error(level, u)}

    study = velocity_alone() | {"model": study_of(model)["model"]}
    assert not mlqmc_cli.check(study, samples=8, finest=3, runs=False)["findings"]


def test_an_offset_does_not_hide_that_the_levels_differ():
    def model(level, u):
        return 1e12 + 100 * u * (1 + 2.0**-level)

    study = study_of(model, tolerance={"rmse": 1})
    assert mlqmc_cli.run(study, progress=False).summary()["warnings"] == []


@pytest.mark.parametrize("once", [{"coarsest": 4, "finest": 4}, {"coarsest": 1}, {"step": 2}])
@pytest.mark.parametrize("comes_first", [False, True])
def test_levels_that_were_set_once_do_not_stick(once, comes_first):
    def run(path, **levels):
        study = velocity_alone(levels=levels, output={"path": path})
        return mlqmc_cli.run(study, progress=False).summary()

    alone = run("alone.h5")
    if not comes_first:
        run("shared.h5")
    run("shared.h5", **once)
    again = run("shared.h5")
    assert again["estimator"]["dropped_levels"] == []
    if not (comes_first and "step" in once):  # a run with no other samples goes on with those
        assert (counts(again), again["total_cost"]) == (counts(alone), alone["total_cost"])
        assert again["worst"]["estimate"] == pytest.approx(alone["worst"]["estimate"], rel=1e-9)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("failures", "code", "words"),
    [
        (None, 0, "3 samples in earlier.csv failed and were left out"),
        ({"policy": "skip", "max_fraction": 0.1}, 0, "were left out"),
        ({"policy": "skip", "max_fraction": 0.05}, 1, "3 of 40 samples failed, more than"),
        ({"policy": "stop"}, 1, 'failures.policy is "stop"'),
    ],
)
def test_import_follows_the_failure_policy(failures, code, words):
    rows = [f"{n},0,{'NaN' if n < 3 else 1 + n / 1000}" for n in range(40)]
    Path("earlier.csv").write_text("\n".join(["sample,level,q", *rows]))
    tables = {"failures": failures} if failures else {}
    model = {"cost": [1], "outputs": {"q": {}}}
    write_study(model=model, levels={"finest": 0}, tolerance={"rmse": 0.1}, **tables)
    assert words in mlqmc("import", "study.toml", "earlier.csv", expect=code).stderr
    assert Path("runs/study-imported.h5").exists() == (code == 0)


def program(result):
    """A study whose program logs each run, and prints this awk expression of `level` and `u`."""
    script = f"echo >> {Path.cwd()}/log; awk -v level=$1 -v u=$2 'BEGIN {{print {result}}}'"
    Path("solve.sh").write_text(script)
    command = ["sh", "solve.sh", "{level}", "{u}"]
    model = {"command": command, "inputs": INPUTS, "cost": COST, "repeatable": False}
    return {"model": model, "tolerance": {"rmse": 0.02}}


@pytest.mark.parametrize(("estimator", "finer_runs"), [("auto", [3, 3]), ("sampling", [8, 4])])
def test_a_program_that_ignores_the_level_is_noticed_in_its_first_runs(estimator, finer_runs):
    study = program("u * u") | {"method": {"estimator": estimator}}
    for _ in range(2):
        summary = mlqmc_cli.run(study, progress=False).summary()
        assert "seems to ignore the level" in summary["warnings"][0]
        assert summary["outputs"]["q"]["estimate"] == pytest.approx(1.01, abs=0.02)
        assert summary["evaluations"][1:] == finer_runs
        assert sum(summary["evaluations"]) == Path("log").stat().st_size
    alone = study | {"levels": {"finest": 0}, "output": {"path": "alone.h5"}}
    needed = mlqmc_cli.run(alone, progress=False).summary()["evaluations"]
    assert sum(summary["evaluations"]) <= max(1.5 * sum(needed), sum(needed + finer_runs))


@pytest.mark.parametrize("result", ["u + (level > 1) * 0.5", "(u + 0.01 / 4 ^ level > 1)"])
def test_a_program_whose_first_levels_agree_for_another_reason_keeps_its_levels(result):
    study = program(result) | {"budget": {"cost": 2000}}
    summary = mlqmc_cli.run(study, progress=False).summary()
    assert len(summary["levels"]) >= 3
    assert not any("ignore the level" in each for each in summary["warnings"])
