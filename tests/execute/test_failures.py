"""A sample that fails is found, stored and replayable, and the policy decides what follows."""

import json
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import (
    assert_nothing_left_running,
    assert_same_result,
    fixed,
    summary_of,
    toy_study,
    undisturbed,
)
from fixtures.toy import BAD_ABOVE, value
from support import mlqmc, mlqmc_json, write_model, write_study

import mlqmc_cli
from mlqmc_cli import MlqmcError

pytestmark = pytest.mark.usefixtures("folder")
RUN = "runs/study.h5"
TABLES = {"sampler": {"kind": "iid"}, **fixed(300)}
SKIP = {"policy": "skip", "max_fraction": 0.05}
SAYS = {
    "exception": "ZeroDivisionError: the mesh is tangled",
    "exit": "sys.exit(3)",
    "nan": "NaN for q",
    "infinity": "infinity for q",
    "shape": "has shape (0,)",
    "crash": "Segmentation fault",
    "timeout": "longer than the timeout",
}


def failures():
    with h5py.File(RUN) as file:
        return json.loads(file["failures"][()])


def inputs():
    """Of the study's samples, and the indices of those that the toy fails on."""
    undisturbed(output={"inputs": True, "path": "inputs.h5"}, **TABLES)
    with h5py.File("inputs.h5") as file:
        x = file["inputs/0"][:, 0]
    bad = np.flatnonzero(x[:, 0] > BAD_ABOVE)
    assert 1 <= len(bad) <= 5
    return x, bad


def assert_found(fault, message):
    x, bad = inputs()
    stopped = [failure for failure in failures() if failure["outcome"] == "stopped"]
    assert stopped
    for failure in stopped:
        assert failure["index"] in bad and failure["input"] == x[failure["index"]].tolist()
        assert SAYS[fault] in failure["message"]
    assert SAYS[fault] in message and f"--index {stopped[0]['index']}\n" in message
    assert mlqmc_cli.load(RUN).status == "failed"


@pytest.mark.parametrize("model", ["Toy", "OneAtATime"])
@pytest.mark.parametrize("fault", ["exception", "exit", "nan", "infinity"])
def test_the_default_stops_at_the_sample_and_keeps_the_rest(fault, model, monkeypatch):
    monkeypatch.setenv("TOY_FAULT", fault)
    with pytest.raises(MlqmcError) as raised:
        mlqmc_cli.run(study := toy_study(model=model, **TABLES))
    assert_found(fault, str(raised.value))
    assert mlqmc_cli.load(RUN).summary()["stored_samples"] >= failures()[0]["index"]
    monkeypatch.delenv("TOY_FAULT")
    assert_same_result(summary_of(study), undisturbed(**TABLES))


@pytest.mark.thinned(3)
@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.parametrize("fault", ["exception", "crash"])
def test_the_program_names_the_sample_and_how_to_replay_it(fault, ranks, monkeypatch):
    monkeypatch.setenv("TOY_FAULT", fault)
    message = mlqmc("run", toy_study(**TABLES), ranks=ranks, expect=1).stderr
    assert_found(fault, message)
    assert_nothing_left_running()
    if fault == "exception" and not ranks:
        assert 'toy.py", line' in message
        replay = shlex.split(next(line for line in message.splitlines() if "mlqmc replay" in line))
        assert SAYS[fault] in mlqmc(*replay[1:], expect=1).stderr
        monkeypatch.delenv("TOY_FAULT")
        sample = json.loads(mlqmc(*replay[1:]).stdout)
        assert sample["input"] == failures()[0]["input"]
        assert sample["fine"]["q"] == value(0, np.array([sample["input"]]))[0]


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_hanging_sample_is_ended_with_all_that_it_started(ranks, monkeypatch):
    monkeypatch.setenv("TOY_FAULT", "timeout")
    study = toy_study(model="OneAtATime", failures={"timeout": 1.5}, **TABLES)
    assert_found("timeout", mlqmc("run", study, ranks=ranks, expect=1).stderr)
    assert_nothing_left_running()


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("fault", "samples"),
    [("exception", True), ("nan", True), ("nan", False), ("shape", True), ("crash", True)],
)
def test_skipped_samples_are_counted_shown_and_left_out(fault, samples, monkeypatch):
    x, bad = inputs()
    monkeypatch.setenv("TOY_FAULT", fault)
    model = "OneAtATime" if fault == "crash" else "Toy"
    study = toy_study(model=model, failures=SKIP, output={"samples": samples}, **TABLES)
    for summary in summary_of(study), summary_of(study):
        assert summary["levels"][0]["failures"] == len(bad)
        assert any("failed and were left out" in w and "bias" in w for w in summary["warnings"])
        mean = value(0, np.delete(x, bad, axis=0)).mean()
        assert summary["outputs"]["q"]["estimate"] == pytest.approx(mean, rel=1e-13)
    assert sorted(failure["index"] for failure in failures()) == list(bad)
    assert all(SAYS[fault] in failure["message"] for failure in failures())
    if samples:
        with h5py.File(RUN) as file:
            assert list(np.flatnonzero(np.isnan(file["levels/0/q/fine"]))) == list(bad)


