"""Kills real runs at random moments; every one must resume to the uninterrupted result.

After each kill a copy of the run is finished and compared, and the run itself is started again
in another way, so that kills also pile up on one file.
"""

import contextlib
import multiprocessing
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil

import mlqmc_cli

KILLS = 1000
_PROGRAM = [sys.executable, "-m", "mlqmc_cli", "run", "study.toml"]
_MPIEXEC = shutil.which("mpiexec") or str(Path(sys.executable).with_name("mpiexec"))
LAUNCHES = {
    "serial": [*_PROGRAM, "--set", "resources.strategy=serial"],
    "-j 2": [*_PROGRAM, "-j", "2"],
    "mpiexec -n 2": [_MPIEXEC, "-n", "2", *_PROGRAM],
}
# `mlqmc_cli.run` in a fork of this process. With its libraries loaded it starts far sooner than a
# command does, so it takes most of the kills.
_FORK = "Python"
_TURNS = [*LAUNCHES, *[_FORK] * 17]
_MODEL = """
import os, time
import numpy as np

def wave(level, x):
    time.sleep(float(os.environ.get("PAUSE", 0)) * len(x))
    phase = x.sum(axis=1) + 4.0**-level * x[:, 0]
    return {"q": np.sin(phase), "profile": np.cos(np.outer(phase, np.linspace(0, 1, 40)))}
"""
_SOLVER = """
{ x[NR] = $1; sum += $1 }
END { printf "%.17g", sin(sum + 4^-level * x[1]) }
"""
_STUDY = """
seed = {seed}
model = {{ {model}, dimension = 3, cost = [1, 2, 4, 8, 16, 32, 64, 128, 256] }}
sampler = {{ kind = "{kind}" }}
{goal}
output = {{ path = "run.h5", checkpoint_seconds = 0.1, samples = {samples} }}
"""
_TOLERANCES = {"sobol": 4e-5, "iid": 4e-3}
# Each evaluation of a program is a process, so its counts are fixed and small.
_PROGRAMS_POINTS = {"sobol": [2, 1], "iid": [32, 16, 8]}
_SAMPLING_SECONDS = 0.6


@dataclass(frozen=True)
class Kill:
    launch: str
    study: str
    moment: str
    problem: str | None


def stored_samples(path: Path) -> dict[str, Any]:
    found: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        file["levels"].visititems(
            lambda name, item: found.update({name: item[()]} if hasattr(item, "shape") else {})
        )
    return found


