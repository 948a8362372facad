"""Whole processes beside QMCPy: the Asian option, a tiny study, and `--help`.

Both sides run in turns, pinned to the same cores. A ratio is the peer's wall time over ours:
the median of the rounds, then their range.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from mlqmc_models.options import AsianOption

from benchmarks.figures import spread
from benchmarks.recorded import figures

MLQMC = str(Path(sys.executable).parent / "mlqmc")
EXACT = AsianOption().exact
QMC_RMSE = 5e-4  # so tight that start-up does not decide the ratio
PEER = """
import sys, warnings, qmcpy
warnings.simplefilter("ignore")
kind, rmse, seed = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
iid = kind == "iid"
points = qmcpy.IIDStdUniform(seed=seed) if iid else qmcpy.DigitalNetB2(seed=seed, replications=32)
option = qmcpy.FinancialOption(
    points, volatility=0.2, start_price=100, strike_price=100, interest_rate=0.05, d_coarsest=8,
    asian_mean="GEOMETRIC", asian_mean_quadrature_rule="RIGHT",
)
method = qmcpy.CubMLMC if iid else qmcpy.CubMLQMC
print(float(method(option, rmse_tol=rmse, levels_max=12).integrate()[0]))
"""


# At a tight tolerance the peer's paths have 16,384 steps, and it could run for hours. So it is
# stopped at this multiple of our time, and the ratio is then a lower bound.
PATIENCE = 50


def timed(command, cores, folder, timeout=None, **variables):
    began = time.perf_counter()
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=True,
        timeout=timeout,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )
    return time.perf_counter() - began, done.stdout


def print_row(work, cores, pairs, target, note=""):
    ours, theirs = np.transpose(pairs)
    ratios = theirs / ours
    ratio = statistics.median(ratios)
    print(
        f"| {work} | {len(cores)} | {statistics.median(ours):.2f} s | "
        f"{statistics.median(theirs):.2f} s | {spread(ratios)} | "
        f"{target}{'' if ratio >= target else ' MISSED'} | {note} |",
        flush=True,
    )
    figures.at_least(f"{work}, cores: {len(cores)}: times faster", ratio, target)


def asian_option(kind, rmse, target, cores, folder, rounds):
    study = (
        f'[model]\nentry = "asian-option"\n[sampler]\nkind = "{kind}"\n[tolerance]\nrmse = {rmse}'
    )
    (folder / "asian.toml").write_text(study)
    pairs, errors = [], []
    for seed in range(rounds):
        for old in folder.glob("runs/*"):
            old.unlink()
        command = [MLQMC, "run", "asian.toml", "--json", "--set", f"seed={seed}"]
        ours, printed = timed(command, cores, folder)
        peer = [sys.executable, "-c", PEER, kind, str(rmse), str(seed)]
        try:
            theirs, answer = timed(peer, cores, folder, timeout=PATIENCE * ours)
        except subprocess.TimeoutExpired:
            theirs, answer = PATIENCE * ours, "nan"
        pairs.append((ours, theirs))
        errors.append(
            (json.loads(printed)["outputs"]["q"]["estimate"] - EXACT, float(answer) - EXACT)
        )
    achieved = np.sqrt(np.mean(np.square(errors), axis=0)) / rmse
    of_peer = "QMCPy was stopped" if np.isnan(achieved[1]) else f"theirs {achieved[1]:.2f}"
    note = f"error over tolerance: ours {achieved[0]:.2f}, {of_peer}"
    print_row(f"Asian option, {kind}, rmse {rmse:g}", cores, pairs, target, note)


def beside_import(work, command, target, cores, folder):
    pairs = []
    for _ in range(9):
        for old in folder.glob("runs/*"):
            old.unlink()
        ours = timed(command, cores, folder)[0]
        pairs.append((ours, timed([sys.executable, "-c", "import qmcpy"], cores, folder)[0]))
    print_row(work, cores, pairs, target, "beside `import qmcpy`")


def on_an_empty_cache(cores, folder):
    """The starter study's first run, beside importing what any such program must."""
    ratios, imports = [], [sys.executable, "-c", "import numpy, scipy.special, h5py"]
    for _ in range(9):
        with tempfile.TemporaryDirectory() as cache:
            command = [MLQMC, "run", "study.toml", "--fresh"]
            ours = timed(command, cores, folder, NUMBA_CACHE_DIR=cache)[0]
        ratios.append(ours / timed(imports, cores, folder)[0])
    print(f"\nA tiny study on an empty cache takes {spread(ratios)} times as long as the imports.")
    figures.at_most("A tiny study on an empty cache, over the imports", np.median(ratios), 3)


def print_compile_times(cores, folder):
    """A study's first run, with an empty numba cache, less its second."""
    timed([MLQMC, "init", "darcy"], cores, folder)
    for study, *settings in (
        ["asian-option.toml"],
        ["darcy.toml", "--set", "tolerance.absolute=0.02"],
    ):
        command = [MLQMC, "run", study, "--fresh", *settings]
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (timed(command, cores, folder, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
        print(f"Compiling for {study}: {cold - warm:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--start-up", action="store_true", help="only the rows on start-up")
    only.add_argument("--qmc", action="store_true", help="only the Asian option with QMC")
    options = parser.parse_args()
    allowed = sorted(os.sched_getaffinity(0))
    one, two = allowed[:1], allowed[:2]
    print("| Work | Cores | mlqmc | QMCPy | Times faster | Target | |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        timed([MLQMC, "init"], two, folder)
        timed([MLQMC, "init", "asian-option"], two, folder)
        iid = ["--set", "sampler.kind=iid", "--set", "tolerance.rmse=0.1"]
        for settings in (["--set", f"tolerance.rmse={QMC_RMSE}"], iid):
            compiling = [MLQMC, "run", "asian-option.toml", "--fresh", *settings]
            timed(compiling, two, folder)
        if not options.start_up:
            asian_option("sobol", QMC_RMSE, 40, two, folder, rounds=1)
        if options.qmc:
            return figures.exit_code()
        for cores in (one, two):
            beside_import("A tiny study", [MLQMC, "run", "study.toml"], 1, cores, folder)
            beside_import("`mlqmc --help`", [MLQMC, "--help"], 4, cores, folder)
        if not options.start_up:
            asian_option("iid", 5e-3, 5, two, folder, rounds=3)
        on_an_empty_cache(two, folder)
        print_compile_times(two, folder)
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
