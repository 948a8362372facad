"""Does a design study find a design that is near the optimum and truly feasible, in few runs?

  python -m validation.design             as in `make validate`
  python -m validation.design --seeds 20  so many for each problem in each row

The exit code is 1 if a row misses its target. docs/design.md explains the table.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.core.environment import cores_allowed
from mlqmc_cli.study.loading import load_study
from validation.design_problems import OF_OBJECTIVE, OF_PROBABILITY, REFERENCES

# By row: the most solver runs, as the median over the problems and their seeds.
MOST_RUNS = {"exact": 100, "meshes": 200, "sweep": 200}
# One run in twenty may miss, and so may one of fewer.
SHARE_OF_MISSES = 0.05
# A sweep's estimate may be off by so many times its tolerance, which is a root mean square.
TOLERANCES_OFF = 2


@dataclass(frozen=True)
class Outcome:
    runs: list[int]  # by level
    is_converged: bool
    objective: float  # its excess over the optimum, as a share
    probability: float  # the largest excess over the limit, or a sweep's largest miss, as a share
    is_right: bool


def measure(row, name, seed):
    reference = REFERENCES[name]
    loaded = load_study(reference.sweep() if row == "sweep" else reference.study(row == "meshes"))
    step = run_in_memory(loaded, load_model(loaded), seed)[0]
    found, is_converged = step.assessment, step.decision.status == "converged"
    runs = [len(level) for level in found.emulator.runs.levels.values()]
    if row == "sweep":
        columns = found.statistics.layout.columns
        miss = max(
            abs(each.assessment.estimate[columns[event]].item() / truth - 1)
            for each in found.candidates
            for event, truth in reference.failures(**found.problem.values_at(each.design)).items()
            if event in reference.swept_events
        )
        is_right = is_converged and miss <= TOLERANCES_OFF * OF_PROBABILITY
        return Outcome(runs, is_converged, np.nan, miss, is_right)
    design = found.problem.values_at(found.choice.chosen.design)
    objective = reference.objective_at(design) / reference.optimum - 1
    excess = max(reference.failures(**design).values()) / reference.limit - 1
    is_right = is_converged and abs(objective) <= OF_OBJECTIVE and excess <= OF_PROBABILITY
    return Outcome(runs, is_converged, objective, excess, is_right)


def described(outcomes):
    runs = [sum(each.runs) for each in outcomes]
    coarse = sum(each.runs[0] for each in outcomes) / sum(runs)
    objective = max(each.objective for each in outcomes)
    return (
        f"{sum(each.is_right for each in outcomes)} of {len(outcomes)} | "
        f"{np.median(runs):.0f} ({min(runs)} to {max(runs)}) | {coarse:.0%} | "
        f"{'' if np.isnan(objective) else format(objective, '+.2%')} | "
        f"{max(each.probability for each in outcomes):+.1%}"
    )


def faults(row, by_problem):
    outcomes = [each for own in by_problem.values() for each in own]
    if sum(not each.is_right for each in outcomes) > max(SHARE_OF_MISSES * len(outcomes), 1):
        yield f"{row}: too many runs miss"
    if np.median([sum(each.runs) for each in outcomes]) > MOST_RUNS[row]:
        yield f"{row}: more than {MOST_RUNS[row]} runs"


def main():
    parser = argparse.ArgumentParser(
        prog="python -m validation.design",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--rows", nargs="+", choices=MOST_RUNS, default=list(MOST_RUNS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--workers", type=int, default=cores_allowed())
    options, failed = parser.parse_args(), []
    print("| Row | Problem | Right | Runs | Coarsest | Objective | Probability |")
    with ProcessPoolExecutor(options.workers) as pool:
        for row in options.rows:
            by_problem, seeds = {}, range(1, options.seeds + 1)
            for name in REFERENCES:
                jobs = [pool.submit(measure, row, name, seed) for seed in seeds]
                by_problem[name] = [job.result() for job in jobs]
                print(f"| {row} | {name} | {described(by_problem[name])} |", flush=True)
            failed += faults(row, by_problem)
    print("\n".join(f"FAILED {each}" for each in failed) or "Every check is met.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
