"""What mlqmc adds to starting an external program, for each evaluation.

The bare loop starts the program and waits for it. Ours also makes the inputs and a folder, fills a
template, reads a cell of a table, stores the sample and removes the folder. Our time is that of a
whole run, less that of one with few samples, which is all start-up.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mlqmc_cli
from benchmarks.figures import spread
from validation.recorded import figures

SAMPLES, FEW, ROUNDS, TARGET_MS = 500, 8, 7, 3.0
COMMAND = ["cp", "deck.csv", "result.csv"]
DECK = "step,E,load\n" + "".join(f"{step},{{E}},{{load}}\n" for step in range(10))


def bare(folder: Path) -> float:
    (folder / "deck.csv").write_text(DECK)
    command, began = [shutil.which(COMMAND[0]), *COMMAND[1:]], time.perf_counter()
    for _ in range(SAMPLES):
        subprocess.run(command, cwd=folder, check=True)
    return time.perf_counter() - began


def ours(folder: Path, samples: int) -> float:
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
        "resources": {"strategy": "serial"},
        "output": {"path": str(folder / "run.h5")},
    }
    (folder / "run.h5").unlink(missing_ok=True)
    began = time.perf_counter()
    mlqmc_cli.run(study)
    return time.perf_counter() - began


def main() -> int:
    alone, added = [], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours(folder, FEW)
        for _ in range(ROUNDS):
            alone.append(1e3 * bare(folder) / SAMPLES)
            whole = ours(folder, SAMPLES + FEW) - ours(folder, FEW)
            added.append(1e3 * whole / SAMPLES - alone[-1])
    print(f"Starting the program: {spread(alone, '.2f')} ms")
    print(f"mlqmc adds: {spread(added, '.2f')} ms; the target is at most {TARGET_MS:g} ms")
    figures.at_most(
        "Milliseconds added to an external sample",
        np.median(added),
        TARGET_MS,
        slack_to_target=True,
    )
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