def _finished_copy(folder: Path, copy: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(folder, copy)
    if (copy / "run.h5").exists():
        mlqmc_cli.load(copy / "run.h5")
    return mlqmc_cli.run(copy / "study.toml").summary(), stored_samples(copy / "run.h5")


def difference(found: tuple[Any, Any], expected: tuple[Any, Any]) -> str | None:
    (summary, samples), (reference, reference_samples) = found, expected
    points = [
        [(lv["level"], lv["points"]) for lv in each["levels"]] for each in (summary, reference)
    ]
    if summary["status"] != reference["status"] or points[0] != points[1]:
        return f"{summary['status']} with {points[0]}, not {points[1]}"
    for name, output in reference["outputs"].items():
        if not np.allclose(summary["outputs"][name]["estimate"], output["estimate"], 1e-12, 1e-15):
            return f"the estimate of {name} differs"
    for name, values in reference_samples.items():
        if not np.allclose(samples[name], values, rtol=0, atol=1e-14):
            return f"the samples in {name} differ"
    return None


class _Fork:
    """As much of `subprocess.Popen` as is needed here."""

    def __init__(self, folder: Path, pause: float) -> None:
        def run() -> None:
            os.environ["PAUSE"] = str(pause)
            mlqmc_cli.run(folder / "study.toml")

        process = self._process = multiprocessing.get_context("fork").Process(target=run)
        process.start()
        self.pid, self.kill, self.wait = process.pid, process.kill, process.join

    def poll(self) -> int | None:
        return self._process.exitcode


def _start(folder: Path, launch: str, pause: float) -> subprocess.Popen[bytes] | _Fork:
    if launch == _FORK:
        return _Fork(folder, pause)
    return subprocess.Popen(
        LAUNCHES[launch],
        cwd=folder,
        env={**os.environ, "PAUSE": str(pause)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def _kill(process: subprocess.Popen[bytes] | _Fork, whole_tree: bool) -> None:
    """As a scheduler does, or else only the first process, whose children must follow it."""
    family = []
    with contextlib.suppress(psutil.Error):
        family = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    for member in family if whole_tree else ():
        with contextlib.suppress(psutil.Error):
            member.kill()
    process.wait()
    deadline = time.monotonic() + 60
    for member in family:
        with contextlib.suppress(psutil.Error):
            while member.status() != psutil.STATUS_ZOMBIE:
                if time.monotonic() > deadline:
                    raise RuntimeError(f"{member.cmdline()} outlived its run")
                time.sleep(0.005)


def _launch_and_kill(folder: Path, launch: str, pause: float, rng: random.Random) -> str | None:
    """The moment of the kill, or None if the run ended first."""
    journal, partial = folder / "run.h5.journal", folder / "run.h5.partial"

    def size() -> int:
        with contextlib.suppress(OSError):
            return journal.stat().st_size
        return 0

    def wait_for(happened: Callable[[], bool]) -> None:
        while process.poll() is None and not happened():
            time.sleep(0.001)

    moment = rng.choices(("starting", "sampling", "finishing"), (2, 6, 2))[0]
    size_before, began = size(), time.time()
    process = _start(folder, launch, pause)

    def is_new(path: Path) -> bool:
        with contextlib.suppress(OSError):
            return path.stat().st_mtime > began
        return False

    def is_sampling() -> bool:
        has_grown = size() > size_before + 8000 or (size_before > 0 and is_new(partial))
        return has_grown or is_new(folder / "run.h5.work")

    if moment == "starting":
        wait_for(lambda: is_new(folder / "run.h5.lock"))
    else:
        wait_for(is_sampling)
    if moment == "finishing":
        wait_for(lambda: is_new(partial))
    time.sleep(rng.uniform(0, _SAMPLING_SECONDS / 2 if moment == "sampling" else 0.03))
    if (code := process.poll()) is not None:
        if code:
            raise RuntimeError(f"{launch} in {folder} exited with {code}")
        return None
    _kill(process, whole_tree=launch.startswith("mpiexec") or rng.random() < 0.5)
    return moment


def _write_study(folder: Path, rng: random.Random) -> str:
    """Returns what kind of study it is."""
    kind, keeps_samples = rng.choice(list(_TOLERANCES)), rng.random() < 0.6
    if is_program := rng.random() < 0.3:
        (folder / "solver.awk").write_text(_SOLVER)
        model = 'command = ["awk", "-v", "level={level}", "-f", "solver.awk"]'
        goal = f'method = {{ allocation = "fixed", points = {_PROGRAMS_POINTS[kind]} }}'
    else:
        (folder / "model.py").write_text(_MODEL)
        model, goal = 'entry = "model.py:wave"', f"tolerance.rmse = {_TOLERANCES[kind]}"
    samples = str(keeps_samples).lower()
    (folder / "study.toml").write_text(
        _STUDY.format(seed=rng.randrange(1000), model=model, kind=kind, goal=goal, samples=samples)
    )
    return f"{'program' if is_program else 'function'}, {'samples' if keeps_samples else 'moments'}"


def kills(launches: list[str], seed: int, top: Path) -> Iterator[Kill]:
    """One kill for each of `launches`."""
    rng, folder, waiting = random.Random(seed), top / "run", list(launches)
    while waiting:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        study = _write_study(folder, rng)
        expected = _finished_copy(folder, top / "copy")
        pause = _SAMPLING_SECONDS / sum(level["samples"] for level in expected[0]["levels"])
        while waiting and (moment := _launch_and_kill(folder, waiting[0], pause, rng)):
            try:
                problem = difference(_finished_copy(folder, top / "copy"), expected)
            except mlqmc_cli.MlqmcError as error:
                problem = str(error)
            yield Kill(waiting.pop(0), study, moment, problem)
            if moment == "finishing" and rng.random() < 0.7:
                break


def main(count: int = KILLS) -> bool:
    """Says whether every kill was survived."""
    with tempfile.TemporaryDirectory() as top:
        found = list(kills([_TURNS[i % len(_TURNS)] for i in range(count)], 2016, Path(top)))
    print("| By | Which | Kills | Resumed to the same result |\n|---|---|---|---|")
    for aspect in ("launch", "study", "moment"):
        total = Counter(getattr(kill, aspect) for kill in found)
        survived = Counter(getattr(kill, aspect) for kill in found if not kill.problem)
        for which in sorted(total):
            print(f"| {aspect} | {which} | {total[which]} | {survived[which]} |")
    missed = [kill for kill in found if kill.problem]
    for kill in missed:
        print(f"\nMISSED: {kill.launch} ({kill.study}), killed while {kill.moment}: {kill.problem}")
    return not missed


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:2])))
