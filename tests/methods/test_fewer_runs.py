"""Skipped and weighted levels, a short warm-up on the dearest level, and extreme inputs."""

import csv
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import assert_same_result
from support import (
    estimate_from_file,
    mlqmc,
    mlqmc_json,
    solver,
    steps,
    write_model,
    write_study,
)

from mlqmc_cli.statistics.bias import estimate_bias
from validation import solvers

RUN = "runs/study.h5"


def levels_of(summary):
    return [level["level"] for level in summary["levels"]]


def repeated():
    """The summary of the study that `report export --fixed` writes for the run."""
    mlqmc("report", "export", RUN, "-o", "again.toml", "--fixed")
    return mlqmc_json("run", "again.toml", "-o", "again.h5", expect=None)


# Skipped levels


def test_slight_refinement_is_skipped_and_right():
    for step in steps(solver("Slight"), range(3)):
        assert step.decision.status == "converged"
        assert abs(step.assessment.estimate[0] - solvers.Slight.exact) < 6e-3
        assert list(step.statistics.points)[:3] == [0, 4, 8]
        assert step.assessment.rates.alpha == pytest.approx(np.log2(1.1), abs=0.05)


def test_a_gentle_decay_is_not_called_flat_on_a_handful_of_samples():
    study = solver("Gentle") | {"tolerance": {"absolute": 0.01}}
    for step in steps(study, (2243975725041, 2243975725095, 2243975725142)):
        assert step.decision.status == "converged"
        assert abs(step.assessment.estimate[0] - solvers.Gentle.exact) < 0.01


@pytest.mark.slow
def test_skipped_levels_are_stored_reported_and_repeated(folder):
    summary = mlqmc_json("run", write_study(**solver("Slight")))
    assert summary["estimator"]["step"] == 4 and "spans up to 4" in summary["estimator"]["words"]
    assert summary["evaluations"][1:4] == [0, 0, 0]
    output = summary["outputs"]["q"]
    assert estimate_from_file(RUN) == pytest.approx(output["plain_estimate"], rel=1e-12)
    std = np.sqrt(solvers.Slight.exact**4 * (1 + 0.05**2) - solvers.Slight.exact**2)
    assert mlqmc_json("report", "stats")["outputs"]["q"]["std"] == pytest.approx(std, rel=0.05)
    mlqmc("report", "html")
    with h5py.File(RUN) as file:
        stored = [file[f"levels/8/q/{side}"][0, 1] for side in ("fine", "coarse")]
    replayed = mlqmc("replay", RUN, "--level", 8, "--replication", 1, "--index", 0)
    assert all(str(value)[:7] in replayed.stdout for value in stored)
    assert repeated()["outputs"]["q"]["estimate"] == pytest.approx(output["estimate"], rel=1e-6)


def test_check_judges_the_levels_that_a_run_would_use(folder):
    report = mlqmc_json("check", write_study(**solver("Slight", 0.01)), "--samples", 64)
    assert levels_of(report) == [0, 4, 8, 12, 16] and not report["findings"]


@pytest.mark.slow
def test_a_run_that_continues_keeps_its_step(folder):
    first = mlqmc_json("run", write_study(**solver("Slight", 0.05, levels={"step": 2})))
    second = mlqmc_json("run", write_study(**solver("Slight", 0.03)))
    assert levels_of(first)[:3] == levels_of(second)[:3] == [0, 2, 4]


@pytest.mark.parametrize("levels", [6, 25])
def test_listed_mesh_sizes_are_skipped_or_warned_of(folder, levels):
    write_model("def f(level, x, cells): return np.exp(x[:, 0]) * (1 - 4 / cells**2)")
    sizes = {"cells": [10 * 1.1**level for level in range(levels)]}
    model = {"entry": "model.py:f", "dimension": 1, "per_level": sizes}
    summary = mlqmc_json(
        "run", write_study(seed=1, model=model, tolerance={"rmse": 0.02}), expect=None
    )
    assert levels_of(summary)[1] == (4 if levels == 25 else 1)
    assert any("differ so little" in each for each in summary["warnings"]) == (levels == 6)


def test_a_last_level_between_steps_is_pointed_out(folder):
    write_model("def f(level, x, h): return np.exp(x[:, 0]) * (1 - 0.2 * h * h)")
    model = {"entry": "model.py:f", "dimension": 1, "cost": [1.5**level for level in range(12)]}
    model["per_level"] = {"h": [1.15**-level for level in range(12)]}
    write_study(seed=1, model=model, tolerance={"rmse": 1e-6})
    summary = mlqmc_json("run", "study.toml", expect=3)
    assert levels_of(summary)[-1] == 10 and "Set levels.coarsest = 1," in summary["reason"]
    summary = mlqmc_json("run", "study.toml", "--set", "levels.coarsest=1", expect=3)
    assert levels_of(summary)[-1] == 11 and "max_level is reached" in summary["reason"]


