"""Is the tolerance kept? Many seeds of the default method on every problem and point set."""

import argparse
import itertools
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.core.environment import cores_allowed
from mlqmc_cli.study.loading import load_study
from validation.problems import BY_NAME
from validation.recorded import figures

SAMPLERS = ("sobol", "lattice", "iid")
TOLERANCES = ("loose", "tight")
MOST_RMSE, LEAST_COVERAGE = 1.05, 0.92
# Bounds at 95% are asked for at this multiple of each root-mean-square error: about as much work.
BOUND_OVER_RMSE = 2.5


@dataclass(frozen=True)
class Cell:
    problem: str
    sampler: str
    tight: bool
    bound: bool  # an absolute tolerance at 95% confidence, in place of an rmse

    @property
    def tolerance(self):
        rmse = BY_NAME[self.problem].tolerances(self.sampler)[self.tight]
        return rmse * BOUND_OVER_RMSE if self.bound else rmse

    def study(self, **tables):
        tolerance = {"absolute" if self.bound else "rmse": self.tolerance}
        return BY_NAME[self.problem].study(self.sampler, tolerance=tolerance, **tables)


@dataclass(frozen=True)
class Measured:
    rmse: float  # over the tolerance
    coverage: float  # of the run's own 95% interval
    cost: float
    solver_runs: float
    largest_cost: float
    rounds: float
    finest: float
    unconverged: int
    seconds: float


def seeds_of(cell, count, first=0):
    """Each case has seeds of its own, so that one unlucky seed cannot count twice."""
    first += 1000 * zlib.crc32(repr(cell).encode())
    return range(first, first + count)


def measure(cell, seeds, **tables):
    return judge(cell, cell.study(**tables), seeds)


def judge(cell, study, seeds):
    """The study's first output, against the answer to the cell's problem."""
    problem, began = BY_NAME[cell.problem], time.process_time()
    simulation, rows = load_model(loaded := load_study(study)), []
    for seed in seeds:
        step, loop = run_in_memory(loaded, simulation, seed)
        rows.append(
            (
                step.assessment.estimate[0] - problem.exact,
                step.assessment.error[0] * (1 if cell.bound else 1.96),
                step.statistics.spent,
                sum(loop.evaluations({})),
                len(loop.sampler.rounds),
                step.statistics.levels[-1].level,
                step.decision.status != "converged",
            )
        )
    miss, half_width, cost, runs, rounds, finest, unconverged = np.array(rows).T
    return Measured(
        float(np.sqrt(np.mean(miss**2)) / cell.tolerance),
        float(np.mean(np.abs(miss) <= half_width)),
        *(float(np.median(each)) for each in (cost, runs)),
        float(cost.max()),
        *(float(np.median(each)) for each in (rounds, finest)),
        int(unconverged.sum()),
        time.process_time() - began,
    )


def misses_target(cell, measured, seeds, label=""):
    """Three standard deviations of each figure, over so many seeds, are put down to chance."""
    options = {"slack_to_target": True}
    name = f"{cell.problem}{label}, {cell.sampler}, {'bound' if cell.bound else 'rmse'} "
    name += f"{cell.tolerance:.2g}"
    uncovered = 3 * np.sqrt((1 - LEAST_COVERAGE) / seeds)
    met = figures.at_least(
        f"{name}: coverage", measured.coverage, LEAST_COVERAGE, uncovered, **options
    )
    if not cell.bound:
        met &= figures.at_most(
            f"{name}: RMSE", measured.rmse, MOST_RMSE, 3 / np.sqrt(seeds), **options
        )
    met &= figures.at_most(f"{name}: unconverged", measured.unconverged / seeds, 0, 1, **options)
    figures.at_most(f"{name}: cost", measured.cost, np.inf, noise=1.2)  # counts come in doublings
    return not met


def print_table(results, names, samplers):
    """Each entry is the worse of the two tolerances."""
    print("\n| Problem | " + " | ".join(samplers) + " |\n|---" + "|---" * len(samplers) + "|")
    for name in names:
        entries = []
        for sampler in samplers:
            own = {c: m for c, m in results.items() if (c.problem, c.sampler) == (name, sampler)}
            ratio = max((m.rmse for c, m in own.items() if not c.bound), default=np.nan)
            coverage = [
                min((m.coverage for c, m in own.items() if c.bound == bound), default=np.nan)
                for bound in (False, True)
            ]
            shown = [f"{ratio:.2f}", *(f"{each:.1%}" for each in coverage)]
            entries.append(", ".join(each for each in shown if "nan" not in each))
        print(f"| {name}{' (held out)' * BY_NAME[name].held_out} | {' | '.join(entries)} |")


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--problems", nargs="+", choices=BY_NAME, default=list(BY_NAME))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument("--kinds", nargs="+", choices=("rmse", "bound"), default=("rmse", "bound"))
    parser.add_argument("--tolerances", nargs="+", choices=TOLERANCES, default=TOLERANCES)
    parser.add_argument("--workers", type=int, default=cores_allowed())
    options = parser.parse_args(arguments)
    threadpool_limits(1)
    tight = [each == "tight" for each in options.tolerances]
    bounds = [kind == "bound" for kind in options.kinds]
    cells = [
        Cell(*each) for each in itertools.product(options.problems, options.samplers, tight, bounds)
    ]
    seeds = [seeds_of(cell, options.seeds, options.first_seed) for cell in cells]
    results = {}
    print(
        "problem              points  kind  tolerance  RMSE  covers     cost  largest     runs "
        "rounds finest  CPU s"
    )
    with ProcessPoolExecutor(options.workers) as pool:
        for cell, m in zip(cells, pool.map(measure, cells, seeds), strict=True):
            results[cell] = m
            print(
                f"{cell.problem:20} {cell.sampler:7} {'bound' if cell.bound else 'rmse':5} "
                f"{cell.tolerance:9.2g} {m.rmse:5.2f} {m.coverage:7.1%} {m.cost:8.2g} "
                f"{m.largest_cost:8.2g} {m.solver_runs:8.0f} "
                f"{m.rounds:6.0f} {m.finest:6.0f} {m.seconds:6.1f}"
                + f" {m.unconverged} unconverged" * bool(m.unconverged)
                + " MISSED" * misses_target(cell, m, options.seeds),
                flush=True,
            )
    print_table(results, options.problems, options.samplers)
    return figures.exit_code()


if __name__ == "__main__":
    import sys

    sys.exit(main(sys.argv[1:]))
