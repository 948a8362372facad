"""What the tests share: running the real program, and reading run files with h5py alone."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import h5py
import numpy as np
import tomli_w

from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model, with_default_sampler
from mlqmc_cli.study.loading import load_study
from validation import solvers

ROOT = Path(__file__).parent.parent
MLQMC = str(Path(sys.executable).parent / "mlqmc")


def command(*arguments, ranks=None):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    return [*launcher, MLQMC, *map(str, arguments)]


def launcher_is_open_mpi():
    version = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True).stdout
    return "OpenRTE" in version or "Open MPI" in version


def mlqmc(*arguments, ranks=None, expect=0, **options):
    """Runs the program, and checks its exit code and that it shows no traceback of ours."""
    options.setdefault("env", os.environ)  # without what Open MPI adds behind Python's back
    done = subprocess.run(
        command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=300, **options
    )
    assert expect is None or done.returncode == expect, done.stderr
    assert "mlqmc_cli/" not in done.stderr or "Fatal Python error" in done.stderr, done.stderr
    return done


def mlqmc_json(*arguments, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(mlqmc(*arguments, "--json", **options).stdout, parse_constant=refuse)


def write_model(source, name="model.py"):
    Path(name).write_text("import numpy as np\n" + textwrap.dedent(source))


def write_study(path="study.toml", **tables):
    Path(path).write_text(tomli_w.dumps(tables))
    return path


def solver(name, rmse=None, loosened=1, rarest=None, **tables):
    """A study of one of the validation's solvers, at its usual tolerance unless told otherwise."""
    model = {"entry": f"{ROOT}/validation/solvers.py:{name}"}
    tolerance = {"rmse": rmse or loosened * getattr(solvers, name).tolerance}
    tolerance |= {"rarest": rarest} if rarest else {}
    return {"seed": 1, "model": model, "tolerance": tolerance} | tables


def steps(study, seeds):
    """The last step of an in-memory run for each seed."""
    loaded = load_study(study)
    simulation = load_model(loaded)
    loaded = with_default_sampler(loaded, simulation)
    return [run_in_memory(loaded, simulation, seed)[0] for seed in seeds]


def estimate_from_file(path, output="q"):
    with h5py.File(path, "r") as file:
        groups = [level[output] for level in file["levels"].values()]
        return sum(
            np.nanmean(g["fine"][()] - (g["coarse"][()] if "coarse" in g else 0), axis=(0, 1))
            for g in groups
        )


def counts(summary):
    return [(level["level"], level["points"]) for level in summary["levels"]]
