"""Bayesian MLQMC beside mlqmcpy, and how a fit grows: `python -m benchmarks.bayesian`.

The run is Algorithm 3 on the Asian option with 8 levels and a budget of 2^19 fine-path steps. Both
sides use one thread and are timed by process CPU time, after imports. mlqmcpy needs PyTorch, so it
gets an environment of its own under build/; without one, the comparison is skipped.
"""

import functools
import json
import math
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from mlqmc_models.options import AsianOption
from threadpoolctl import threadpool_limits

from benchmarks.recorded import figures
from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.core.environment import THREAD_VARIABLES
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.points import PointSpec, open_stream
from mlqmc_cli.sampling.posteriors import design_of
from mlqmc_cli.statistics.bayes.likelihood import Kernel, negative_log_likelihood
from mlqmc_cli.statistics.bayes.outputs import Fits
from mlqmc_cli.statistics.bayes.warm_starts import EVERY_DOUBLING
from mlqmc_cli.study.loading import load_study

ENVIRONMENT = Path(__file__).parent.parent / "build" / "mlqmcpy"
LEVELS, BUDGET, EXACT = 8, 2**19, 5.551417808076
OUR_RUNS, PEER_RUNS, PEER_REPLAYS = 50, 3, 40
LEAST_SPEEDUP = 10
SIZES, DIMENSION = (2**13, 2**16, 2**19), 16
# Larger arrays leave the caches, which costs this much without any growth in work.
MOST_BEYOND_N_LOG_N = 1.5

# A few slow runs cannot show an RMSE. The estimate is a plain mean, so each run's final counts are
# replayed on fresh randomisations of the same points, without the fits.
PEER_SCRIPT = """
import json, sys, time
import qmcpy, torch
from mlqmcpy import GaussianProcessMLQMCIterator
from mlqmcpy.problems.financial_options import MLFinancialOption

levels, budget, runs, replays = map(int, sys.argv[1:])
torch.set_num_threads(1)
option = MLFinancialOption(levels, dict(
    option="ASIAN", asian_mean="GEOMETRIC", asian_mean_quadrature_rule="RIGHT", call_put="CALL",
    start_price=100, strike_price=100, interest_rate=0.05, volatility=0.2, t_final=1))
seconds, estimates = [], []
for run in range(runs):
    began, counts = time.process_time(), [0] * levels
    rounds = GaussianProcessMLQMCIterator(
        option.ds, cost_per_level=option.ds, max_budget=budget, seed=run,
        discrete_distribution_type=qmcpy.DigitalNetB2)
    for asked in rounds:
        rounds.update({level: option.ml(level, x) for level, x in asked.items()})
        for level, x in asked.items():
            counts[level] += len(x)
    seconds.append(time.process_time() - began)
    for replay in range(run * replays, (run + 1) * replays):
        nets = [qmcpy.DigitalNetB2(int(d), seed=[replay, int(d)]) for d in option.ds]
        estimates.append(sum(option.ml(l, nets[l](n)).mean() for l, n in enumerate(counts)))
print(json.dumps({"seconds": seconds, "estimates": estimates}))
"""


class FinePathAsian(AsianOption):
    """Counts a correction as its fine path alone, as mlqmcpy's budget does."""

    def pair_cost(self, level):
        return self.cost(level)


class PrincipalAsian(FinePathAsian):
    """With paths from principal components, as in mlqmcpy's model: the same integrand."""

    def _paths(self, level, x):
        return x @ _principal_components(self.dimension(level))


@functools.cache
def _principal_components(steps):
    angles = np.pi * (2 * np.arange(steps)[:, None] + 1) / (2 * steps + 1)
    scales = 1 / (np.sin(angles / 2) * math.sqrt(steps * (2 * steps + 1)))
    return scales * np.sin(angles * np.arange(steps + 1))


def peer_python():
    """Sets the environment up on first use. None if that fails."""
    python = str(ENVIRONMENT / "bin" / "python")
    imports = [python, "-c", "import mlqmcpy"]
    if Path(python).exists() and subprocess.run(imports, capture_output=True).returncode == 0:
        return python
    print(f"Installing mlqmcpy and PyTorch into {ENVIRONMENT}.", file=sys.stderr)
    install = [python, "-m", "pip", "install", "--quiet"]
    for command in (
        [sys.executable, "-m", "venv", str(ENVIRONMENT)],
        [*install, "torch==2.13.0", "qmcpy", "fastgps", "prettytable"],
        # It asks for Python 3.12 but runs on 3.11. Its dependencies must keep their own limits.
        [*install, "--no-deps", "--ignore-requires-python", "mlqmcpy"],
        imports,
    ):
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            print(done.stderr[-1000:], file=sys.stderr)
            return None
    return python


def peer_runs():
    if (python := peer_python()) is None:
        return None
    done = subprocess.run(
        [python, "-c", PEER_SCRIPT, *map(str, (LEVELS, BUDGET, PEER_RUNS, PEER_REPLAYS))],
        env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
        capture_output=True,
        text=True,
    )
    if done.returncode:
        print(done.stderr[-1000:], file=sys.stderr)
        return None
    return json.loads(done.stdout.splitlines()[-1])


