"""What the driver adds to a cheap NumPy model, with 10^7 samples all stored.

The bare loop draws from NumPy's generator, calls the model and keeps sums, at its best batch
size. Start-up is left out of both: it is the time of the same study with 1,000 samples.
"""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.whole_runs import MLQMC, timed

SAMPLES, DIMENSION, ROUNDS, TARGET = 10**7, 8, 5, 1.3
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
        command = [MLQMC, "run", "cheap.toml", "-j", "1", "--set", f"method.points=[{samples}]"]
        seconds.append(timed(command, cores, folder)[0])
    return seconds[1] - seconds[0]


def main():
    allowed, missed = sorted(os.sched_getaffinity(0)), False
    print(
        "| Inputs | Cores | Bare loop | mlqmc, one worker | Ratio | Target |\n" + "|---" * 6 + "|"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "cheap.py").write_text(MODEL)
        sys.path.insert(0, name)
        from cheap import growth

        for inputs in ("normal", "uniform"):
            (folder / "cheap.toml").write_text(STUDY.format(dimension=DIMENSION, inputs=inputs))
            batch = min((2**10, 2**12, 2**14, 2**16), key=lambda n: bare_loop(growth, inputs, n))
            for cores in (allowed[:1], allowed[:2]):
                pairs = [
                    (bare_loop(growth, inputs, batch), ours(folder, cores)) for _ in range(ROUNDS)
                ]
                bare, driven = np.transpose(pairs)
                ratios = driven / bare
                ratio = statistics.median(ratios)
                missed |= ratio > TARGET
                print(
                    f"| {inputs} | {len(cores)} | {np.median(bare):.2f} s | "
                    f"{np.median(driven):.2f} s | "
                    f"{ratio:.2f} ({ratios.min():.2f}-{ratios.max():.2f}) | "
                    f"{TARGET}{' MISSED' if ratio > TARGET else ''} |",
                    flush=True,
                )
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