@pytest.mark.parametrize("given", [{}, {"step": 2}])
def test_a_table_of_skipped_levels_is_imported(folder, given):
    rng, rows, means = np.random.default_rng(1), ["sample,level,q,seconds"], []
    for level in (0, 2, 4, 6):
        members = np.array([level, level - 2][: 1 + bool(level)])
        values = rng.lognormal(0, 0.1, (50, 1)) * (1 - 0.2 / 2**members)
        means.append((values @ [1, -1][: len(members)]).mean())
        for k, row in enumerate(values):
            rows += [f"{level}-{k},{lv},{q},{2**lv}" for lv, q in zip(members, row, strict=True)]
    # A stray level is no part of a ladder whose step the study gives.
    Path("runs.csv").write_text("\n".join(rows + ["stray,3,1,8"] * bool(given)))
    write_study(model={"outputs": {"q": {}}}, levels=given, tolerance={"rmse": 1e-3})
    summary = mlqmc_json("import", "study.toml", "runs.csv", expect=3)
    assert levels_of(summary) == [0, 2, 4, 6]
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(sum(means), rel=1e-12)
    assert summary["needed"]["0"] > 1000 and all(int(lv) % 2 == 0 for lv in summary["needed"])


def test_a_long_ladder_to_a_given_level_ends_on_it():
    (step,) = steps(solver("Gentle", 4e-4, levels={"finest": 13}), [1])
    assert list(step.statistics.points) == [0, 1, 3, 5, 7, 9, 11, 13]
    exact = solvers.normal_mean(lambda x: solvers.Gentle().evaluate(13, x), 4, 8)
    assert abs(step.assessment.estimate[0] - exact) < 8e-4


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        ({"method": {"allocation": "formula"}}, "uses every level"),
        ({"derived": {"p": {"statistic": "exceedance", "threshold": 1}}}, "use every level"),
        ({"model": {"entry": "asian-option"}}, "only neighbouring levels"),
    ],
)
def test_a_step_that_cannot_be_kept_is_refused(folder, tables, reason):
    done = mlqmc("run", write_study(**solver("Slight", levels={"step": 2}, **tables)), expect=2)
    assert "levels.step" in done.stderr and reason in done.stderr


# Weights

PROPORTIONAL = """
    class Model:
        def cost(self, level):
            return 4.0**level

        def sample(self, level, count, rng):
            y = np.exp(0.3 * rng.standard_normal(count))
            noise = 0.002 * rng.standard_normal(count) / 2**level
            return (1 - 0.4 / 2**level) * y + noise, (1 - 0.8 / 2**level) * y
"""


@pytest.mark.slow
def test_weights_take_out_an_error_that_is_proportional_to_the_output(folder):
    write_model(PROPORTIONAL)
    study = {"model": {"entry": "model.py:Model"}, "tolerance": {"rmse": 0.004}}
    study["levels"] = {"finest": 3, "coarsest": 0}
    weighted = steps(study, range(40))
    plain = steps(study | {"method": {"estimator": "plain"}}, range(3))
    misses = np.array([s.assessment.estimate[0] - 0.95 * np.exp(0.045) for s in weighted])
    claimed = np.mean([s.assessment.error[0] for s in weighted])
    assert 0.6 * claimed < np.sqrt(np.mean(misses**2)) < 1.2 * claimed
    cost, plain_cost = (np.median([s.statistics.spent for s in runs]) for runs in (weighted, plain))
    assert cost < plain_cost / 2
    used = mlqmc_json("run", write_study(**study))["estimator"]
    assert used["weights"] == pytest.approx(0.95 / np.array([0.6, 0.8, 0.9, 0.95]), rel=0.01)
    assert f"the weights {used['weights'][0]:.3g}," in used["words"]


# The dearest level