def our_runs(model):
    loaded = load_study(
        {
            "model": {"entry": f"benchmarks.bayesian:{model.__name__}"},
            "levels": {"finest": LEVELS - 1, "warmup": 8},  # mlqmcpy's default
            "budget": {"cost": BUDGET},
            "method": {"allocation": "greedy", "error": "bayesian"},
        }
    )
    simulation = load_model(loaded)
    run_in_memory(loaded, simulation, OUR_RUNS)  # loads the compiled kernels
    seconds, estimates = [], []
    for seed in range(OUR_RUNS):
        began = time.process_time()
        estimates.append(run_in_memory(loaded, simulation, seed)[0].assessment.estimate[0])
        seconds.append(time.process_time() - began)
    return {"seconds": seconds, "estimates": estimates}


def rmse_of(runs):
    """With its standard error."""
    squares = (np.array(runs["estimates"]) - EXACT) ** 2
    rmse = math.sqrt(squares.mean())
    return rmse, squares.std(ddof=1) / math.sqrt(len(squares)) / (2 * rmse)


def beside_mlqmcpy():
    ours, peer = our_runs(PrincipalAsian), peer_runs()
    rows = {
        "mlqmc, principal components": ours,
        "mlqmc, Brownian bridge": our_runs(FinePathAsian),
        "mlqmcpy, principal components": peer,
    }
    print("| Asian option | Median seconds (range) | RMSE | Estimates |\n|---|---|---|---|")
    for name, runs in rows.items():
        if runs:
            seconds, (rmse, spread) = runs["seconds"], rmse_of(runs)
            print(
                f"| {name} | {statistics.median(seconds):.2f} ({min(seconds):.2f} to "
                f"{max(seconds):.2f}) | {rmse:.2e} ± {spread:.1e} | {len(runs['estimates'])} |"
            )
    if peer is None:
        print("\nmlqmcpy could not be installed or run, so the comparison is skipped.")
        return
    speedup = statistics.median(peer["seconds"]) / statistics.median(ours["seconds"])
    (mine, my_spread), (theirs, their_spread) = rmse_of(ours), rmse_of(peer)
    spread = math.hypot(my_spread / mine, their_spread / theirs) * mine / theirs
    missed = not figures.at_least("Bayesian: times faster than mlqmcpy", speedup, LEAST_SPEEDUP)
    missed |= not figures.at_most(
        "Bayesian: RMSE over mlqmcpy's", mine / theirs, 1 + 2 * spread, slack_to_target=True
    )
    print(
        f"\nOn the same integrand: {speedup:.0f} times as fast, at {mine / theirs:.2f} ± "
        f"{spread:.2f} times the RMSE. The target of {LEAST_SPEEDUP} times, at an RMSE no worse "
        f"within two standard errors, is {'MISSED' if missed else 'met'}."
    )


def least_seconds(work, repeats):
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def fit_seconds(kind, points):
    """Of one likelihood with its gradient, and of a whole posterior from nothing."""
    spec = PointSpec(kind, seed=1, periodize=kind == "lattice")
    design = design_of(spec, 0, DIMENSION)
    x = open_stream(spec, 0, DIMENSION).normal(0, points)
    samples = np.maximum(x @ (1 / np.arange(1, DIMENSION + 1)), 0)[None]
    power, kernel = design.spectrum(samples) ** 2, Kernel.typical(DIMENSION)
    layout = Layout((("q", ()),))

    def whole():
        Fits(design, layout, EVERY_DOUBLING).posterior(points, samples.__getitem__)

    once = least_seconds(lambda: negative_log_likelihood(design, kernel, power), 5)
    return once, least_seconds(whole, 2)


def growth():
    """Rules have 2^m points, so the growth over 10 times the points comes from a fitted power."""
    steps = np.log10(SIZES)
    expected = 10 ** np.polyfit(steps, np.log10(SIZES * np.log2(SIZES)), 1)[0]
    titles = " | ".join(f"{points:,} points" for points in SIZES)
    print(f"\n| d = {DIMENSION}, milliseconds | {titles} | Growth for 10 times the points |")
    print("|---" * (len(SIZES) + 2) + "|")
    missed = False
    for kind in ("sobol", "lattice"):
        columns = np.array([fit_seconds(kind, points) for points in SIZES]).T
        for name, seconds in zip(("likelihood and gradient", "whole fit"), columns, strict=True):
            factor = 10 ** np.polyfit(steps, np.log10(seconds), 1)[0]
            most, label = MOST_BEYOND_N_LOG_N * expected, f"Bayesian: growth of {kind} {name}"
            missed |= not figures.at_most(label, factor, most, slack_to_target=True)
            cells = " | ".join(f"{1e3 * each:.1f}" for each in seconds)
            print(f"| {kind}, {name} | {cells} | {factor:.1f} |")
    print(f"\nn log n grows by {expected:.1f}. That target is {'MISSED' if missed else 'met'}.")


def main():
    with threadpool_limits(1):
        beside_mlqmcpy()
        growth()
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
