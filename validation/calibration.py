"""Do calibrations find known posteriors in few solver runs, and do their intervals hold the truth?

Misses are root mean squares over the seeds, for the worst input: of a mean in posterior standard
deviations, and of a spread as a share. A missed target is named, and the exit code is then 1.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from mlqmc_cli.core.environment import cores_allowed
from validation import posteriors
from validation.rows import Z_95

MOST_MISS, MOST_ON_FINEST, COVERAGE = 0.1, 10, (0.85, 0.95)
# The share of the means that must lie within 1.96 times their stated numerical error.
LEAST_WITHIN_ERROR = 0.9
TITLES = ("Problem", "Seeds", "Means", "Spreads", "Solves", "Most solves", "Most on the finest")


@dataclass(frozen=True)
class Outcome:
    """Of one run. Arrays are by input."""

    of_means: np.ndarray
    of_spreads: np.ndarray
    stated: np.ndarray  # the numerical errors, in posterior standard deviations
    intervals: np.ndarray  # the 5% and the 95% quantiles
    runs: list[int]  # by level
    status: str


def outcome(problem, seed):
    with tempfile.TemporaryDirectory() as folder:
        step, posterior, runs = problem.run(folder, seed)
    intervals = np.quantile(posterior.draws, [0.05, 0.95], axis=0)
    stated = posterior.error / posterior.std
    return Outcome(*problem.misses(posterior), stated, intervals, runs, step.decision.status)


def worst_rms(misses):
    return float(np.sqrt(np.mean(np.square(misses), axis=0)).max())


def faults_of(problem, outcomes):
    """Prints the problem's row."""
    means = worst_rms([each.of_means for each in outcomes])
    spreads = worst_rms([each.of_spreads for each in outcomes])
    solves = [sum(each.runs) for each in outcomes]
    finest = max(each.runs[-1] for each in outcomes)
    has_meshes = len(outcomes[0].runs) > 1
    cells = (problem.name, len(outcomes), f"{means:.3f}", f"{spreads:.1%}")
    cells += (f"{np.median(solves):,.0f}", f"{max(solves):,}", finest if has_meshes else "-")
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    checks = {
        "the means": means <= MOST_MISS or problem.is_known_limit,
        "the spreads": spreads <= MOST_MISS or problem.is_known_limit,
        "the solves": max(solves) <= problem.most_runs,
        "the finest solves": problem.function is not posteriors.fin or finest <= MOST_ON_FINEST,
        "convergence": all(each.status == "converged" for each in outcomes),
    }
    if problem.is_known_limit:
        missed = sum(np.abs(each.of_spreads).max() > MOST_MISS for each in outcomes)
        print(f"| ... seeds with a spread that is over 10% off | {missed} |" + " |" * 5)
    return [f"{problem.name}: {name}" for name, is_met in checks.items() if not is_met]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="for each problem")
    parser.add_argument("--truths", type=int, default=64, help="from the prior; a power of 2")
    parser.add_argument("--workers", type=int, default=cores_allowed())
    options, faults, everything = parser.parse_args(), [], []
    print(f"| {' | '.join(TITLES)} |\n|---" + "|--:" * (len(TITLES) - 1) + "|")
    truths, posed = posteriors.truths_from_the_prior(options.truths)
    with ProcessPoolExecutor(options.workers) as pool:
        for problem in posteriors.PROBLEMS:
            found = list(pool.map(partial(outcome, problem), range(options.seeds)))
            faults += faults_of(problem, found)
            everything += found
        found = list(pool.map(outcome, posed, range(options.truths)))
    faults += faults_of(posed[0], found)

    low, high = np.swapaxes([each.intervals for each in found], 0, 1)
    held = np.mean((low <= truths) & (truths <= high))
    print(f"\nThe 90% intervals hold {held:.1%} of the truths from the prior.")
    within = np.mean(
        [np.mean(np.abs(each.of_means) <= Z_95 * each.stated) for each in everything + found]
    )
    print(f"{within:.1%} of all means lie within 1.96 times their numerical error.")
    faults += ["the coverage of the truths"] * (not COVERAGE[0] <= held <= COVERAGE[1])
    faults += ["the numerical errors"] * bool(within < LEAST_WITHIN_ERROR)
    print("\n".join(f"FAILED {each}" for each in faults) or "Every check is met.")
    return int(bool(faults))


if __name__ == "__main__":
    raise SystemExit(main())