@pytest.mark.slow
def test_skipping_is_the_same_on_ranks(monkeypatch):
    monkeypatch.setenv("TOY_FAULT", "nan")
    tables = {"failures": SKIP, "tolerance": {"rmse": 1e-3}}
    on_ranks = mlqmc_json("run", toy_study(**tables), ranks=4, expect=3)
    alone = summary_of(toy_study("alone", **tables))
    assert_same_result(on_ranks, alone)
    assert "Level 0 fails in a region" in on_ranks["reason"] == alone["reason"]
    assert [lv["failures"] for lv in on_ranks["levels"]] == [
        lv["failures"] for lv in alone["levels"]
    ]
    assert alone["levels"][0]["failures"] > 0


def test_more_failures_than_the_stated_fraction_fail_the_run(monkeypatch):
    monkeypatch.setenv("TOY_FAULT", "nan")
    with pytest.raises(MlqmcError, match=r"more than failures.max_fraction = 0.001"):
        mlqmc_cli.run(toy_study(failures={**SKIP, "max_fraction": 0.001}, **TABLES))


@pytest.mark.parametrize("fault", ["exception", "crash"])
def test_a_passing_fault_is_retried_and_reported(fault, monkeypatch):
    monkeypatch.setenv("TOY_FAULT", fault)
    monkeypatch.setenv("TOY_ONCE", "yes")
    summary = summary_of(toy_study(model="OneAtATime", failures={"policy": "retry"}, **TABLES))
    assert_same_result(summary, undisturbed(**TABLES))
    assert [failure["outcome"] for failure in failures()] == ["retried"]
    assert any("retried" in warning for warning in summary["warnings"])


def test_retries_are_bounded(monkeypatch):
    monkeypatch.setenv("TOY_FAULT", "nan")
    monkeypatch.setenv("TOY_LOG", "log")
    with pytest.raises(MlqmcError):
        mlqmc_cli.run(toy_study(failures={"policy": "retry", "retries": 3}, **TABLES))
    assert Path("log").read_text().count(repr(failures()[0]["input"][0])) == 4


def test_outputs_that_change_between_levels_are_a_failure():
    write_model("def f(level, x): return x[:, : level + 1]")
    with pytest.raises(MlqmcError, match="same outputs on every level"):
        mlqmc_cli.run(write_study(model={"entry": "model.py:f", "dimension": 3}, **fixed(2, 2)))


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_model_that_overwrites_its_input_and_output_corrupts_nothing(vectorized):
    write_model("""
        buffer = np.empty(10**5)
        def f(level, x):
            y = buffer[: x[..., 0].size].reshape(x.shape[:-1])
            y[...] = x[..., 0] + level
            x[:] = -1
            return y
    """)
    model = {"entry": "model.py:f", "dimension": 2, "vectorized": vectorized}
    mlqmc_cli.run(write_study(model=model, output={"inputs": True}, **fixed(4, 4)))
    with h5py.File(RUN) as file:
        x = file["inputs/1"][..., 0]
        assert x.min() > 0
        np.testing.assert_array_equal(file["levels/1/q/coarse"], x)
        np.testing.assert_array_equal(file["levels/1/q/fine"], x + 1)
