"""Every report works on a run in any state, or says what is missing."""

import re
from pathlib import Path

import pytest
from fixtures.pages import Page

ALL = {"Distribution", "Levels", "Sampling error", "History", "Workers"}
ONE_ROUND, ONE_RULE = ALL - {"History"}, ALL - {"History", "Sampling error"}
FITTED = {"Distribution", "Sensitivity", "Predicted against actual"}
STATES = {
    "converged": ("The tolerance is met", ALL),
    "iid": ("The tolerance is met", ALL - {"Sampling error"}),
    "ipl": ("The tolerance is met", ALL),
    "unconverged": ("The tolerance is not met", {"Distribution", "Levels"}),
    "single-level": ("The tolerance is met", ALL),
    "moments": ("moments only", ONE_ROUND - {"Distribution"}),
    "unrandomised": ("no error estimate", ONE_RULE),
    "bayesian": ("One QMC rule cannot show", ONE_RULE),
    "derived": ("spread is derived from means", ALL),
    "constant": ("No variation", ONE_RULE),
    "skipped": ("failed and were left out", ONE_ROUND),
    "awkward": ("<script>alert(1)</script>", ONE_ROUND | {"Lines and fields"}),
    "field": ("level 1 alone", ONE_ROUND | {"Lines and fields"}),
    "failed": ("the <b>solver</b> diverged", {"Distribution", "Levels"}),
    "failed-at-once": ("There is no estimate yet", set()),
    "interrupted": ("The run was interrupted", {"Distribution", "Levels"}),
    "killed": ("The run was killed", {"Distribution", "Levels"}),
    "planned": ("come from its warm-up", ONE_ROUND),
    "emulated-awkward": ("come from the emulator", FITTED | {"Lines and fields"}),
    "emulated-too-few": ("too few for statistics", set()),
    "interrupted-emulator": ("The run was interrupted", {"Distribution"}),
    "interrupted-opening": ("There is no estimate yet", set()),
    "planned-emulator": ("come from its warm-up", {"Distribution"}),
    "handed-over": ("The tolerance is met", {"Distribution", "Levels"}),
    "checked": ("independent runs", {"Model check", "Verification", "Sampling error"}),
}


@pytest.mark.thinned(6)
@pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore::mlqmc_cli.MlqmcWarning"
)
@pytest.mark.parametrize("state", STATES)
def test_every_report(report, stored, state):
    path = stored(state)
    before = path.read_bytes()
    for command in ("summary", "levels", "checks", "stats", "compare"):
        report(command, path, "--json")
        lines = report(command, path).out.splitlines()
        # A path or a traceback cannot be broken.
        too_long = [line for line in lines if len(line) > 80 and "/" not in line]
        assert lines and not too_long and "\x1b" not in "".join(lines), command
        assert not re.search(r"\b(nan|None|inf)\b", "\n".join(lines)), command
    for what in ("samples", "levels", "study"):
        done = report("export", path, "--what", what, expect=None)
        assert (done.code == 0 and done.out) or (done.code == 2 and done.err.startswith("Error"))

    report("html", path, "-o", "page.html")
    page, (words, plots) = Page(Path("page.html").read_text(encoding="utf-8")), STATES[state]
    assert words in " ".join(page.text.split())
    assert plots <= set(page.pictures)
    assert not any("mathdefault" in each for each in page.pictures.values())
    assert "<code>" not in page.text
    assert not page.tags & {"script", "i", "link", "iframe"}
    assert all(link.startswith("data:") for link in page.links)
    if state == "awkward":
        assert "Density of =1+1 <i>$a_{$ é" in page.pictures["Distribution"]
    assert path.read_bytes() == before
