"""Bayesian errors beside 8 replications: accuracy at equal budget, cost at equal tolerance."""

import argparse
import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.core.environment import cores_allowed
from mlqmc_cli.core.groups import Group
from mlqmc_cli.study.loading import load_study
from validation.problems import PROBLEMS
from validation.recorded import figures

BY_NAME = {problem.name: problem for problem in PROBLEMS}
SAMPLERS = ("sobol", "lattice")
LEAST_COVERAGE, MOST_RMSE_OVER_TOLERANCE = 0.9, 1.1
MOST_RATIO = {"asian": 0.75, "elliptic": 0.75}
# The Asian option and the elliptic problem have the levels of Sorokin et al.
FINEST, OTHER_FINEST = {"asian": 7, "elliptic": 3}, 3
# The elliptic problem's errors have heavy tails, which leave the ratio of 100 seeds very noisy.
MORE_SEEDS = {"elliptic": 5}
STUDIES = Path(__file__).parent.parent / "studies"
DARCY_METHODS = ("mc", "replicated", "bayesian")
REFERENCE_SEED, REFERENCE_GROWTH = 1, 16


@dataclass(frozen=True)
class Runs:
    rmse: float
    coverage: float  # of the runs' own 95% intervals
    cost: float
    unconverged: int


def outcomes(study, seeds):
    """Rows of estimates, errors, costs and failures to converge."""
    loaded, rows = load_study(study), []
    simulation = load_model(loaded)
    with threadpool_limits(1):
        for seed in seeds:
            step, _ = run_in_memory(loaded, simulation, seed)
            answer, unconverged = step.assessment, step.decision.status == "unconverged"
            rows.append((answer.estimate[0], answer.error[0], step.statistics.spent, unconverged))
    return np.array(rows).T


def judged(rows, truth):
    estimate, error, cost, unconverged = rows
    miss = estimate - truth
    covered = np.abs(miss) <= 1.96 * error
    return Runs(np.sqrt(np.mean(miss**2)), covered.mean(), np.mean(cost), int(unconverged.sum()))


def finest_mean(problem, study):
    """E[Q_finest], from replicated Sobol' points at over 100 times the study's budget."""
    if study["levels"]["finest"] == problem.simulation.max_level == 0:
        return problem.exact
    pilot, _ = run_in_memory(load_study(study), problem.simulation, REFERENCE_SEED)
    points = [REFERENCE_GROWTH * count for count in pilot.statistics.points.values()]
    fixed = problem.study(levels=study["levels"], method={"allocation": "fixed", "points": points})
    step, _ = run_in_memory(load_study(fixed), problem.simulation, REFERENCE_SEED)
    return step.assessment.estimate[0]


def at_equal_budget(problem, sampler, seeds):
    """Algorithms 3 and 2 on fixed levels, so that all of the error is sampling error."""
    simulation = problem.simulation
    finest = FINEST.get(problem.name, OTHER_FINEST)
    finest = finest if simulation.max_level is None else min(finest, simulation.max_level)
    budget = max(2**12 * simulation.cost(Group.of(0)), 2**9 * simulation.cost(Group.of(finest)))
    studies = [
        problem.study(
            sampler,
            levels={"finest": finest},
            budget={"cost": budget},
            method={"allocation": "greedy", "error": error},
        )
        for error in ("bayesian", "replications")
    ]
    truth = finest_mean(problem, studies[0])
    seeds = range(seeds.start, seeds.start + len(seeds) * MORE_SEEDS.get(problem.name, 1))
    return [judged(outcomes(study, seeds), truth) for study in studies]


def at_equal_tolerance(problem, sampler, seeds):
    """Against the exact answer, with plain sums: only replications would get fits."""
    tolerance = {"rmse": tolerance_of(problem)}
    studies = [
        problem.study(sampler, tolerance=tolerance, method={"error": error, "estimator": "plain"})
        for error in ("bayesian", "replications")
    ]
    return [judged(outcomes(study, seeds), problem.exact) for study in studies]


def tolerance_of(problem):
    """Midway between the problem's loose and tight one."""
    return float(f"{np.sqrt(np.prod(problem.qmc)):.1g}")


