"""Run files that are foreign, damaged, old, or on a disk that fills up."""

import fcntl
import json
import os
import pickle
import resource
import shutil
import signal
import threading
import time
import tomllib
from collections import namedtuple
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import (
    FIXTURES,
    RECHECKED,
    assert_same_result,
    evaluations,
    fixed,
    summary_of,
    toy_study,
    undisturbed,
)
from support import ROOT, estimate_from_file, mlqmc, write_model, write_study

import mlqmc_cli
from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.store import lock, writing
from mlqmc_cli.store.format import TIMING

pytestmark = pytest.mark.usefixtures("folder")
RUN, JOURNAL = Path("runs/study.h5"), Path("runs/study.h5.journal")


def write_foreign_hdf5(path):
    with h5py.File(path, "w") as file:
        file["temperature"] = [1.0, 2.0]


@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize(
    "write", [lambda path: path.write_text("my thesis"), Path.touch, write_foreign_hdf5]
)
def test_an_unrelated_file_is_never_overwritten(write, fresh):
    RUN.parent.mkdir()
    write(RUN)
    content = RUN.read_bytes()
    with pytest.raises(InputError, match=r"not an mlqmc run file.*will not be overwritten"):
        mlqmc_cli.run(toy_study(), fresh=fresh)
    with pytest.raises(InputError, match="not an mlqmc run file"):
        mlqmc_cli.load(RUN)
    assert RUN.read_bytes() == content and list(RUN.parent.iterdir()) == [RUN]


def test_an_unrelated_file_with_the_journals_name_is_set_aside():
    summary_of(toy_study(**fixed(4)))
    JOURNAL.write_text("my diary")
    summary_of(toy_study(**fixed(8)))
    assert [path.read_text() for path in RUN.parent.glob("*.journal*")] == ["my diary"]


@pytest.mark.parametrize("kept", [0.01, 0.5, 0.99])
def test_a_truncated_file_is_named_and_left_alone(kept):
    summary_of(study := toy_study(**fixed(64)))
    os.truncate(RUN, size := int(kept * RUN.stat().st_size))
    for attempt in (lambda: mlqmc_cli.load(RUN), lambda: mlqmc_cli.run(study)):
        with pytest.raises(InputError, match="damaged or truncated"):
            attempt()
    summary_of(study, fresh=True)
    assert RUN.with_name("study.old-1.h5").stat().st_size == size


def test_a_run_file_that_this_process_has_open_is_not_called_damaged():
    first = summary_of(toy_study(**fixed(8)))
    with h5py.File(RUN):
        assert mlqmc_cli.load(RUN).summary()["outputs"] == first["outputs"]
        assert summary_of(toy_study(**fixed(16)))["levels"][0]["points"] == 16


def test_a_newer_format_asks_for_an_upgrade():
    summary_of(toy_study(**fixed(4)))
    with h5py.File(RUN, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(InputError, match=r"format version 4.*Upgrade"):
        mlqmc_cli.load(RUN)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_reading_runs_neither_a_pickle_nor_the_model_nor_opens_another_file():
    summary_of(toy_study(**fixed(4)))
    Path("toy.py").write_text("open('ran', 'w')")
    mlqmc_cli.load(shutil.copy(RUN, "other.h5"))
    for content in (np.void(pickle.dumps(Trap())), h5py.ExternalLink("../other.h5", "summary")):
        with h5py.File(RUN, "r+") as file:
            del file["summary"]
            file["summary"] = content
        with pytest.raises(InputError, match="damaged"):
            mlqmc_cli.load(RUN)
    assert not Path("ran").exists()


def test_a_file_of_format_1_stays_readable_and_continues():
    old = FIXTURES / "format-1.h5"
    summary = mlqmc_cli.load(old).summary()
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(estimate_from_file(old), 1e-13)
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(1 + 1 / 48, abs=0.02)
    RUN.parent.mkdir()
    shutil.copy(old, RUN)
    continued = summary_of(toy_study(**fixed(32, 8, 4)), accept_model_change=True)
    assert_same_result(continued, undisturbed(**fixed(32, 8, 4)))


def test_the_file_is_as_its_manual_says():
    write_model("def f(level, x): return {'a/b': x[:, 0] + level, 'field': x[:, :, None] * [1, 2]}")
    model = {"entry": "model.py:f", "dimension": 3}
    summary = summary_of(write_study(model=model, output={"inputs": True}, **fixed(4, 2)))
    manual = (ROOT / "docs/run-file.md").read_text()
    with h5py.File(RUN) as file:
        assert set(file["levels/0/field"]) == {"fine"}
        assert file["levels/1/field/coarse"].shape == (2, 8, 3, 2)
        np.testing.assert_array_equal(file["levels/1/a%2Fb/fine"], file["inputs/1"][..., 0] + 1)
        assert json.loads(file["summary"][()]) == summary
        assert tomllib.loads(file["study"][()].decode())["seed"] == file.attrs["seed"]
        for name in (*(f"/{member}" for member in file), *file.attrs, *TIMING.names):
            assert f"`{name}" in manual


def crash(*arguments):
    raise KeyboardInterrupt


@pytest.mark.parametrize("step", ["_write_samples", "sync_folder"])
@pytest.mark.usefixtures("costly_samples")
def test_a_crash_before_or_after_the_final_rename_loses_nothing(step, monkeypatch):
    monkeypatch.setenv("TOY_LOG", "log")
    summary_of(toy_study(**fixed(8, 4)))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"mlqmc_cli.store.sealing.{step}", crash)
        summary_of(toy_study(**fixed(32, 8)))
    assert JOURNAL.exists()
    count = len(evaluations())
    assert_same_result(summary_of("study.toml"), undisturbed(**fixed(32, 8)))
    assert len(evaluations()) == count + RECHECKED and not JOURNAL.exists()