@pytest.mark.slow
def test_a_predicted_level_takes_four_samples_and_can_grow(folder):
    summary = mlqmc_json("run", write_study(**solver("Bracket", levels={"finest": 4})))
    last, output = summary["levels"][-1], summary["outputs"]["q"]
    assert (last["points"], last["replications"], last["samples"]) == (1, 4, 4)
    assert summary["evaluations"][4] == 4
    exact = solvers.normal_mean(lambda x: solvers.Bracket().evaluate(4, x), 4, 8)
    assert abs(output["estimate"] - exact) < 2 * output["error"]
    assert estimate_from_file(RUN) == pytest.approx(output["plain_estimate"], rel=1e-12)
    with h5py.File(RUN) as file:
        first = file["levels/4/q/fine"][()]
    mlqmc("report", "export", "-o", "all.npz")
    assert first.shape == np.load("all.npz")["level4.q.fine.npy"].shape == (1, 4)
    assert mlqmc_json("report", "stats")["outputs"]["q"]["std"] == pytest.approx(0.2, rel=0.05)
    assert repeated()["outputs"]["q"]["estimate"] == pytest.approx(output["estimate"], rel=1e-12)
    assert tomllib.loads(Path("again.toml").read_text())["method"]["points"][-1] == 0.5

    looser = mlqmc_json("run", "study.toml", "--set", "tolerance.rmse=1e-3")
    assert looser["evaluations"] == summary["evaluations"]
    write_study(
        "spent.toml", **solver("Bracket", levels={"finest": 4}, tolerance={}, budget={"cost": 1e4})
    )
    assert mlqmc_json("run", "spent.toml", "-o", RUN)["evaluations"] == summary["evaluations"]
    tighter = mlqmc_json("run", "study.toml", "--set", "tolerance.rmse=4e-6")
    assert tighter["levels"][-1]["replications"] == 8
    with h5py.File(RUN) as file:
        assert (file["levels/4/q/fine"][:1, :4] == first).all()


def test_only_the_dearest_level_stays_at_four_samples(folder):
    mlqmc("run", write_study(**solver("Bracket", levels={"finest": 4})))
    summary = mlqmc_json("run", "study.toml", "--set", "levels.finest=5")
    assert [level["samples"] for level in summary["levels"][-2:]] == [8, 4]


def test_a_level_that_is_not_predicted_takes_its_whole_warm_up():
    (step,) = steps(solver("Remeshed", 0.01, levels={"finest": 4}), [1])
    assert step.statistics.levels[-1].samples == 8


# Extreme inputs


def test_a_jump_is_found_without_being_asked_for():
    runs = steps(solver("Snap"), range(3))
    assert max(abs(s.assessment.estimate[0] - solvers.Snap.exact) for s in runs) < 0.01


@pytest.mark.slow
def test_extreme_inputs_are_the_furthest_of_many_and_are_charged(folder):
    study = solver("Bracket", 0.002, output={"inputs": True})
    summary = mlqmc_json("run", write_study(**study))
    with h5py.File(RUN) as file:
        (group,) = (each for each in file["spare"].values() if each.attrs.get("design"))
        squares, members = (group["inputs"][()] ** 2).sum(axis=1), group.attrs["members"]
    # Of 4,096 values of chi-squared with four degrees of freedom, 32 lie above 13.8.
    assert len(squares) == summary["blind_spot"]["extreme_inputs"] == 32
    assert squares.min() == pytest.approx(13.8, abs=1.2)
    ordinary = sum(level["samples"] * level["cost"] for level in summary["levels"])
    assert summary["total_cost"] == ordinary + 32 * (8.0**members).sum()
    assert_same_result(mlqmc_json("run", "study.toml", "-j", 2, "--fresh"), summary)


@pytest.mark.thinned(2)
@pytest.mark.parametrize("failure", ["raise ValueError('no convergence')", "os._exit(3)"])
def test_a_failure_at_an_extreme_input_is_a_warning(folder, failure):
    write_model(f"""
        import os

        def evaluate(level, x):
            if (np.abs(x - 0.5) > 0.4997).any():
                {failure}
            return np.exp(x[:, 0]) * (1 - 0.1 / 4**level)
    """)
    costs = [4**level for level in range(9)]
    write_study(
        seed=1,
        model={"entry": "model.py:evaluate", "dimension": 1, "cost": costs},
        tolerance={"rmse": 1e-3},
    )
    summary = mlqmc_json("run", "study.toml", "-j", 2)
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(np.e - 1, abs=2e-3)
    (warning,) = summary["warnings"]
    assert "of 32 extreme inputs" in warning
    listed = mlqmc("report", "failures").stdout
    assert "skipped" in listed and "extreme inputs" in listed
    *_, command = listed.strip().splitlines()
    assert mlqmc(*command.split()[1:], expect=None).returncode != 0
    mlqmc(*command.split()[1:-2])  # the ordinary sample with the same address is sound


