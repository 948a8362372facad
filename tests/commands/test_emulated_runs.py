"""Every command that samples, on a run that the emulator answers. The solver logs its own calls."""

import csv
import math
import signal
from pathlib import Path

import pytest
from fixtures.runs import (
    assert_nothing_left_running,
    assert_same_result,
    evaluations,
    started,
    summary_of,
    wait_until,
)
from support import mlqmc, mlqmc_json, write_model, write_study

import mlqmc_cli
from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.commands.checking.check import CheckOptions, check_study
from mlqmc_cli.commands.checking.replay import Address, replay
from mlqmc_cli.commands.checking.verify import VerifyOptions, verify_study
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.exchanging import ask_tell
from mlqmc_cli.commands.planning.plan import plan_study
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("folder")
MODEL = {
    "inputs": {"a": {"distribution": "normal", "mean": 0, "std": 0.3}},
    "per_level": {"h": [0.4, 0.2, 0.1]},
    "cost": [1, 4, 16],
}
TRUTH = math.exp(0.3**2 / 2)
# HOLD makes the call with that number wait, and the others too slow to share a batch, which a kill
# would lose whole. FAIL_ABOVE makes large inputs fail.
SOLVER = """
echo "$1 $2" >> "$HOME_FOLDER/log"
[ "$(wc -l < "$HOME_FOLDER/log")" -ge "${HOLD:-9999}" ] && sleep 60
[ -n "$HOLD" ] && sleep 0.1
awk -v a="$1" -v h="$2" -v most="${FAIL_ABOVE:-99}" -v shift="${SHIFT:-0}" \
    'BEGIN { if (a > most) exit 1; printf "%.17g\\n", exp(a) * (1 + h * h) + shift }'
"""


@pytest.fixture(autouse=True)
def solver(folder, monkeypatch):
    Path("solve.sh").write_text(SOLVER)
    monkeypatch.setenv("HOME_FOLDER", str(folder))


def study(name="study", model=None, **tables):
    program = {"command": ["sh", "{folder}/solve.sh", "{a}", "{h}"]}
    tables.setdefault("resources", {"workers": 1})
    return write_study(f"{name}.toml", seed=1, model=MODEL | program | (model or {}), **tables)


def assert_emulated_and_right(summary, truth=TRUTH):
    (output,) = summary["outputs"].values()
    assert summary["estimator"]["name"] == "emulator"
    assert abs(output["estimate"] - truth) < 3 * output["error"] < 0.1


def assert_no_run_was_repeated(but=0):
    assert len(evaluations()) - len(set(evaluations())) <= but


