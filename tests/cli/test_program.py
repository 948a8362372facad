"""The installed program: what it loads, what it prints, and where."""

import json
import os
import pty
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from fixtures.runs import fixed, toy_study
from support import ROOT, command, mlqmc, mlqmc_json, write_model, write_study

pytestmark = pytest.mark.usefixtures("folder")
HEAVY = {"numba", "scipy.stats", "matplotlib", "mpi4py", "h5py"}


def modules_loaded_by(*arguments):
    done = mlqmc(*arguments, env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize(
    "arguments",
    [["--help"], *(["validate", ROOT / f"studies/{name}.toml"] for name in ("darcy", "nested"))],
    ids=str,
)
def test_help_and_validate_load_no_heavy_library(arguments):
    loaded = modules_loaded_by(*arguments)
    assert "typer" in loaded and not loaded & HEAVY


def test_the_starter_study_does_not_load_scipys_special_functions():
    mlqmc("init")
    loaded = modules_loaded_by("run", "study.toml")
    assert "mlqmc_cli.statistics.trials" in loaded and "scipy.special" not in loaded


def snapshot_of_the_project(target):
    ignored = shutil.ignore_patterns("__pycache__")
    for name in ("mlqmc_cli", "models", "studies"):
        shutil.copytree(ROOT / name, target / name, ignore=ignored)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, target)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_from_a_wheel_or_a_git_url_init_then_run_works(source, folder):
    def call(*words, **options):
        done = subprocess.run(words, capture_output=True, text=True, timeout=300, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    snapshot_of_the_project(project := folder / "project")
    if source == "wheel":
        call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", cwd=project)
        (wanted,) = project.glob("dist/*.whl")
    else:
        author = ["-c", "user.name=A", "-c", "user.email=a@example.org"]
        for words in (["init"], ["add", "."], [*author, "commit", "-m", "Snapshot"]):
            call("git", *words, cwd=project)
        wanted = f"git+{project.as_uri()}"
    # The dependencies are borrowed, without the editable install that a .pth file adds to them.
    venv.create("env")
    (site,) = folder.glob("env/lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]
    call("env/bin/python", "-m", "pip", "install", "--ignore-installed", *offline, wanted)
    assert (site / "mlqmc_cli/points/data/lattice.npy").exists()
    shutil.rmtree(project)
    (empty := folder / "empty").mkdir()
    program = folder / "env/bin/mlqmc"
    call(program, "init", "darcy", "-o", "example", cwd=empty)
    assert "is valid" in call(program, "validate", "example/darcy.toml", cwd=empty)
    call(program, "init", cwd=empty)
    summary = json.loads(call(program, "run", "study.toml", "--json", cwd=empty))
    assert summary["status"] == "converged" and (empty / "runs/study.h5").exists()


def test_init_overwrites_nothing():
    Path("model.py").write_text("mine")
    assert "Nothing was written" in mlqmc("init", expect=2).stderr
    assert list(Path().iterdir()) == [Path("model.py")]


def test_stdout_holds_the_json_alone_whatever_the_model_prints():
    write_model("""
        import os
        print("importing")
        def f(level, x):
            os.write(1, b"from compiled code\\n")
            return x[:, 0]
    """)
    study = write_study(model={"entry": "model.py:f", "dimension": 1}, **fixed(2))
    done = mlqmc("run", study, "--json", "-o", "my runs/a b.h5")
    assert json.loads(done.stdout)["status"] == "complete" and Path("my runs/a b.h5").exists()
    assert "importing" in done.stderr and "from compiled code" in done.stderr


def test_a_missed_tolerance_exits_3_and_a_batch_log_gets_plain_lines():
    done = mlqmc("run", toy_study(tolerance={"rmse": 1e-6}, **fixed(4, 2, 2)), expect=3)
    assert re.search(r"s\] study, round 1: samples 32 16 16; q = ", done.stderr)
    assert "\x1b" not in done.stderr + done.stdout and "unconverged" in done.stdout


def test_a_terminal_gets_a_live_table():
    near, far = pty.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(command("run", toy_study()), stdout=far, stderr=far, env=environment):
        os.close(far)
        shown = b""
        try:
            while piece := os.read(near, 65536):
                shown += piece
        except OSError:  # how Linux says that the far end has closed
            pass
    os.close(near)
    for part in ("asked for", "(tolerance 0.0003)", "converged", "\x1b[?25h"):
        assert part.encode() in shown


def test_models_schema_and_doctor():
    listing = mlqmc_json("models")
    assert listing["models"]["darcy"]["parameters"]["terms"] == "2000"
    assert "nested" in listing["studies"]
    assert "tolerance" in json.loads(mlqmc("schema").stdout)["properties"]
    assert mlqmc_json("doctor")["mpi"]["works"]


@pytest.mark.parametrize(
    ("code", "requeued", "exit_code"), [(0, False, 0), (75, True, 0), (1, False, 1)]
)
def test_the_slurm_script_requeues_only_an_interrupted_run(code, requeued, exit_code, folder):
    script = re.search(r"```bash\n(#!.*?)```", (ROOT / "docs/clusters.md").read_text(), re.S)[1]
    for name, body in {"srun": f"exit {code}", "scontrol": 'echo "$@" > asked'}.items():
        Path(name).write_text(f"#!/bin/sh\n{body}\n")
        Path(name).chmod(0o755)
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "42"}
    assert subprocess.run(["bash", "-c", script], env=environment).returncode == exit_code
    assert Path("asked").exists() == requeued
    assert not requeued or Path("asked").read_text() == "requeue 42\n"
