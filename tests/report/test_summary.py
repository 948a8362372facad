"""The summary's types describe what is stored, and a new analysis needs only to be registered."""

import shutil
from pathlib import Path
from types import UnionType
from typing import Literal, Union, get_args, get_origin, get_type_hints, is_typeddict

import pytest

import mlqmc_cli
from mlqmc_cli.commands.summarising import summary as summaries
from mlqmc_cli.core.canvas import Plot
from mlqmc_cli.core.summary import Remarks, Summary
from mlqmc_cli.methods.analyses import ANALYSES
from mlqmc_cli.methods.analysis_report import AnalysisReport, Table
from mlqmc_cli.report import text
from mlqmc_cli.report.plots import catalogue

RELEASED = Path(__file__).parents[1] / "fixtures" / "released"


def assert_is(value, kind):
    origin, arguments = get_origin(kind), get_args(kind)
    if is_typeddict(kind):
        fields = get_type_hints(kind)
        marked = get_type_hints(kind, include_extras=True)
        required = {key for key in kind.__required_keys__ if marked[key] == fields[key]}
        assert required <= value.keys() <= fields.keys(), kind
        for key, each in value.items():
            assert_is(each, fields[key])
    elif origin in (Union, UnionType):
        if value is not None:
            assert_is(value, arguments[0])
    elif origin in (list, dict):
        for each in value.values() if origin is dict else value:
            assert_is(each, arguments[-1])
    elif origin is Literal:
        assert value in arguments
    elif kind in (str, bool, int, float):
        assert isinstance(value, int | float if kind is float else kind)


def assert_is_summary(summary):
    for analysis in ANALYSES:
        if (entry := summary.pop(analysis.key, None)) is not None:
            generic = getattr(analysis, "__orig_class__", None) or analysis.__orig_bases__[0]
            assert_is(entry, *get_args(generic))
    assert_is(summary, Summary)


@pytest.mark.parametrize("name", ["converged", "skipped", "failed-at-once", "planned", "killed"])
def test_a_new_summary_has_its_declared_type(stored, name):
    assert_is_summary(mlqmc_cli.load(stored(name)).summary())


def test_every_released_summary_has_the_declared_type_and_can_be_shown(tmp_path):
    paths = sorted(shutil.copytree(RELEASED, tmp_path / "released").rglob("*.h5"))
    assert paths
    for result in map(mlqmc_cli.load, paths):
        assert_is_summary(result.summary())
        assert result.status in str(result) and result.status in result._repr_html_()


class Census(AnalysisReport[Remarks]):
    def conclude(self, summary, assessment, inputs):
        counted = {"words": "Every level was counted.", "warnings": ["The census is rough."]}
        self.store(summary, counted | {"groups": len(assessment.statistics.levels)})
        return self.remarks(summary)

    def tables(self, summary):
        return [Table(["census of", "count"], [["groups", self.entry(summary)["groups"]]])]

    def plots(self, summary):
        return {"census": lambda: Plot("Head count", "", 1.0, lambda figure: figure.subplots())}


def test_a_registered_analysis_is_in_every_report(report, monkeypatch):
    for module in (summaries, text, catalogue):
        monkeypatch.setattr(module, "ANALYSES", (*ANALYSES, Census("census")))
    model = {"entry": lambda level, x: x[:, 0] + 0.5**level, "dimension": 1}
    fixed = {"allocation": "fixed", "points": [4, 2]}
    study = {"model": model, "method": fixed, "resources": {"strategy": "serial"}}
    with pytest.warns(mlqmc_cli.MlqmcWarning, match="The census is rough"):
        result = mlqmc_cli.run(study | {"output": {"path": "run.h5"}})
    assert result.summary()["census"]["groups"] == 2
    report("html", "run.h5", "-o", "page.html")
    page = Path("page.html").read_text()
    for shown in (report("summary", "run.h5").out, result._repr_html_(), page):
        for words in ("Every level was counted.", "The census is rough.", "census of"):
            assert words in shown
    assert "Head count" in page


def test_failures_wrap_in_a_narrow_terminal(stored, report, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    rows = report("failures", stored("skipped")).out.split("\n\n")[1].splitlines()
    assert max(map(len, rows)) <= 60 and "skipped" in rows[1]
