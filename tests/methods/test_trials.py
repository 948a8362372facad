"""Trials at chosen points: listed values, points that failed, and spikes."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import mlqmc, mlqmc_json, solver, steps, write_model, write_study

from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.exchanging.ask_tell import ask, tell
from mlqmc_cli.core.designs import Design
from mlqmc_cli.core.groups import Group
from mlqmc_cli.points import PointSpec
from mlqmc_cli.points.designed import stream_of
from mlqmc_cli.points.inputs.named import NamedInputs
from mlqmc_cli.study.loading import load_study
from validation import solvers
from validation.awkward import BY_NAME

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
RARE = {"distribution": "choice", "values": [0, 1, 2], "weights": [500, 1, 499]}
SKIP = {"policy": "skip", "max_fraction": 0.3}
LADDER = """
    def model(level, a, k):
        return (1 + 0.1 * a) * (1 + 0.1 * 4.0**-level) + 200 * (k == 1)
"""


def trials(step, kind):
    return [group for group in step.statistics.trial_counts if group.serves == kind]


def listed_study(k=RARE, **tables):
    model = {
        "entry": "model.py:model",
        "inputs": {"a": NORMAL, "k": k},
        "cost": [1, 4, 16, 64, 256],
    }
    return {"seed": 1, "model": model, "tolerance": {"rmse": 0.02}} | tables


def awkward(case, model="Ladder", **tables):
    keys = {"entry": f"validation.awkward:{model}", "parameters": {"case": case}}
    study = {"model": keys | BY_NAME[case].model_keys(), "tolerance": {"rmse": 0.02}}
    return study | {"failures": SKIP} | tables


@pytest.mark.parametrize("correlations", [{}, {"a": {"k": 0.7}}, {"k": {"b": -0.9}}])
def test_a_table_gives_each_listed_value(correlations, tmp_path):
    inputs = NamedInputs({"a": NORMAL, "k": RARE, "b": NORMAL}, correlations, tmp_path)
    values = inputs.listed_values
    design = Design(7, table=tuple(value.scores for value in values))
    stream = stream_of(PointSpec(kind="iid", seed=1), Group.of(0).designed(design), 3)
    assert inputs.draw(stream, 0, 3)[:, 1].tolist() == [0, 1, 2]
    assert [value.chance for value in values] == pytest.approx([0.5, 0.001, 0.499])
    assert [value.is_among(stream.normal(1, 2).T) for value in values] == [False, True, False]


@pytest.mark.parametrize(
    ("k", "tables"),
    [
        (RARE, {"output": {"samples": False}}),
        (RARE, {"tolerance": {}, "budget": {"cost": 30_000}}),
        ({"distribution": "bernoulli", "p": 0.001}, {}),
        ({"distribution": "data", "values": [1, *np.linspace(2, 3, 999).tolist()]}, {}),
    ],
)
def test_no_way_of_listing_a_value_lets_a_run_miss_it(k, tables, folder):
    write_model(LADDER)
    study = {name: table for name, table in listed_study(k, **tables).items() if table}
    for step in steps(study, range(3)):
        found = step.assessment
        assert abs(found.estimate[0] - 1.2) < 3 * found.error[0] < 1


def test_a_harmless_listed_value_takes_one_sample_of_each_first_term(folder):
    write_model(LADDER.replace("200", "0"))
    (step,) = steps(listed_study(), [1])
    sizes = [group.design.size for group in trials(step, "listed values")]
    assert step.decision.status == "converged" and sizes and set(sizes) == {1}
    assert step.statistics.levels[0].samples < 1000


@pytest.mark.slow
def test_a_run_with_a_table_is_stored_and_continued(folder):
    write_model(LADDER)
    first = mlqmc_json("run", write_study(**listed_study(output={"path": "run.h5"})))
    with h5py.File("run.h5") as file:
        assert file.attrs["format_version"] == 3
    again = mlqmc_json("run", "study.toml", "--set", "tolerance.rmse=0.03")
    assert again["stored_samples"] == first["stored_samples"]
    assert again["outputs"]["q"]["estimate"] == pytest.approx(1.2, abs=0.06)
    mlqmc("report", "stats", "run.h5")


def test_a_coarse_level_that_fails_in_a_region_is_left_out():
    for step in steps(awkward("cheap model fails"), range(4)):
        assert step.decision.status == "converged" and step.statistics.levels[0].level > 0
        assert step.assessment.estimate == pytest.approx(BY_NAME["plain"].mean, abs=0.05)


def test_a_given_coarsest_level_that_fails_in_a_region_is_refused():
    (step,) = steps(awkward("cheap model fails", levels={"coarsest": 0}), [1])
    assert step.decision.status == "unconverged"
    assert "Level 0 fails in a region" in step.decision.reason
    assert "levels.coarsest" in step.decision.reason


def test_scattered_failures_take_no_trial():
    for step in steps(awkward("fails at random"), range(10)):
        assert step.decision.status == "converged" and not trials(step, "failed points")


def test_failures_on_every_level_take_one_trial_and_the_run_goes_on(folder):
    write_model("""
        def model(level, a, k):
            return np.where(a > 1.3, np.nan, a * (1 + 0.1 * 4.0**-level))
    """)
    (step,) = steps(listed_study(1, failures=SKIP), [1])
    assert step.decision.status == "converged" and step.statistics.levels[0].level == 0
    assert [group.design.size for group in trials(step, "failed points")] == [4]


@pytest.mark.slow
def test_several_unstable_levels_cost_little_more_than_starting_above_them():
    told = steps(solver("UnstableLevels", levels={"coarsest": 4}), range(4))
    for step in steps(solver("UnstableLevels"), range(8)):
        assert step.statistics.spent < 3 * np.median([each.statistics.spent for each in told])
        assert step.assessment.estimate[0] == pytest.approx(solvers.UnstableLevels.exact, abs=3e-3)


def test_a_forecast_that_runs_away_is_told_with_its_cause(folder):
    write_model("""
        def model(level, a, k):
            return (1 + 0.1 * a) * (1 + 0.1 * 4.0**-level) + 1e3 * (a > 2.7) * (level == 0)
    """)
    study = listed_study(1, levels={"coarsest": 0}, tolerance={"rmse": 1e-3}, budget={"cost": 1e5})
    shown = mlqmc("run", write_study(**study), expect=3).stderr
    assert "The forecast cost has grown" in shown and "levels.coarsest" in shown


def test_the_progress_says_why_a_run_goes_on_within_its_tolerance(folder):
    shown = mlqmc("run", write_study(**solver("Bracket", 0.002))).stderr
    assert "going on: looking for rare events" in shown and "forecast" not in shown


def test_a_trial_of_many_values_is_asked_for_and_told_in_parts(folder):
    k = {"distribution": "choice", "values": list(range(21)), "weights": [980, *[1] * 20]}
    model = {"inputs": {"a": NORMAL, "k": k}, "outputs": {"q": {}}, "cost": [1, 4, 16, 64, 256]}
    loaded = load_study({"name": "parts", "seed": 1, "model": model, "tolerance": {"rmse": 0.02}})
    table, told = Path("todo.csv"), set()
    while (exchange := ask(loaded, Context(), table, 13)).needed:
        rows = list(csv.DictReader(table.read_text(encoding="utf-8-sig").splitlines()))
        told |= {(int(row["level"]), int(row["k"])) for row in rows}
        values = ((1 + 0.1 * float(row["a"])) * (1 + 0.1 / 4 ** int(row["level"])) for row in rows)
        lines = (f"{row['id']},{value}" for row, value in zip(rows, values, strict=True))
        table.write_text("\n".join(["id,q", *lines]))
        tell(loaded, Context(), [table], None)
        table.unlink()
    assert exchange.result.summary()["outputs"]["q"]["estimate"] == pytest.approx(1, abs=0.04)
    assert told >= {(level, value) for level in (0, 1) for value in range(21)}
    mlqmc("report", "export", exchange.result.path, "-o", "all.csv")