def test_kills_workers_ranks_and_ask_and_tell_all_give_one_answer(monkeypatch):
    budget = {"budget": {"runs": 16}, "levels": {"finest": 1}}
    reference = summary_of(study("reference", **budget))
    assert_emulated_and_right(reference, 1.04 * TRUTH)
    assert 15 <= sum(reference["evaluations"]) == len(evaluations()) <= 16

    Path("log").unlink()
    for held in (4, 12):  # in the first batch, and in the second
        monkeypatch.setenv("HOLD", str(held))
        with started("run", study(**budget)) as process:
            wait_until(lambda held=held: len(evaluations()) >= held)
            process.send_signal(signal.SIGKILL)
            process.wait()
            assert_nothing_left_running()
    monkeypatch.delenv("HOLD")
    assert_same_result(mlqmc_json("run", study(**budget, resources={}), ranks=3), reference)
    assert_no_run_was_repeated(but=2)  # those that were killed

    write_study("offline.toml", seed=1, model=MODEL, **budget)
    while rows := ask("offline.toml"):
        tell("offline.toml", rows[::-1][: max(len(rows) // 2, 5)])
    assert_same_result(mlqmc_cli.load("runs/offline.h5").summary(), reference)


def ask(path):
    ask_tell.ask(load_study(path), Context(), Path("todo.csv"), 10**6)
    return list(csv.DictReader(Path("todo.csv").read_text().splitlines()))


def tell(path, rows, failed=()):
    lines = ["id,q"]
    for row in rows:
        value = math.exp(float(row["a"])) * (1 + float(row["h"]) ** 2)
        lines.append(f"{row['id']},{'failed' if row in failed else value}")
    Path("done.csv").write_text("\n".join(lines))
    return ask_tell.tell(load_study(path), Context(), [Path("done.csv")], None)


def test_a_batch_that_was_handed_out_outlasts_a_change_of_aim_and_a_failure_is_asked_for_again():
    first = ask(write_study(seed=1, model=MODEL, tolerance={"rmse": 0.01}))
    finest = [row for row in first if row["level"] == "2"]
    tell("study.toml", finest, failed=finest[-1:])
    rest = ask(write_study(seed=1, model=MODEL, tolerance={"rmse": 0.02}))
    assert {row["id"] for row in rest} == {row["id"] for row in first if row not in finest[:-1]}

    # A budget that the batch exceeds gets a smaller one, which still has the coarse levels.
    told = len(finest) - 1
    path = write_study(seed=1, model=MODEL, budget={"runs": len(first) - 1})
    while rows := ask(path):
        told += len(tell(path, rows).told.results)
    summary = mlqmc_cli.load("runs/study.h5").summary()
    assert sum(summary["evaluations"]) == told < len(first)
    assert summary["evaluations"][0] >= 4


def test_a_cap_on_runs_counts_every_call_however_it_changes(monkeypatch):
    def run(runs):
        return summary_of(study(budget={"runs": runs}, levels={"finest": 0}))

    first = run(10)
    for runs in (10, 8):
        assert_same_result(run(runs), first)
        assert len(evaluations()) == sum(first["evaluations"]) <= 10

    raised = run(14)
    assert_emulated_and_right(raised, 1.16 * TRUTH)
    assert raised["repeated_runs"] == 1
    assert 13 <= sum(raised["evaluations"]) + 1 == len(evaluations()) <= 14

    monkeypatch.setenv("SHIFT", "0.1")
    with pytest.raises(InputError, match="the model's results changed"):
        run(30)


@pytest.mark.parametrize("estimator", ["sampling", "plain", "blue"])
def test_sampling_keeps_to_a_cap_on_runs(estimator):
    write_model("def f(level, a, h): print(a, h, file=open('log', 'a')); return abs(a) + h * a * a")
    tables = {
        "model": MODEL | {"vectorized": False, "entry": "model.py:f"},
        "method": {"estimator": estimator},
    }
    for runs in (150, 400):
        path = write_study(
            budget={"runs": runs}, levels={"finest": 2}, resources={"workers": 1}, **tables
        )
        summary = summary_of(path)
        assert len(evaluations()) == sum(summary["evaluations"]) + summary.get("repeated_runs", 0)
        assert runs / 2 < len(evaluations()) <= runs


def test_a_run_keeps_its_method_until_the_study_names_another(costly_samples):
    def run(rmse, **method):
        return summary_of(study(tolerance={"rmse": rmse}, levels={"finest": 1}, method=method))

    assert run(0.05, estimator="sampling")["estimator"]["name"] != "emulator"
    assert run(0.04)["estimator"]["name"] != "emulator"
    assert_emulated_and_right(run(0.01, estimator="emulator"), 1.04 * TRUTH)
    assert_emulated_and_right(run(1e-4), 1.04 * TRUTH)
    before = len(evaluations())
    assert run(0.05, estimator="sampling")["estimator"]["name"] != "emulator"
    assert len(evaluations()) == before + 1  # the check that the model is the same


def test_a_run_that_handed_over_goes_on_sampling(costly_samples):
    write_model("def f(level, a, h): print(a, h, file=open('log', 'a')); return float(a > 0.1)")
    tables = {
        "model": MODEL | {"vectorized": False, "entry": "model.py:f", "max_level": 0},
        "resources": {"workers": 1},
    }
    for rmse in (0.05, 0.01, 0.02):
        path = write_study(tolerance={"rmse": rmse}, method={"estimator": "emulator"}, **tables)
        summary = summary_of(path)
        assert "handed over to sampling" in summary["estimator"]["words"]
        assert summary["outputs"]["q"]["estimate"] == pytest.approx(0.3694, abs=3 * rmse)
    assert_no_run_was_repeated(but=2)


def test_a_run_that_is_out_of_time_keeps_its_single_runs_and_goes_on_later(monkeypatch):
    summary_of(study(budget={"runs": 7}))  # which leaves one run on the finest level
    with monkeypatch.context() as patch:
        patch.setattr(
            "mlqmc_cli.sampling.budget.Budget.seconds",
            property(lambda _: 1e4 * (len(evaluations()) >= 11)),
        )
        cut = summary_of(study(tolerance={"rmse": 1e-6}, budget={"seconds": 1e3}))
    assert cut["status"] == "unconverged"
    assert [level["level"] for level in cut["levels"] if level["samples"]] == [0, 1, 2]
    assert_emulated_and_right(summary_of(study(budget={"runs": 24})))


def test_failed_runs_follow_the_policy_and_can_be_replayed(monkeypatch):
    monkeypatch.setenv("FAIL_ABOVE", "0.3")
    tables = {"budget": {"runs": 12}, "levels": {"finest": 0}}
    with pytest.raises(MlqmcError, match=r"mlqmc replay .* --design") as stop:
        summary_of(study(**tables))
    advice = str(stop.value).partition("Replay it alone with:")[2].split("\n")[1]
    failed = mlqmc(*advice.split()[1:], expect=1)
    assert "The sample failed" in failed.stderr
    assert float(evaluations()[-1].split()[0]) > 0.3

    skip = {"policy": "skip", "max_fraction": 0.3}
    summary = summary_of(study(failures=skip, **tables))
    assert any("failed and were left out" in each for each in summary["warnings"])
    assert sum(summary["evaluations"]) <= 12 and summary["levels"][0]["failures"]

    with pytest.raises(MlqmcError, match="failed"):
        summary_of(study("retry", failures={"policy": "retry"}, **tables))
    monkeypatch.delenv("FAIL_ABOVE")
    assert_emulated_and_right(summary_of("retry.toml"), 1.16 * TRUTH)


@pytest.mark.slow
def test_a_plan_a_check_and_a_verification_leave_runs_that_the_study_goes_on_from(costly_samples):
    loaded = load_study(study(tolerance={"rmse": 0.01}))
    plan = plan_study(loaded, Context()).summary()
    assert len(evaluations()) <= sum(plan["evaluations"]) < 60
    assert_emulated_and_right(summary := summary_of("study.toml"))
    assert len(evaluations()) == sum(summary["evaluations"]) + 1

    again = replay(Path("runs/study.h5"), Address(1, 0, 0), None, False)
    assert f"{again['inputs']['a']} 0.2" in evaluations()[:-1]

    checked = check_study(loaded, Context(), CheckOptions(samples=8, factors=(2,)))
    assert [level["level"] for level in checked["levels"]] == [0, 1, 2]
    assert checked["runs"][0]["status"] == "converged"
    verified = verify_study(loaded, Context(), VerifyOptions(2, {None: TRUTH}))
    assert verified["runs"] == 2
    assert_same_result(summary_of("study.toml"), summary)


def test_pools_keep_to_the_cap_and_give_the_same_kind_of_answer():
    pools = [{"name": name, "workers": 1} for name in ("one", "other")]
    summary = summary_of(study(budget={"runs": 22}, resources={"pools": pools}))
    assert_emulated_and_right(summary)
    assert len(evaluations()) == sum(summary["evaluations"]) + summary["repeated_runs"] <= 22
    by_level = zip(*(pool["samples"] for pool in summary["pools"]), strict=True)
    assert list(map(sum, by_level)) == summary["evaluations"]


def test_ranks_share_a_run_of_the_emulator():
    write_model("""
        def f(level, a, h, comm):
            return comm.allreduce(np.exp(a) * (1 + h * h) / comm.size) * (comm.size == level + 1)
    """)
    model, resources = MODEL | {"entry": "model.py:f"}, {"cores_per_sample": [1, 2]}
    write_study(model=model, resources=resources, levels={"finest": 1}, budget={"runs": 12})
    assert_emulated_and_right(mlqmc_json("run", "study.toml", ranks=3), 1.04 * TRUTH)


def test_a_program_that_ignores_its_level_is_noticed_in_the_first_batch():
    model = {"command": ["sh", "{folder}/solve.sh", "{a}", "0", "{h}"]}
    for rmse in (0.01, 1e-4):
        summary = summary_of(study(model=model, tolerance={"rmse": rmse}))
        assert_emulated_and_right(summary)
        assert "seems to ignore the level" in " ".join(summary["warnings"])
        assert sum(summary["evaluations"][1:]) <= 6
