"""What the driver adds to a cheap NumPy model, with 10^7 samples all stored.

The bare loop draws from NumPy's generator, calls the model and keeps sums, at its best batch
size. Our time runs from the first batch until the process has ended, with the run file on disk,
less that of the same study with 1,000 samples, which is all start-up.
"""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from benchmarks.figures import spread
from benchmarks.recorded import figures
from benchmarks.whole_runs import MLQMC, timed

SAMPLES, DIMENSION, ROUNDS = 10**7, 8, 11
TARGETS = {"normal": 1.3, "uniform": 1.15}
MODEL = """
import numpy as np

def growth(level, x):
    return np.maximum(np.exp(0.02 + 0.07 * x.sum(axis=1)) - 1, 0)
"""
STUDY = """
seed = 1
[model]
entry = "cheap.py:growth"
dimension = {dimension}
inputs = "{inputs}"
[sampler]
kind = "iid"
[method]
allocation = "fixed"
points = [1000]
"""


def bare_loop(model, inputs, batch):
    rng, total, squares = np.random.default_rng(1), 0.0, 0.0
    draw = rng.standard_normal if inputs == "normal" else rng.random
    began = time.perf_counter()
    for start in range(0, SAMPLES, batch):
        values = model(0, draw((min(batch, SAMPLES - start), DIMENSION)))
        total, squares = total + values.sum(), squares + values @ values
    return time.perf_counter() - began


def ours(folder, cores):
    seconds = []
    for samples in (1000, SAMPLES):
        for old in folder.glob("runs/*"):
            old.unlink()
        os.sync()  # deleting the last run is not this one's work
        command = [MLQMC, "run", "cheap.toml", "-j", "1", "--set", f"method.points=[{samples}]"]
        timed(command, cores, folder)
        ended = time.time()
        with h5py.File(folder / "runs/cheap.h5") as file:
            seconds.append(ended - file["timings"]["began"].min())
    return seconds[1] - seconds[0]


def main():
    allowed = sorted(os.sched_getaffinity(0))
    print(
        "| Inputs | Cores | Bare loop | mlqmc, one worker | Ratio | Target |\n" + "|---" * 6 + "|"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "cheap.py").write_text(MODEL)
        sys.path.insert(0, name)
        from cheap import growth

        for inputs, target in TARGETS.items():
            (folder / "cheap.toml").write_text(STUDY.format(dimension=DIMENSION, inputs=inputs))
            batch = min((2**10, 2**12, 2**14, 2**16), key=lambda n: bare_loop(growth, inputs, n))
            ours(folder, allowed)  # compiles
            for cores in (allowed[:1], allowed[:2]):
                pairs = [
                    (bare_loop(growth, inputs, batch), ours(folder, cores)) for _ in range(ROUNDS)
                ]
                bare, driven = np.transpose(pairs)
                ratios = driven / bare
                ratio = statistics.median(ratios)
                figures.at_most(
                    f"Overhead, {inputs} inputs, cores: {len(cores)}",
                    ratio,
                    target,
                    slack_to_target=True,
                )
                print(
                    f"| {inputs} | {len(cores)} | {np.median(bare):.2f} s | "
                    f"{np.median(driven):.2f} s | "
                    f"{spread(ratios, '.2f')} | "
                    f"{target}{' MISSED' if ratio > target else ''} |",
                    flush=True,
                )
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