def budget_row(problem, bayesian, replicated):
    ratio = bayesian.rmse / replicated.rmse
    cells = (f"{bayesian.rmse:.1e}", f"{replicated.rmse:.1e}", f"{ratio:.2f}")
    cells += (f"{bayesian.coverage:.0%}", f"{replicated.coverage:.0%}")
    return cells, ratio > MOST_RATIO.get(problem.name, np.inf)


def tolerance_row(problem, bayesian, replicated):
    tolerance = tolerance_of(problem)
    cells = (f"{tolerance:g}", f"{bayesian.rmse / tolerance:.2f}", f"{bayesian.coverage:.0%}")
    cells += (f"{bayesian.cost / replicated.cost:.2f}",)
    return cells, bayesian.unconverged > 0 or bayesian.rmse > MOST_RMSE_OVER_TOLERANCE * tolerance


TABLES = {
    "budget": (
        at_equal_budget,
        budget_row,
        ("Bayesian RMSE", "Replicated RMSE", "Ratio", "Bayesian covers", "Replicated covers"),
    ),
    "tolerance": (
        at_equal_tolerance,
        tolerance_row,
        ("Tolerance", "RMSE / tolerance", "Covers", "Cost / replicated cost"),
    ),
}


def measure(table, case, seeds):
    return TABLES[table][0](BY_NAME[case[0]], case[1], seeds)


def print_darcy(pool, seeds):
    """No exact answer is known, so errors are taken from the mean of all the QMC runs."""
    studies = [STUDIES / f"nonlinear-darcy-{method}.toml" for method in DARCY_METHODS]
    results = list(pool.map(outcomes, studies, itertools.repeat(seeds)))
    truth = np.mean([rows[0] for rows in results[1:]])
    print(f"\nNonlinear Darcy flow, with a mean of {truth:.5f}, over {len(seeds)} seeds:\n")
    print("| Study | RMSE | Median error claimed | Covers | Cost |\n|---|---|---|---|---|")
    for study, rows in zip(studies, results, strict=True):
        runs = judged(rows, truth)
        cells = f"{runs.rmse:.1e} | {np.median(rows[1]):.1e} | {runs.coverage:.0%}"
        print(f"| `{study.name}` | {cells} | {runs.cost:.1e} |", flush=True)


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--problems", nargs="+", choices=BY_NAME, default=list(BY_NAME))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    tables = [*TABLES, "darcy"]
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--workers", type=int, default=cores_allowed())
    options = parser.parse_args(arguments)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    cases = list(itertools.product(options.problems, options.samplers))
    missed = []
    with ProcessPoolExecutor(options.workers) as pool:
        for table in options.tables:
            if table == "darcy":
                print_darcy(pool, seeds)
                continue
            _, row, titles = TABLES[table]
            print(f"\nAt equal {table}, over {len(seeds)} seeds:\n")
            print(f"| Problem | Points | {' | '.join(titles)} |\n|---|---|" + "---|" * len(titles))
            results = pool.map(measure, itertools.repeat(table), cases, itertools.repeat(seeds))
            for (name, sampler), (bayesian, replicated) in zip(cases, results, strict=True):
                problem = BY_NAME[name]
                cells, short = row(problem, bayesian, replicated)
                if short or (bayesian.coverage < LEAST_COVERAGE and not problem.jumps):
                    missed.append(f"{name} with {sampler} points at equal {table}")
                label = name + " (jumps)" * problem.jumps
                print(f"| {label} | {sampler} | {' | '.join(cells)} |", flush=True)
    print(
        f"\nTargets: a ratio of at most 0.75 on {' and '.join(MOST_RATIO)}; coverage of at least "
        f"{LEAST_COVERAGE:.0%} without jumps; an RMSE of at most {MOST_RMSE_OVER_TOLERANCE} times "
        "the tolerance. At equal budget, the elliptic problem has "
        f"{MORE_SEEDS['elliptic']} times the seeds."
    )
    print("MISSED by " + "; ".join(missed) + "." if missed else "All are met.")
    figures.at_most("Bayesian error: cases that miss a target", len(missed), 0, noise=0.5)
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
