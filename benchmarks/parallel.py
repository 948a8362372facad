"""Real parallel runs: speed-up on two cores, efficiency on 32 ranks, and two pools against a plan.

It needs two idle cores. Sampling time runs from the start of the first batch to the end of the
last, so it leaves out starting the processes and sealing the run file; whole times are beside it.
A figure is the median of several rounds, then their range.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tomli_w

from benchmarks.figures import spread
from benchmarks.recorded import figures
from mlqmc_cli.cli.studies import bundled_studies

_MPIEXEC = shutil.which("mpiexec") or str(Path(sys.executable).with_name("mpiexec"))
_RANKS, _ROUNDS = 32, 5
Row = tuple[str, str, str, bool]
_SLEEPER = """
import time

def seconds(level):
    return 0.01 * 2**level

def f(level, x):
    time.sleep(seconds(level) * len(x))
    return x[:, 0] + 2.0**-level * (x[:, 1] - 0.4) * 2.0**-(level / 2)
"""


@dataclass(frozen=True)
class Timed:
    summary: dict[str, Any]
    whole: float
    sampling: float


def timed_command(folder: Path, *arguments: str, ranks: int | None = None) -> Timed:
    launcher = [_MPIEXEC, "-n", str(ranks)] if ranks else []
    command = [*launcher, sys.executable, "-m", "mlqmc_cli", *arguments, "-o", "run.h5", "--json"]
    began = time.time()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    whole = time.time() - began
    if done.returncode:
        raise RuntimeError(done.stderr)
    with h5py.File(folder / "run.h5", "r") as file:
        batches = file["timings"][()]
    batches = batches[batches["began"] > began]
    sampling = np.max(batches["began"] + batches["seconds"]) - batches["began"].min()
    return Timed(json.loads(done.stdout), whole, float(sampling))


def _fixed(*points: int) -> str:
    return f'method={{allocation="fixed", points={list(points)}}}'


def _speed_ups(folder: Path) -> list[Row]:
    (folder / "flow.toml").write_text('seed = 1\nmodel.entry = "darcy"\n')
    (other := folder / "other").mkdir()
    shutil.copy(folder / "flow.toml", other)
    timed_command(folder, "run", "flow.toml", "--fresh", "--set", _fixed(4, 4))  # compiles
    run = ("run", "flow.toml", "--fresh", "--set", _fixed(8192, 4096, 1024, 128, 16))
    rounds: dict[str, list[tuple[float, float]]] = {"-j 2": [], "2 ranks": []}
    ceilings = []
    for _ in range(_ROUNDS):
        local = timed_command(folder, *run, "-j", "2")
        one = timed_command(folder, *run, "-j", "1")  # between them, since a machine's speed drifts
        for name, two in zip(rounds, (local, timed_command(folder, *run, ranks=2)), strict=True):
            rounds[name].append((one.sampling / two.sampling, one.whole / two.whole))
        # Two cores that share a cache or a physical core cannot give 2, whatever we do.
        with ThreadPoolExecutor(2) as both:
            apart = both.map(lambda place: timed_command(place, *run, "-j", "1"), (folder, other))
            ceilings.append(sum(one.sampling / each.sampling for each in apart))
    rows = []
    for name, ratios in rounds.items():
        sampling, whole = np.transpose(ratios)
        found = f"{spread(sampling, '.2f')}; whole: {spread(whole, '.2f')}"
        case = f"Flow cell, speed-up of {name}"
        rows.append((case, found, "1.8", figures.at_least(case, np.median(sampling), 1.8)))
    control = "The machine's own: two separate runs at once"
    return [*rows, (control, spread(ceilings, ".2f"), "none", True)]


def _efficiency(folder: Path) -> Row:
    """Only the sleep of samples that the estimate uses counts as work."""
    (folder / "sleeper.py").write_text(_SLEEPER)
    cost = [0.01 * 2**level for level in range(10)]
    study = {
        "seed": 1,
        "model": {"entry": "sleeper.py:f", "dimension": 2, "cost": cost},
        "sampler": {"kind": "iid"},
        "tolerance": {"rmse": 3.5e-3},
        "method": {"estimator": "plain"},  # a fit would end this linear model's run at once
    }
    (folder / "sleeper.toml").write_text(tomli_w.dumps(study))
    runs = [timed_command(folder, "run", "sleeper.toml", "--fresh", ranks=_RANKS) for _ in range(3)]
    ideal = sum(level["samples"] * level["cost"] for level in runs[0].summary["levels"]) / _RANKS
    sampling, whole = np.transpose([(run.sampling, run.whole) for run in runs])
    found = (
        f"{spread(ideal / sampling, '.1%')} of {np.median(sampling):.0f} s; "
        f"whole: {np.median(whole):.0f} s"
    )
    case = f"Adaptive run that sleeps, efficiency of {_RANKS} ranks"
    return case, found, "93%", figures.at_least(case, np.median(ideal / sampling), 0.93, noise=0.05)


def _pools(folder: Path) -> Row:
    study = (str(bundled_studies()["two-pools"]), "--set", "tolerance={}")
    study += ("--set", _fixed(65536, 65536, 32768, 8192, 2048), "--set", "levels.finest=4")
    direct = '{name="direct", workers=1, parameters.solver="direct"}'
    study += ("--set", f'resources.pools=[{{name="multigrid", workers=1}}, {direct}]')
    off = []
    for _ in range(_ROUNDS):
        predicted = timed_command(folder, "plan", *study, "--fresh").summary["predicted_seconds"]
        run = timed_command(folder, "run", *study, "--fresh")  # the prediction includes the warm-up
        off.append(run.sampling / predicted - 1)
    found = f"{spread(off, '+.0%')} of {predicted:.0f} s"
    case = "Two solvers as pools, time against the plan"
    met = figures.at_most(case, np.median(np.abs(off)), 0.15, slack_to_target=True)
    return case, found, "within 15%", met


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        rows = [*_speed_ups(Path(name)), _efficiency(Path(name)), _pools(Path(name))]
    print("| Case | Measured, in sampling time | Target | |\n|---|---|---|---|")
    for case, found, target, met in rows:
        print(f"| {case} | {found} | {target} | {'met' if met else 'MISSED'} |")
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
