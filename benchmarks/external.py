"""What mlqmc adds to starting an external program, for each evaluation.

The bare loop starts the program and waits for it. Ours also makes the inputs and a folder, fills a
template, reads a cell of a table, stores the sample and removes the folder. Our time is that of a
whole run, less that of one with few samples, which is all start-up. Processor time, the program's
included, is given too: on a busy machine it is the steadier figure.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mlqmc_cli
from benchmarks.figures import spread
from benchmarks.recorded import figures

SAMPLES, FEW, ROUNDS, TARGET_MS = 500, 8, 7, 3.0
COMMAND = ["cp", "deck.csv", "result.csv"]
DECK = "step,E,load\n" + "".join(f"{step},{{E}},{{load}}\n" for step in range(10))


def clocks() -> np.ndarray:
    """Wall time and processor time."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array(
        [time.perf_counter(), time.process_time() + children.ru_utime + children.ru_stime]
    )


def bare(folder: Path) -> np.ndarray:
    (folder / "deck.csv").write_text(DECK)
    command, began = [shutil.which(COMMAND[0]), *COMMAND[1:]], clocks()
    for _ in range(SAMPLES):
        subprocess.run(command, cwd=folder, check=True)
    return clocks() - began


def ours(folder: Path, samples: int) -> np.ndarray:
    (template := folder / "deck.csv.template").write_text(DECK)
    model = {
        "command": COMMAND,
        "template": str(template),
        "inputs": {
            "E": {"distribution": "lognormal", "mean": 210e9, "cov": 0.05},
            "load": {"distribution": "uniform", "low": 95, "high": 105},
        },
        "outputs": {"E": {"file": "result.csv", "column": "E", "row": -1}},
    }
    study = {
        "model": model,
        "sampler": {"kind": "iid"},
        "method": {"allocation": "fixed", "points": [samples]},
        "levels": {"finest": 0},
        "resources": {"strategy": "serial"},
        "output": {"path": str(folder / "run.h5")},
    }
    (folder / "run.h5").unlink(missing_ok=True)
    began = clocks()
    mlqmc_cli.run(study)
    return clocks() - began


def main() -> int:
    alone, added = [], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours(folder, FEW)
        for _ in range(ROUNDS):
            alone.append(1e3 * bare(folder) / SAMPLES)
            whole = ours(folder, SAMPLES + FEW) - ours(folder, FEW)
            added.append(1e3 * whole / SAMPLES - alone[-1])
    for clock, name in enumerate(("Wall", "Processor")):
        start, extra = (spread(np.array(each)[:, clock], ".2f") for each in (alone, added))
        print(f"{name} time in ms: {start} to start the program, and {extra} added")
    figures.at_most(
        "Milliseconds added to an external sample",
        np.median(added, axis=0)[0],
        TARGET_MS,
        slack_to_target=True,
    )
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