@pytest.mark.slow
def test_unfinished_extreme_inputs_are_finished_for_another_tolerance(folder):
    def ask():
        mlqmc("ask", "study.toml", "-o", "todo.csv")
        return list(csv.DictReader(Path("todo.csv").read_text().splitlines()))

    def tell(rows):
        values = (np.exp(float(row["x"])) * (1 - 0.1 / 4 ** int(row["level"])) for row in rows)
        lines = (f"{row['id']},{value}\n" for row, value in zip(rows, values, strict=True))
        Path("done.csv").write_text("id,q\n" + "".join(lines))
        Path("todo.csv").unlink()
        return mlqmc("tell", "study.toml", "done.csv")

    def is_extreme(row):
        return len(row["id"].partition("_")[0]) > 9

    model = {"inputs": {"x": {"distribution": "uniform", "low": 0, "high": 1}}}
    model |= {"outputs": {"q": {}}, "cost": [4**level for level in range(9)]}
    method = {"estimator": "sampling"}
    write_study(seed=1, model=model, method=method, tolerance={"rmse": 1e-3})
    while not any(map(is_extreme, rows := ask())):
        tell(rows)
    extreme = list(filter(is_extreme, rows))
    tell([row for row in rows if row not in extreme[len(extreme) // 2 :]])
    write_study(seed=1, model=model, method=method, tolerance={"rmse": 0.9e-3})
    while not any(map(is_extreme, rows := ask())):
        assert rows
        tell(rows)
    assert list(filter(is_extreme, rows)) == extreme[len(extreme) // 2 :]
    Path("done.csv").write_text(f"id,q\n{extreme[-1]['id']},failed\n")
    assert "1 failed, left out" in mlqmc("tell", "study.toml", "done.csv").stdout


@pytest.mark.slow
def test_extreme_inputs_on_levels_out_of_use_are_not_credited(folder):
    first = mlqmc_json("run", write_study(**solver("Bracket", 0.002)))
    later = mlqmc_json("run", write_study(**solver("Bracket", 0.05, levels={"coarsest": 3})))
    assert first["blind_spot"]["extreme_inputs"] == 32
    assert "up to level 2" in first["estimator"]["words"]
    assert "up to level 2" not in later["estimator"]["words"]


BLOWS_UP = """
    def evaluate(level, x, value, beyond):
        smooth = np.exp(0.1 * x[:, 0] - 0.15 * x[:, 1]) * (1 - 0.1 / 4**level)
        return np.where((level == 0) & (x[:, 0] > beyond), value, smooth)
"""


def blowing_up(**parameters):
    write_model(BLOWS_UP)
    model = {"entry": "model.py:evaluate", "dimension": 2, "inputs": "normal"}
    model |= {"cost": [8**level for level in range(9)], "parameters": parameters}
    return write_study(seed=1, model=model, tolerance={"rmse": 3e-4})


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("value", "beyond"), [(1e30, 3.3), (1e200, 3.3), (1e3, 1.5), (1e30, 1.5)])
def test_a_level_that_blows_up_is_dropped_however_far(folder, value, beyond):
    summary = mlqmc_json("run", blowing_up(value=value, beyond=beyond))
    assert levels_of(summary)[0] > 0 and summary["total_cost"] < 3e5
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(np.exp(0.01625), abs=6e-4)


def test_values_whose_squares_overflow_are_named(folder):
    done = mlqmc("run", blowing_up(value=1e200, beyond=1.5), expect=1)
    assert "on level 0 are so large" in done.stdout + done.stderr
    assert "RuntimeWarning" not in done.stderr
    mlqmc("run", "study.toml", "--set", "levels.coarsest=1")


def test_huge_values_of_an_output_without_a_tolerance_do_no_harm(folder):
    write_model("""
        def f(level, x):
            life = np.where(x[:, 0] > 0.9, 1e300, 1 + x[:, 0])
            return {"a": np.exp(x[:, 0]) * (1 - 0.1 / 4**level), "life": life}
    """)
    model = {"entry": "model.py:f", "dimension": 1, "cost": [4**level for level in range(7)]}
    summary = mlqmc_json("run", write_study(seed=1, model=model, tolerance={"rmse": {"a": 1e-3}}))
    assert summary["outputs"]["a"]["estimate"] == pytest.approx(np.e - 1, abs=2e-3)


# Bounds


def test_a_bound_sets_aside_only_what_its_confidence_allows():
    means = np.array([[-3.7e-3], [-9.3e-4], [-1.5e-4], [-3.2e-5]])
    noise = np.array([[5e-4], [3e-5], [1.6e-5], [2.1e-5]])
    whole, strict, loose = (
        estimate_bias(means, noise, set_aside=share).rms.item() for share in (0, 1e-7, 0.025)
    )
    assert strict == pytest.approx(whole, rel=0.02) and loose < 0.7 * whole
