"""Results that come from elsewhere: ask, tell and import."""

import csv
import math
import random
from pathlib import Path

import numpy as np
import pytest
from fixtures.runs import assert_same_result, fixed, summary_of
from support import mlqmc, mlqmc_json, write_model, write_study

import mlqmc_cli
from mlqmc_cli import InputError
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.exchanging import ask_tell
from mlqmc_cli.commands.exchanging.importing import import_runs
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("folder")
MODEL = {
    "inputs": {"E": {"distribution": "lognormal", "mean": 2, "cov": 0.3}},
    "per_level": {"h": {"start": 0.5, "factor": 0.5}},
    "outputs": {"tip": {"unit": "mm"}},
    "cost": [4**level for level in range(9)],
}
SOURCE = "def f(level, E, h): return {'tip': (1 + h * h * abs(E - 2)) / E}"


def solved(row):
    modulus, h = float(row["E"]), float(row["h"])
    return row | {"tip": (1 + h * h * abs(modulus - 2)) / modulus}


def ask(path="todo.csv"):
    found = ask_tell.ask(load_study("study.toml"), Context(), Path(path), 10**6)
    rows = list(csv.DictReader(Path(path).read_text().splitlines()))
    assert len(rows) == sum(found.needed.values())
    return rows


def save(rows, path="done.csv"):
    with Path(path).open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return Path(path)


def tell(rows):
    return ask_tell.tell(load_study("study.toml"), Context(), [save(rows)], None)


