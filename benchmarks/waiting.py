"""How long a user of a slow model waits, and whether the ranges for that time hold.

The validation's solvers run on SIMULATED workers, with the real planner, scheduler and progress.
A sample takes a time in proportion to its cost, with a random factor. A run's time is given over
its bound: the larger of its work per worker and its longest sample. With `--ranks`, two solvers
really sleep for that long under mpiexec, from the first batch to the last.
"""

import argparse
import math
import random
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import tomli_w

import mlqmc_cli
from benchmarks.figures import spread
from benchmarks.parallel import timed_command
from benchmarks.recorded import figures
from benchmarks.simulation import simulate
from validation import solvers
from validation.problems import BY_NAME

WORKERS, MOST_OVER_BOUND, LEAST_COVERAGE = (12, 64), 1.5, 0.9
# Seconds for a unit of cost, and the standard deviation of the logarithm of a sample's time.
UNIT_SECONDS, TIME_SPREAD = 0.01, 0.15
# A run of *snap* that meets its jump takes millions of samples.
LEFT_OUT = ("snap", "snap with rarest")
SOLVERS = [
    problem
    for problem in BY_NAME.values()
    if problem.entry.startswith("validation.solvers") and problem.name not in LEFT_OUT
]
ROOT = Path(__file__).resolve().parents[1]


class Sleeping:
    """A solver of the validation that takes `unit` seconds for each unit of its cost."""

    inputs = "normal"

    def __init__(self, name, unit):
        self._solver, self._unit = getattr(solvers, name)(), unit
        self.dimension, self.cost = self._solver.dimension, self._solver.cost

    def evaluate(self, level, x):
        time.sleep(self._unit * self.cost(level) * len(x))
        return self._solver.evaluate(level, x)


def bound(summary, workers, unit, longest):
    """Only the samples that the run has used count as work."""
    return max(unit * summary["total_cost"] / workers, longest)


def simulated(problem, workers, seed, folder):
    rng = random.Random(seed)

    def seconds(worker, span):
        deviation = TIME_SPREAD / math.sqrt(span.size)
        factor = rng.lognormvariate(-(deviation**2) / 2, deviation)
        return span.size * UNIT_SECONDS * problem.simulation.cost(span.group) * factor

    study = problem.row(tight=True).study | {"seed": seed}
    run = simulate(study | {"output": {"path": f"{folder}/{seed}.h5"}}, workers, seconds)
    finest = max(level["level"] for level in run.summary["levels"])
    longest = max(j.outcome.seconds / j.span.size for j in run.history if j.span.level == finest)
    return run, run.seconds / bound(run.summary, workers, UNIT_SECONDS, longest)


def ranges_shown(run):
    """For each progress shown: its share of the time, and whether a range is given and holds."""
    ends = [moment for moment, _ in run.shown[1:]] + [run.seconds]
    return [
        (
            (end - moment) / run.seconds,
            progress.seconds_left is not None,
            bool(left := progress.seconds_left) and left[0] <= run.seconds - moment <= left[1],
        )
        for (moment, progress), end in zip(run.shown, ends, strict=True)
    ]


def planned_range(problem, seed, folder):
    study = problem.row(tight=True).study | {"seed": seed, "output": {"path": f"{folder}/plan.h5"}}
    with warnings.catch_warnings(action="ignore", category=mlqmc_cli.MlqmcWarning):
        return mlqmc_cli.plan(study, progress=False).summary()["cost_range"]


def on_simulated_workers(problems, first_seed):
    print("SIMULATED\n\n| Workers | Time over bound | Within 1.5 | Work over that used |")
    print("|---|---|---|---|")
    shown, plans = [], []
    for seed, workers in enumerate(WORKERS, first_seed):
        ratios, work = [], []
        for problem in problems:
            with tempfile.TemporaryDirectory() as folder:
                run, ratio = simulated(problem, workers, seed, folder)
                cost = planned_range(problem, seed, folder)
            ratios.append(ratio)
            used = UNIT_SECONDS * run.summary["total_cost"]
            work.append(sum(job.outcome.seconds for job in run.history) / used)
            shown += ranges_shown(run)
            plans += [cost[0] <= run.summary["total_cost"] <= cost[1]] if cost else []
        within = sum(ratio <= MOST_OVER_BOUND for ratio in ratios)
        print(
            f"| {workers} | {spread(ratios, '.2f')} | {within} of {len(ratios)} "
            f"| {spread(work, '.2f')} |",
            flush=True,
        )
        case = f"Simulated time over bound on {workers} workers"
        figures.at_most(case, np.median(ratios), MOST_OVER_BOUND)
    share, is_given, holds = np.transpose(shown)
    coverage = share @ holds / (share @ is_given)
    print(
        f"\nThe time left is given {share @ is_given / share.sum():.0%} of the time, and holds "
        f"{coverage:.0%} of that time.\nA plan gives a range for the cost of {len(plans)} of "
        f"{len(WORKERS) * len(problems)} runs, and it holds in {sum(plans)}."
    )
    figures.at_least("Coverage of the time left", coverage, LEAST_COVERAGE)
    figures.at_least("Coverage of a plan's range", np.mean(plans), LEAST_COVERAGE)


def on_ranks(ranks):
    for name, unit in (("Corner", 0.03), ("Rod", 0.03)):
        solver = getattr(solvers, name)()
        model = {"entry": "benchmarks.waiting:Sleeping", "parameters": {"name": name, "unit": unit}}
        study = {"seed": 1, "model": model, "tolerance": {"rmse": solver.tolerance}}
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "study.toml").write_text(tomli_w.dumps(study))
            run = timed_command(Path(folder), "run", "study.toml", ranks=ranks)
        longest = unit * max(level["cost"] for level in run.summary["levels"])
        least = bound(run.summary, ranks, unit, longest)
        print(f"{name} on {ranks} ranks: {run.sampling:.1f} s over a bound of {least:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[])
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for ranks in options.ranks:
        on_ranks(ranks)
    if not options.ranks:
        on_simulated_workers(SOLVERS, options.seed)
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
