"""The page and the summary open with the question, and every command labels the error alike."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from fixtures.pages import Page
from support import mlqmc

import mlqmc_cli
from mlqmc_cli.cli.main import app
from mlqmc_cli.core.wording import error_beside
from mlqmc_cli.report.page_answer import error_parts
from mlqmc_cli.report.question import meaning_of

UNIT = "<i>MPa{of}"


def beam(level, load, width):
    return {"stress": load / width * (1 + 0.1 * 0.25**level)}


@pytest.fixture(scope="module")
def asked(tmp_path_factory):
    inputs = {
        "load": {"distribution": "normal", "mean": 700, "std": 70, "unit": "kN"},
        "width": {"distribution": "uniform", "low": 1.9, "high": 2.1},
    }
    model = {"entry": beam, "inputs": inputs, "outputs": {"stress": {"unit": UNIT}}}
    study = {
        "name": "beam",
        "seed": 1,
        "model": model | {"cost": [1, 4, 16, 64, 256]},
        "levels": {"size": [0.8, 0.4, 0.2, 0.1, 0.05]},
        "derived": {"yields": {"statistic": "exceedance", "of": "stress", "threshold": 400}},
        "tolerance": {"absolute": 0.02, "confidence": 0.9},
        "resources": {"strategy": "serial"},
        "output": {"path": str(tmp_path_factory.mktemp("asked") / "beam.h5")},
    }
    return mlqmc_cli.run(study)


def test_the_page_goes_from_the_question_to_the_details(asked, report):
    report("html", asked.path, "-o", "page.html")
    source = Path("page.html").read_text(encoding="utf-8")
    top, details = map(Page, source.split('<details id="details">'))
    words = " ".join(top.text.split())
    in_order = [
        f"What is the probability that stress exceeds 400 {UNIT}?",
        "The tolerance is met",
        "loadnormalkN70070",
        f"00.81{asked.summary()['evaluations'][0]:,}",  # level, size, cost and runs
        "How the outputs vary",
        "Which inputs matter",
        "from the sampling from the mesh or step size",
        "Blind spot",
    ]
    places = [words.index(each) for each in in_order]
    assert places == sorted(places) and "i" not in top.tags
    assert f"P(above 400 {UNIT})" in top.pictures["Distribution"]
    for technical in ("kurtosis", "replication", "alpha"):
        assert technical in details.text and technical not in words


def test_every_command_shows_the_same_labelled_error(asked, report):
    summary = " ".join(report(asked.path).out.split())
    assert f"What is the probability that stress exceeds 400 {UNIT}?" in summary
    figures = re.search(r" yields (\S+ \S+) ", summary)[1]
    assert f"The 90% error of yields, {figures.split()[1]}," in summary
    for printed in (report("compare", asked.path).out, mlqmc("status", asked.path).stdout):
        assert figures in " ".join(printed.split()) and "90% error" in printed
    assert "90% error" in report("levels", asked.path).out
    (spot,) = re.findall(r"Blind spot.*", asked.summary()["blind_spot"]["words"])
    assert spot in summary and ". " not in spot


def test_unlike_errors_do_not_share_a_column(asked, stored, report):
    heading, bound, rms = report("compare", asked.path, stored("converged")).out.splitlines()[:3]
    ends = [heading.index(label) + len(label) - 1 for label in ("90% error", "RMS error")]
    assert [[row[end] == "-" for end in ends] for row in (bound, rms)] == [[0, 1], [1, 0]]


def test_the_parts_of_an_error_make_up_the_whole(asked, stored):
    for result, total in ((asked, np.add), (mlqmc_cli.load(stored("emulated")), math.hypot)):
        for row in error_parts(result.summary()).rows:
            error, *parts = map(float, row[2:])
            assert min(parts) > 0 and total(*parts) == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"statistic": "below", "threshold": -1.5}, "the probability that q is below -1.5"),
        ({"statistic": "quantile", "probability": 0.999}, "the 99.9% quantile of q"),
        ({"statistic": "ratio", "over": "mass"}, "the mean of q over the mean of mass"),
    ],
)
def test_a_derived_output_in_words(table, words):
    assert meaning_of({"outputs": {}, "derived": {"d": {"of": "q", **table}}}, "d") == words


def test_rounding_does_not_put_an_error_on_the_wrong_side_of_its_tolerance():
    shown = [error_beside(error, 0.1) for error in (0.0947, 0.1004, 0.104)]
    assert shown == ["0.095", "0.1004", "0.104"] and error_beside(0.0186, 0.0188) == "0.0186"


def test_the_help_lists_every_command_under_a_task():
    from typer.main import get_command

    printed = mlqmc("--help").stdout
    listed = re.findall(r"^  ([a-z]+)  ", printed, re.MULTILINE)
    assert sorted(listed) == sorted(get_command(app).commands) and "Set up a study:" in printed


def test_a_rare_event_gets_no_mesh_study_from_samples_that_never_saw_it(asked, folder):
    load = {"distribution": "normal", "mean": 700, "std": 70}
    study = {
        "seed": 1,
        "model": {"entry": beam, "inputs": {"load": load, "width": 2.0}, "cost": [1, 4, 16, 64]},
        "derived": {"fails": {"statistic": "exceedance", "of": "stress", "threshold": 500}},
        "tolerance": {"relative": 0.3},
        "resources": {"strategy": "serial"},
    }
    found = mlqmc_cli.run(study).convergence()
    assert list(found["outputs"]) == ["stress"] and "samples of its own" in " ".join(found["notes"])
    assert "yields" in asked.convergence()["outputs"]
