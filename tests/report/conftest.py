"""Stored runs in every state, made once and with their model gone: reports need the file alone."""

import contextlib
import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import write_model

import mlqmc_cli
from mlqmc_cli.cli.main import main
from mlqmc_cli.commands.checking.check import CheckOptions, check_study
from mlqmc_cli.commands.checking.verify import VerifyOptions, verify_study
from mlqmc_cli.commands.planning.plan import plan_study
from mlqmc_cli.commands.running.session import Context
from mlqmc_cli.execute.stopping import StopRequest
from mlqmc_cli.study.loading import load_study

MODELS = """
import os, shutil, signal

def plain(level, x):
    return np.exp(0.5 * x[:, 0]) + 0.25**level * (1 + 0.3 * x[:, 1])

def awkward(level, x):
    q = plain(level, x)
    return {"=1+1 <i>$a_{$ é": q, "line": np.outer(q, np.arange(12)), "flag": 1.0 * (q > 2)}

def constant(level, x):
    return np.full(len(x), 2.5)

def patchy(level, x):
    return np.where(x[:, 1] > 2, np.nan, plain(level, x))

def breaks(level, x, on):
    if level == on:
        raise ValueError("the <b>solver</b> diverged")
    return plain(level, x)

def stops(level, x):
    if level == 3:
        os.kill(os.getpid(), signal.SIGTERM)
    return plain(level, x)

def halted(level, x, after, calls=[]):
    calls += list(x)
    if len(calls) > after:
        calls.clear()
        os.kill(os.getpid(), signal.SIGTERM)
    return plain(level, x)

def rough(level, x):
    return (x[:, 0] + x[:, 1] > 0.3) * (1 + 0.25**level)

def watched(level, x):
    '''Copies the run's files as a kill would leave them.'''
    if level == 3 and not os.path.exists("killed.h5"):
        for ending in ("", ".journal"):
            shutil.copy("watched.h5" + ending, "killed.h5" + ending)
    return plain(level, x)
"""
FIXED = {"allocation": "fixed", "points": [256, 64, 16]}
COUNTED = {"method": FIXED, "tolerance": {}}
EMULATED = {"budget": {"runs": 40}, "levels": {"max": 2}, "tolerance": {"rmse": 0.02}}
STUDIES = {
    "converged": ("plain", {"output": {"inputs": True}}),
    "iid": ("plain", {"sampler": {"kind": "iid"}}),
    "timed": ("plain", {}),
    "unconverged": ("plain", {"levels": {"max": 2}, "tolerance": {"rmse": 1e-3}}),
    "single-level": ("plain", {"levels": {"finest": 0}, "tolerance": {"rmse": 1e-3}}),
    "moments": ("plain", {**COUNTED, "output": {"samples": False}}),
    "fixed": ("plain", COUNTED),
    "unrandomised": ("plain", {**COUNTED, "sampler": {"kind": "halton", "randomize": False}}),
    "bayesian": ("plain", {"method": FIXED | {"error": "bayesian"}, "tolerance": {}}),
    "ipl": ("plain", {"sampler": {"kind": "ipl"}, "levels": {"coarsest": 0}}),
    "derived": ("plain", {"derived": {"spread": {"statistic": "std"}}}),
    "constant": ("constant", COUNTED),
    "skipped": ("patchy", {**COUNTED, "failures": {"policy": "skip", "max_fraction": 0.2}}),
    "awkward": ("awkward", {**COUNTED, "name": "<script>alert(1)</script> $b^{$ \x1b[31m"}),
    "failed": ("breaks", {}),
    "failed-at-once": ("breaks", {}),
    "interrupted": ("stops", {}),
    "watched": ("watched", {}),
    "planned": ("plain", {}),
    "checked": ("plain", {}),
    "emulated": ("plain", {**EMULATED, "output": {"inputs": True}}),
    "emulated-awkward": ("awkward", EMULATED),
    "emulated-skipped": (
        "patchy",
        {**EMULATED, "failures": {"policy": "skip", "max_fraction": 0.3}},
    ),
    "emulated-too-few": ("plain", {**EMULATED, "budget": {"runs": 3}}),
    "interrupted-emulator": ("halted", EMULATED),
    "interrupted-opening": ("halted", EMULATED),
    "planned-emulator": ("plain", {**EMULATED, "budget": {"runs": 400}}),
    "handed-over": ("rough", {"budget": {"runs": 10**5}, "tolerance": {"rmse": 0.02}}),
    "field": ("plain", {"method": {"allocation": "fixed", "points": [16, 4]}, "tolerance": {}}),
}


def _study(name):
    function, tables = STUDIES[name]
    model = {"entry": f"model.py:{function}", "dimension": 2, "inputs": "normal"}
    if name != "timed":
        model["cost"] = [2**level for level in range(12)]
    if function == "breaks":
        model["parameters"] = {"on": 3 if name == "failed" else 0}
    if function == "halted":
        model["parameters"] = {"after": 20 if name == "interrupted-emulator" else 10}
    if name == "field":
        parameters = {"terms": 4, "outputs": ["integral", "field"]}
        model = {"entry": "affine-diffusion", "parameters": parameters}
    return {
        "name": name,
        "seed": 1,
        "model": model,
        "tolerance": {"rmse": 5e-3},
        "resources": {"strategy": "serial"},
        **tables,
        "output": {"path": f"{name}.h5", **tables.get("output", {})},
    }


def _make(name):
    study = _study("watched" if name == "killed" else name)
    if name.startswith("planned"):
        plan_study(load_study(study), Context(StopRequest()))
    elif name == "checked":
        check_study(load_study(study), Context(StopRequest()), CheckOptions(128, factors=(8, 4)))
        verify_study(load_study(study), Context(StopRequest()), VerifyOptions(4, {None: 1.133148}))
    elif name.startswith(("failed", "interrupted")):
        with pytest.raises((mlqmc_cli.MlqmcError, SystemExit)):
            mlqmc_cli.run(study)
    else:
        mlqmc_cli.run(study)


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """The run file in the named state."""
    home = tmp_path_factory.mktemp("stored")

    def run_file(name):
        if not (home / f"{name}.h5").exists():
            with contextlib.chdir(home):
                write_model(MODELS)
                _make(name)
                Path("model.py").unlink()
                shutil.rmtree("__pycache__", ignore_errors=True)
        return home / f"{name}.h5"

    return run_file


@pytest.fixture
def report(folder, capfd, monkeypatch):
    """`mlqmc report` in this process, in an 80-column terminal."""
    monkeypatch.setenv("COLUMNS", "80")

    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    def call(*arguments, expect=0):
        capfd.readouterr()
        monkeypatch.setattr(sys, "argv", ["mlqmc", "report", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capfd.readouterr()
        assert expect is None or ended.value.code == expect, err
        if "--json" in arguments:
            return json.loads(out, parse_constant=refuse)
        return SimpleNamespace(out=out, err=err, code=ended.value.code)

    return call
