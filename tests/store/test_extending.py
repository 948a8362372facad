"""A large run file grows in place, and is as safe against kills as one that is replaced."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import assert_same_result, fixed, summary_of
from support import write_model

import mlqmc_cli
from mlqmc_cli import MlqmcError
from mlqmc_cli.store import format as run_format
from mlqmc_cli.store.index import SampleIndex
from mlqmc_cli.store.journal import Journal
from mlqmc_cli.store.reading import RunReader

RUN, JOURNAL = Path("runs/grown.h5"), Path("runs/grown.h5.journal")
FIRST, MORE = (4000, 1000), (4200, 1100, 50)
MODEL = """
def f(level, x):
    return {"q": x[:, 0] + 4.0**-level * x[:, 1], "a/b": np.sin(x[:, :1] * np.arange(3))}
"""
# Dies without any cleaning up, just before it would write the changed pages.
KILLED_RUN = """
import json, os, sys, mlqmc_cli
from mlqmc_cli.store import format, raw_files
format.LARGE_BYTES = 2**16
raw_files.CopyOnWriteFile.lock = lambda self, exclusive: os._exit(9) if exclusive else True
mlqmc_cli.run(json.loads(sys.argv[1]))
"""


def study(points, name="grown"):
    return {
        "name": name,
        "seed": 3,
        "model": {"entry": "model.py:f", "dimension": 2, "cost": [1, 2, 4]},
        "sampler": {"kind": "halton", "replications": 4},
        "output": {"inputs": True},
        "resources": {"strategy": "serial"},
        **fixed(*points),
    }


def samples_in(path):
    found = {}

    def note(name, member):
        if isinstance(member, h5py.Dataset) and name.startswith(("levels", "inputs")):
            found[name] = member[()]

    with h5py.File(path) as file:
        file.visititems(note)
    return found


def assert_like_a_direct_run(summary, points=MORE):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run_format, "LARGE_BYTES", 2**60)
        assert_same_result(summary, summary_of(study(points, "direct")))
    np.testing.assert_equal(samples_in(RUN), samples_in("runs/direct.h5"))
    assert not JOURNAL.exists()


@pytest.fixture(autouse=True)
def first_run(folder, monkeypatch):
    monkeypatch.setattr(run_format, "LARGE_BYTES", 2**16)
    write_model(MODEL)
    summary_of(study(FIRST))


def test_old_samples_are_neither_copied_nor_read(monkeypatch):
    inode, before, read = RUN.stat().st_ino, RUN.read_bytes(), []
    loaded = SampleIndex._loaded

    def counted(self, span):
        for chunk in loaded(self, span):
            read.append(chunk.span.size)
            yield chunk

    with monkeypatch.context() as patch:
        patch.setattr(SampleIndex, "_loaded", counted)
        patch.setattr("mlqmc_cli.sampling.recheck._CANDIDATE_VALUES", 1024)
        summary = summary_of(study(MORE))
    changed = np.frombuffer(before, np.uint8) != np.fromfile(RUN, np.uint8, len(before))
    assert RUN.stat().st_ino == inode and changed.mean() < 0.05
    assert 0 < sum(read) < 4 * sum(FIRST) / 4
    assert_like_a_direct_run(summary)


def test_a_kill_among_the_changed_pages_loses_nothing():
    killed = subprocess.run([sys.executable, "-c", KILLED_RUN, json.dumps(study(MORE))])
    assert killed.returncode == 9
    assert samples_in(RUN)["levels/0/q/fine"].shape == (FIRST[0], 4)
    shutil.copytree("runs", "killed")
    changes = (journal := Journal(JOURNAL, writable=False)).page_changes()
    journal.close()
    count, rng = len(changes), np.random.default_rng(0)
    assert count > 4
    # A kill leaves the first pages written, and a power cut any sectors.
    for written in [np.arange(count) < k for k in (0, 1, count - 1, count)] + [None] * 3:
        shutil.copytree("killed", "runs", dirs_exist_ok=True)
        with RUN.open("r+b") as file:
            for number, (offset, _, after) in enumerate(changes):
                for sector in range(0, len(after), 512):
                    if rng.random() < 0.5 if written is None else written[number]:
                        file.seek(offset + sector)
                        file.write(after[sector : sector + 512])
        with RunReader(RUN) as reader:
            assert len(reader.index) == 4 * sum(MORE)
        assert_like_a_direct_run(summary_of(study(MORE)))


def test_a_journal_never_undoes_pages_of_a_later_file():
    subprocess.run([sys.executable, "-c", KILLED_RUN, json.dumps(study(MORE))])
    stale = JOURNAL.read_bytes()
    summary_of(study((4300, 1100, 50)))
    JOURNAL.write_bytes(stale)
    assert_like_a_direct_run(summary_of(study((4300, 1100, 50))), (4300, 1100, 50))


@pytest.mark.parametrize("other", ["h5py", "reader", "hard link"])
def test_whoever_else_has_the_file_keeps_it_as_it_was(other):
    before = RUN.read_bytes()
    with RUN.open("rb") as old:
        opened = {"h5py": h5py.File, "reader": RunReader}.get(other)
        holder = opened(RUN) if opened else os.link(RUN, "backup.h5")
        summary = summary_of(study(MORE))
        assert old.read() == before
    assert mlqmc_cli.load(RUN).summary()["levels"] == summary["levels"]
    if holder:
        holder.close()
    assert_like_a_direct_run(summary)


def test_a_full_disk_leaves_the_file_as_it_was(monkeypatch):
    def full(self):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = RUN.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(MlqmcError, match="Free some disk space"):
        patch.setattr("mlqmc_cli.store.raw_files.RawFile.write_behind", full)
        summary_of(study(MORE))
    assert RUN.read_bytes() == before
    assert_like_a_direct_run(summary_of(study(MORE)))


def test_waste_stays_bounded_however_often_a_run_goes_on():
    for step in range(1, 13):
        points = (FIRST[0] + step, FIRST[1] - 400 * (step % 2))
        summary = summary_of(study(points))
    assert_like_a_direct_run(summary, points)
    assert RUN.stat().st_size < 1.6 * Path("runs/direct.h5").stat().st_size
