"""Run files and journals of earlier releases open whole, and continue."""

import json
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import FIXTURES, summary_of

from mlqmc_cli.report.page import html_page
from mlqmc_cli.store.reading import RunReader

RELEASED = FIXTURES / "released"
TIGHTER = json.loads((RELEASED / "tighter.json").read_text())


def stored_values(reader):
    return [
        (chunk.span, chunk.summarised(reader.record.replications))
        for extent in reader.index
        for chunk in [extent.load(extent.span)]
    ]


@pytest.mark.parametrize("name", TIGHTER)
def test_a_released_run_is_reported_and_continues(name, folder):
    shutil.copy(RELEASED / "model.py", ".")
    Path("runs").mkdir()
    for file in RELEASED.glob(f"{name}.h5*"):
        shutil.copy(file, "runs")
    with RunReader(path := Path(f"runs/{name}.h5")) as reader:
        study, before = tomllib.loads(reader.record.study), stored_values(reader)
        assert sum(span.size for span, _ in before) > 64 and "a/b" in html_page(reader)
    study["tolerance"]["rmse"] /= 3
    summary = summary_of(study)
    found, then = (each["outputs"]["q"] for each in (summary, TIGHTER[name]))
    assert summary["status"] == TIGHTER[name]["status"]
    assert abs(found["estimate"] - then["estimate"]) < 3 * np.hypot(found["error"], then["error"])
    with RunReader(path) as reader:
        assert not any(reader.index.gaps(span) for span, _ in before)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1 + bool(summary["blind_spot"]["extreme_inputs"])
        if "moments" not in name:
            levels = [level["q"] for level in file["levels"].values()]
            total = sum(np.nanmean(q["fine"][()] - q.get("coarse", 0)) for q in levels)
            assert total == pytest.approx(summary["outputs"]["q"]["plain_estimate"], rel=1e-12)