def test_results_in_any_order_in_parts_and_twice_give_the_direct_runs_answer():
    tables = {"seed": 1, "tolerance": {"rmse": 4e-4}, "method": {"estimator": "sampling"}}
    rng, asked = random.Random(1), []
    write_study(model=MODEL, **tables)
    while rows := ask():
        rng.shuffle(rows)
        part = [solved(row) for row in rows[: max(len(rows) * 3 // 4, 8)]]
        asked += [row["id"] for row in part]
        # An extreme input, whose id has a long stream, would not be asked for again.
        lost = len(part[0]["id"]) < 20
        first = part[0] | {"tip": "failed"} if lost else part[0]
        assert len(tell([*part[1:], first]).told.results) == len(part) - lost
        assert tell(part).told.repeated == len(part) - lost
    assert len(asked) == len(set(asked))
    write_model(SOURCE)
    direct = summary_of(write_study("direct.toml", model=MODEL | {"entry": "model.py:f"}, **tables))
    assert direct["status"] == "converged"
    assert_same_result(mlqmc_cli.load("runs/study.h5").summary(), direct)


def test_a_failure_is_asked_for_again_or_skipped_as_the_policy_says():
    write_study(seed=1, model=MODEL, **fixed(4, 2))
    *sound, last = map(solved, ask())
    tell([*sound, last | {"tip": "NaN"}])
    assert [row["id"] for row in ask()] == [last["id"]]
    write_study(
        seed=1, model=MODEL, failures={"policy": "skip", "max_fraction": 0.1}, **fixed(4, 2)
    )
    summary = tell([last | {"tip": "", "status": "failed"}]).result.summary()
    assert summary["status"] == "complete" and summary["levels"][1]["failures"] == 1
    assert tell([last]).told.repeated == 1


def test_a_table_that_cannot_be_right_stores_nothing_and_results_are_never_overwritten():
    write_study(seed=1, model=MODEL, **fixed(2))
    first, second, third, *_ = map(solved, ask())
    tell([first])
    for wrong, says in (
        (first | {"tip": 9}, "line 3: .* was told before"),
        (third | {"id": third["id"].replace("_2_", "_3_")}, "never asked for"),
        (third | {"E": 99}, "sorted without the others"),
        (third | {"tip": "1.2.3"}, "not a number"),
    ):
        with pytest.raises(InputError, match=says):
            tell([second, wrong])
    assert len(ask()) == 15
    content = save([second], "todo.csv").read_bytes()
    with pytest.raises(InputError, match="not overwritten"):
        ask()
    assert Path("todo.csv").read_bytes() == content
    write_study(seed=2, model=MODEL, output={"path": "other.h5"}, **fixed(2))
    ask("other.csv")
    with pytest.raises(InputError, match="never asked for"):
        tell([second])


def test_the_commands_need_neither_the_solver_nor_declared_outputs():
    model = {"command": ["licensed-solver", "{x}", "{level}"], "dimension": 2}
    write_study(seed=1, model=model, **fixed(2))
    rows = list(csv.DictReader(mlqmc("ask", "study.toml").stdout.splitlines()))
    save([{"id": row["id"], "u[0]": row["x[0]"], "u[1]": 3} for row in rows])
    summary = mlqmc_json("tell", "study.toml", "done.csv")
    mean = np.mean([float(row["x[0]"]) for row in rows])
    assert summary["outputs"]["u"]["estimate"] == pytest.approx([mean, 3])


def earlier_runs(counts, seed=1):
    """Sample `n` of a level is run on that level and the one below."""
    rng, rows = np.random.default_rng(seed), []
    for finest, count in enumerate(counts):
        for number, z in enumerate(rng.normal(size=count)):
            for level in range(max(finest - 1, 0), finest + 1):
                tip = z + 0.25**level * (1 + 0.1 * z)
                rows.append({"sample": f"{finest}-{number}", "level": level, "tip": tip})
    return rows


def imported(rows, **tables):
    path = write_study(model={"cost": [1, 4, 16, 64]}, **tables)
    result, more = import_runs(load_study(path), Context(), save(rows), None)
    return result.summary(), more


def test_imported_runs_give_the_telescoping_sum_and_the_samples_still_needed():
    rows, tables = (
        earlier_runs([400, 40, 20]),
        {"tolerance": {"rmse": 0.02}, "levels": {"finest": 2}},
    )
    summary, more = imported(rows, **tables)
    tips = np.array([row["tip"] for row in rows])
    terms = [tips[:400], np.diff(tips[400:480])[::2], np.diff(tips[480:])[::2]]
    found = summary["outputs"]["tip"]
    assert summary["status"] == "unconverged"
    assert found["estimate"] == pytest.approx(sum(map(np.mean, terms)))
    assert found["std_error"] == pytest.approx(
        math.sqrt(sum(each.var(ddof=1) / len(each) for each in terms)), rel=0.05
    )
    variances, costs = np.array([1.1, 0.075, 0.01875]) ** 2, np.array([1, 5, 20])
    optimal = np.sqrt(variances / costs)[0] * np.sqrt(variances * costs).sum() / 0.02**2
    assert 0.7 * optimal < 400 + more[0] < 1.5 * optimal
    counts = [round(1.2 * (n + more.get(level, 0))) for level, n in enumerate([400, 40, 20])]
    assert imported(earlier_runs(counts), **tables)[0]["status"] == "converged"
    assert "An imported run" in mlqmc("report", "export", "--what", "inputs", expect=2).stderr


def test_an_imported_sample_serves_one_group_and_a_doubtful_table_is_refused():
    tolerance = {"tolerance": {"rmse": 1}, "levels": {"finest": 2}}
    nested = [{"sample": n, "level": lv, "q": n + lv} for n in range(9) for lv in range(3)]
    summary, _ = imported([*nested, {"sample": "bad", "level": 0, "q": "failed"}], **tolerance)
    assert [level["samples"] for level in summary["levels"]] == [3, 3, 3]
    assert "1 sample in done.csv failed" in " ".join(summary["warnings"])
    with pytest.raises(InputError, match="line 29: sample 0 has level 0 in line 2 too"):
        imported(nested + nested[:1], **tolerance)
    with pytest.raises(InputError, match="0 samples can be used with results on level 1 and 0"):
        imported([row | {"sample": n} for n, row in enumerate(nested)], **tolerance)


def test_an_imported_table_is_compared_with_the_studys_levels_and_inputs():
    def run(sizes, mean):
        draws = np.random.default_rng(0).normal(mean, 1, 200).round(1)
        rows = [
            {"sample": n, "level": level, "h": sizes[level], "E": E, "q": E + level}
            for n, E in enumerate(draws)
            for level in range(2)
        ]
        inputs = {"E": {"distribution": "normal", "mean": 10, "std": 1}}
        model = {"inputs": inputs, "cost": [1, 2], "per_level": {"h": [2 / 3, 1 / 3]}}
        write_study(model=model, tolerance={"rmse": 1})
        return import_runs(load_study("study.toml"), Context(), save(rows), None)[0].summary()

    assert "do not follow" not in " ".join(run([0.67, 0.33], 10)["warnings"])
    assert "values of E in done.csv do not follow" in " ".join(run([0.67, 0.33], 12)["warnings"])
    with pytest.raises(InputError, match=r"line 2 has h = 0\.33 on level 0"):
        run([0.33, 0.67], 10)


def test_a_unit_that_contradicts_the_study_or_an_earlier_table_is_refused():
    write_study(seed=1, model=MODEL | {"outputs": {"tip": {}}}, **fixed(2))
    first, second, *_ = (row["id"] for row in ask())
    tell([{"id": first, "tip [mm]": 1}])
    with pytest.raises(InputError, match="is in m, but an earlier table has it in mm"):
        tell([{"id": second, "tip (m)": 1}])
    write_study(seed=1, model=MODEL, tolerance={"rmse": 1})
    rows = [{"sample": "", "level": "", "tip": "[m]"}, {"sample": 1, "level": 0, "tip": 1}]
    with pytest.raises(InputError, match="is in m, but the study has it in mm"):
        import_runs(load_study("study.toml"), Context(), save(rows), None)
