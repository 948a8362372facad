"""The examples in the manual and the bundled studies work.

On each page, Python blocks are executed in order and TOML blocks are checked for valid keys. A TOML
block that is a whole study is also run, at a loose tolerance. A block whose first line is a comment
with a file's name is saved as that file; failing that, a study's "file.py:name" is the Python block
that defines the name. `<!-- not run -->` on the line before a block exempts it from running.
"""

import re
import shlex
import shutil
import sys
import textwrap
import tomllib
import types
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import stats
from support import ROOT, mlqmc, mlqmc_json, write_study

import mlqmc_cli
from mlqmc_cli import run
from mlqmc_cli.commands.running.run_file_access import scaled_tolerance
from mlqmc_cli.study import rules
from mlqmc_cli.study.loading import load_study
from mlqmc_cli.study.schema import Study

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
STUDIES = sorted((ROOT / "studies").glob("*.toml"))
LOOSER, CHEAPER = 16, 4
FENCED = re.compile(r"(<!-- not run -->\n+)?^( *)```(\w*)\n(.*?)^\2```$", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Block:
    language: str
    text: str
    runs: bool

    @property
    def file_name(self):
        named = re.match(r"[#*] ([\w.-]+\.(?:py|toml|template|csv))\n", self.text)
        return named and named[1]


def blocks_of(page):
    found = FENCED.findall(page.read_text(encoding="utf-8"))
    return [Block(language, textwrap.dedent(text), not skip) for skip, _, language, text in found]


def run_loosely(source, **options):
    loaded = load_study(source)
    study = (scaled_tolerance(loaded, LOOSER) if loaded.study.has_tolerance else loaded).study
    document = {**study.as_written(), "name": loaded.name, "seed": study.seed or 1}
    if budget := document.get("budget"):
        document["budget"] = (
            {"cost": budget["cost"] / CHEAPER} if "cost" in budget else {"seconds": 2}
        )
    # Beside the original, so that its paths hold.
    path = write_study(loaded.folder / f"loose-{loaded.name}.toml", **document)
    if cores := study.resources.cores_per_sample:
        mlqmc_json("run", path, ranks=max(cores))
        return mlqmc_cli.load(loaded.output_path)
    return run(path, **{**options, "fresh": True})


def check_keys(document):
    try:
        return Study.model_validate(document)
    except ValidationError as error:
        assert [each for each in error.errors() if each["type"] != "missing"] == []
        return None


def can_run_here(study):
    """Not if it is a fragment, or needs a file, server or cluster that the page does not supply."""
    if study is None or study.model is None or rules.conflicts(study):
        return False
    model, resources = study.model, study.resources
    model = model.of_fidelity(-1) if model.fidelities else model
    module = (model.entry or "").rpartition(":")[0]
    files = [module, model.template, study.sampler.file, *(model.files or ())]
    workers = [pool.workers for pool in resources.pools] or resources.workers_per_level or [1]
    return (
        (model.entry or model.command)
        and (not model.command or model.command[0] == "{python}")
        and all(Path(name).exists() for name in [*files, *(model.command or ())[1:2]] if name)
        and max(sum(workers), *(resources.cores_per_sample or [1])) <= 4
    )


def supply_files(blocks):
    for source in [*(ROOT / "studies").iterdir(), *(ROOT / "mlqmc_cli/cli/starter").iterdir()]:
        if source.is_file():
            shutil.copy(source, ".")
    shutil.copytree(ROOT / "studies", "studies")
    for block in blocks:
        if block.file_name:
            Path(block.file_name).write_text(block.text, encoding="utf-8")


def supply_model(entry, blocks):
    file, _, name = entry.rpartition(":")
    python = [block.text for block in blocks if block.language == "python" and block.runs]
    defines = re.compile(rf"^(def|class) {re.escape(name)}\b", re.MULTILINE)
    if not file.endswith(".py") or (Path(file).exists() and defines.search(Path(file).read_text())):
        return
    Path(file).unlink(missing_ok=True)
    for text in filter(defines.search, python):
        imports = re.findall(r"^(?:import|from) .*[^(\n]$", "\n".join(python), re.MULTILINE)
        Path(file).write_text("\n".join([*imports, text]), encoding="utf-8")


def supply_runs(text):
    """Any run file that an example opens."""
    for path in re.findall(r"""["']([\w/.-]+\.h5)["']""", text):
        if not Path(path).exists() and "mlqmc_cli.run(" not in text:
            Path(path).parent.mkdir(exist_ok=True)
            shutil.copy(run_loosely("asian-option.toml").path, path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page(page, folder, monkeypatch):
    blocks, module = blocks_of(page), types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    monkeypatch.setattr(mlqmc_cli, "run", run_loosely)
    supply_files(blocks)
    for block in blocks:
        if block.language == "python":
            code = compile(block.text, f"an example in {page.name}", "exec")
            if block.runs:
                supply_runs(block.text)
                exec(code, vars(module))
        elif block.language == "toml":
            document = tomllib.loads(block.text)
            if "project" in document:  # a plug-in's pyproject.toml
                continue
            study = check_keys(document)
            supply_model(document.get("model", {}).get("entry", ""), blocks)
            if block.runs and can_run_here(study):
                assert run_loosely(document).status in ("converged", "complete")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    prose = FENCED.sub("", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def followed(page):
    """What its commands print."""
    printed = ""
    for block in blocks_of(ROOT / "docs" / page):
        if block.file_name:
            Path(block.file_name).write_text(block.text)
        elif block.text.startswith("mlqmc "):
            printed += mlqmc(*shlex.split(block.text.replace("\\\n", ""))[1:]).stdout
    return printed


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_solver_tutorial_word_for_word(folder):
    assert "filter: converged" in followed("tutorial-solver.md")
    resistance = np.linspace(900, 1100, 101)[:, None]
    capacitance = stats.lognorm(0.09975, scale=1e-6 / 1.01**0.5).ppf((np.arange(999) + 0.5) / 999)
    truth = np.mean(1 - np.exp(-1e-3 / (resistance * capacitance)))
    found = mlqmc_cli.load("runs/filter.h5").summary()["outputs"]["voltage"]["estimate"]
    assert found == pytest.approx(truth, abs=0.003)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
def test_the_further_questions_word_for_word(folder):
    assert "no new solver run" in followed("more-questions.md")
    times_modulus = 1e7 * (4e6 / 1e8 + 2 / (5 / 6 * 1e4))  # by Timoshenko's beam theory
    tips = np.genfromtxt("tips.csv", delimiter=",", names=True)
    assert (
        abs(tips["tip"] - times_modulus * tips["traction"] / tips["E"]) < 2 * tips["tip_std"]
    ).all()
    modulus = stats.lognorm(0.04997, scale=210e3 / 1.0025**0.5).ppf((np.arange(9999) + 0.5) / 9999)
    found = mlqmc_cli.load("runs/failure.h5").outputs["too_far"]
    truth = stats.norm(1, 0.15).sf(3 * modulus / times_modulus).mean()
    assert found.estimate == pytest.approx(truth, abs=found.error)


def test_the_tutorial_word_for_word(folder):
    printed = followed("tutorial.md")
    assert "No problem was found." in printed and "P(above 200)" in printed
    assert "The tolerance is met" in Path("runs/cooling.html").read_text(encoding="utf-8")


@pytest.mark.thinned(5)
@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.stem)
def test_a_bundled_study(study, folder):
    if study.stem in ("calculix", "design", "ngspice", "openfoam"):
        pytest.skip("tests/model/test_workflows.py runs it against an independent value")
    if study.stem == "calibration":
        pytest.skip("tests/commands/test_calibration.py runs it against an independent value")
    supply_files([])
    if study.stem == "two-pools":  # JAX takes seconds to compile each level
        pytest.importorskip("jax")
        Path(study.name).write_text(study.read_text().replace("finest = 3", "finest = 0"))
    summary = run_loosely(study.name).summary()
    assert summary["status"] in ("converged", "complete")
    comments = " ".join(line for line in study.read_text().splitlines() if line.startswith("#"))
    stated = re.search(r"(?:value|mean|answer) is (\d+(?:\.\d+)?)", comments)
    if stated and (q := summary["outputs"].get("q")) and q["error"]:
        assert q["estimate"] == pytest.approx(float(stated[1]), abs=4 * q["error"] + 1e-9)


def test_every_bundled_model_has_a_study():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    used = {tomllib.loads(study.read_text()).get("model", {}).get("entry") for study in STUDIES}
    assert set(project["entry-points"]["mlqmc.models"]) <= used
