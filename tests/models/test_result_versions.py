"""A bundled model's results stay the same while its `results_version` does.

Run this file to record them, after raising a version or adding a model.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from mlqmc_models.darcy import FlowCell

import mlqmc_cli
from mlqmc_cli.model.source import registered_models

HERE = Path(__file__).parent
RECORD = HERE / "result_versions.json"
RELEASED = HERE.parent / "fixtures" / "released" / "darcy.h5"


def study(name, points=(2, 2)):
    return {
        "seed": 1,
        "model": {"entry": name},
        "sampler": {"kind": "iid"},
        "method": {"allocation": "fixed", "points": list(points)},
        "resources": {"strategy": "serial"},
        "output": {"path": f"{name}.h5"},
    }


def results(name, entry):
    single = getattr(entry.load()(), "max_level", None) == 0
    outputs = mlqmc_cli.run(study(name, [2] if single else [2, 2])).summary()["outputs"]
    return {output: float(np.sum(each["estimate"])) for output, each in outputs.items()}


def bundled():
    entries = registered_models().items()
    return {name: entry for name, entry in entries if entry.module.startswith("mlqmc_models.")}


@pytest.mark.parametrize("name", bundled())
def test_results_change_only_with_their_version(name, folder):
    entry, recorded = bundled()[name], json.loads(RECORD.read_text())[name]
    assert entry.load().results_version == recorded["version"]
    assert results(name, entry) == pytest.approx(recorded["results"], rel=1e-5)


def test_a_released_run_continues_unless_the_version_or_a_result_has_changed(folder, monkeypatch):
    evaluate, more = FlowCell.evaluate, study("darcy", [8, 4, 4])
    shutil.copy(RELEASED, ".")
    for member, value, message in (
        ("results_version", 2, "results_version was the default and is now 2"),
        ("evaluate", lambda self, level, x: 1.01 * evaluate(self, level, x), "results changed"),
    ):
        with monkeypatch.context() as patch, pytest.raises(mlqmc_cli.InputError, match=message):
            patch.setattr(FlowCell, member, value)
            mlqmc_cli.run(more)
    mlqmc_cli.run(more)
    with h5py.File(RELEASED) as before, h5py.File("darcy.h5") as after:
        old, new = (file["levels/2/q/fine"][()] for file in (before, after))
    assert len(new) == 4 and np.array_equal(new[: len(old)], old)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        found = {
            name: {"version": entry.load().results_version, "results": results(name, entry)}
            for name, entry in bundled().items()
        }
    RECORD.write_text(json.dumps(found, indent=1) + "\n")
