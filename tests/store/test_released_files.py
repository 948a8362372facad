"""Run files and journals of earlier releases open whole, and continue."""

import json
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import FIXTURES, assert_same_result, summary_of

from mlqmc_cli.report.page import html_page
from mlqmc_cli.store.reading import Archive

RELEASED = FIXTURES / "released"
TIGHTER = json.loads((RELEASED / "tighter.json").read_text())


def stored_values(archive):
    return [
        (chunk.window, chunk.tallied(archive.record.replications))
        for extent in archive.stock
        for chunk in [extent.load(extent.window)]
    ]


@pytest.mark.parametrize("name", TIGHTER)
def test_a_released_run_is_reported_and_continues_as_it_did_then(name, folder):
    shutil.copy(RELEASED / "model.py", ".")
    Path("runs").mkdir()
    for file in RELEASED.glob(f"{name}.h5*"):
        shutil.copy(file, "runs")
    with Archive(path := Path(f"runs/{name}.h5")) as archive:
        study, before = tomllib.loads(archive.record.study), stored_values(archive)
        assert sum(span.size for span, _ in before) > 64 and "a/b" in html_page(archive)
    study["tolerance"]["rmse"] /= 3
    summary = summary_of(study)
    assert_same_result(summary, TIGHTER[name])
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1
        if "moments" not in name:
            levels = [level["q"] for level in file["levels"].values()]
            total = sum(np.nanmean(q["fine"][()] - q.get("coarse", 0)) for q in levels)
            assert total == pytest.approx(summary["outputs"]["q"]["estimate"], rel=1e-12)