def test_a_journal_torn_or_spoilt_anywhere_resumes(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(writing.RunStore, "seal", lambda store: None)
        reference = summary_of(study := toy_study())
    sealed, journal = RUN.read_bytes(), JOURNAL.read_bytes()
    for position in np.random.default_rng(1).integers(len(journal), size=8):
        spoilt = journal[:position] + bytes([journal[position] ^ 1]) + journal[position + 1 :]
        for content in (journal[:position], spoilt):
            RUN.write_bytes(sealed)
            JOURNAL.write_bytes(content)
            mlqmc_cli.load(RUN)
            assert_same_result(summary_of(study), reference)


def file_size_limit(size):
    def apply():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    return apply


@pytest.mark.parametrize(("limit", "kept"), [(100_000, 2**16), (700_000, 2**17)])
def test_a_write_that_fails_while_sampling_or_sealing_keeps_what_was_written(limit, kept):
    iid = {"sampler": {"kind": "iid"}}
    summary_of(toy_study(**iid, **fixed(2**16)))
    study = toy_study(**iid, **fixed(2**17), output={"checkpoint_seconds": 0})
    done = mlqmc("run", study, expect=1, preexec_fn=file_size_limit(limit))
    assert "Cannot write" in done.stderr and "are safe" in done.stderr
    assert mlqmc_cli.load(RUN).summary()["stored_samples"] >= kept
    assert not list(RUN.parent.glob("*.partial"))
    assert_same_result(summary_of(study), undisturbed(**iid, **fixed(2**17)))


def test_a_disk_that_is_too_small_is_announced_first(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("usage", "free")(500_000))
    study = toy_study(**fixed(2**14))
    with pytest.raises(MlqmcError, match="No space left"):
        mlqmc_cli.run(study)
    warnings = mlqmc_cli.load(RUN).summary()["warnings"]
    assert any("2.1 MB of disk space, but 500 kB is free" in warning for warning in warnings)


def test_a_place_that_cannot_be_written_is_named():
    Path("runs").write_text("a file in the folder's place")
    with pytest.raises(MlqmcError, match=r"Cannot write .* -o"):
        mlqmc_cli.run(toy_study())


def test_no_hdf5_lock_is_taken_or_needed():
    summary_of(toy_study(**fixed(4)))
    with RUN.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert mlqmc_cli.load(RUN).status == "complete"
        assert summary_of(toy_study(**fixed(8)))["levels"][0]["points"] == 8


def lock_from_another_node(age):
    path = Path("run.h5.lock")
    path.write_text(json.dumps({"machine": "node17", "pid": 1, "token": "theirs"}))
    os.utime(path, (time.time() - age,) * 2)
    return path


@pytest.mark.parametrize("age", [0, 3600])
def test_a_dead_writer_on_another_node_is_not_in_the_way(age, monkeypatch):
    monkeypatch.setattr(lock, "_WATCH_SECONDS", 0.3)
    path = lock_from_another_node(age)
    lock.WriterLock(Path("run.h5")).release()
    assert not path.exists()


def test_a_living_writer_on_another_node_is_refused():
    path, done = lock_from_another_node(1), threading.Event()

    def beat():
        while not done.wait(0.05):
            os.utime(path)

    (writer := threading.Thread(target=beat, daemon=True)).start()
    with pytest.raises(InputError, match="node17"):
        lock.WriterLock(Path("run.h5"))
    done.set()
    writer.join()


def test_a_writer_that_was_replaced_while_suspended_steps_back():
    held = lock.WriterLock(Path("run.h5"))
    path = lock_from_another_node(0)
    with pytest.raises(MlqmcError, match="took over"):
        held.confirm()
    held.release()
    assert path.exists()
