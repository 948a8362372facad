"""The solver runs that a posterior takes, beside emcee's on the finest mesh."""

import argparse

import emcee
import numpy as np

from benchmarks.recorded import figures
from validation import posteriors
from validation.calibration import MOST_MISS, MOST_ON_FINEST, outcome, worst_rms

WALKERS = 8
# Chains are judged at these counts of solves, with the first third of each left out.
SOLVES = 125 * 2 ** np.arange(8)


def emcee_misses(problem, seed):
    """By count of solves, as (count, mean or spread, input). The walkers start from the prior."""
    deviations = np.array([problem.inputs[name]["std"] for name in problem.calibrated])

    def log_posterior(points):
        inputs = dict(zip(problem.calibrated, points.T, strict=True))
        values = problem.function(**inputs, **problem.arguments)[problem.output]
        misses = (values.reshape(len(points), -1) - problem.readings) / problem.noise
        return -((misses**2).sum(axis=1) + ((points / deviations) ** 2).sum(axis=1)) / 2

    # Differential evolution does better here than emcee's default, the stretch move.
    sampler = emcee.EnsembleSampler(
        WALKERS, len(deviations), log_posterior, moves=emcee.moves.DEMove(), vectorize=True
    )
    random = np.random.RandomState(seed)
    start = deviations * random.standard_normal((WALKERS, len(deviations)))
    sampler.run_mcmc(emcee.State(start, random_state=random.get_state()), SOLVES[-1] // WALKERS)
    chain, (mean, std) = sampler.get_chain(), problem.exact
    draws = (np.vstack(chain[steps // 3 : steps]) for steps in SOLVES // WALKERS)
    return [((each.mean(axis=0) - mean) / std, each.std(axis=0) / std - 1) for each in draws]


def emcee_solves(problem, seeds):
    """The fewest that meet the target, and the misses of the means and the spreads there."""
    by_count = np.moveaxis([emcee_misses(problem, seed) for seed in seeds], 0, 2)
    for solves, both in zip(SOLVES, by_count, strict=True):
        if max(misses := list(map(worst_rms, both))) <= MOST_MISS:
            return f"{solves:,}", *misses
    return f"over {solves:,}", *misses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    seeds = range(parser.parse_args().seeds)
    print("| Problem | Our solves | Means; spreads | emcee's solves | Means; spreads |")
    for problem in (posteriors.FIN, posteriors.CURVED, posteriors.TWO_MODES):
        ours = [outcome(problem, seed) for seed in seeds]
        solves = np.median([sum(each.runs) for each in ours])
        means = worst_rms([each.of_means for each in ours])
        spreads = worst_rms([each.of_spreads for each in ours])
        theirs = "{} | {:.3f}; {:.1%}".format(*emcee_solves(problem, seeds))
        print(f"| {problem.name} | {solves:.0f} | {means:.3f}; {spreads:.1%} | {theirs} |")
        name = f"Calibration, {problem.name}"
        figures.at_most(f"{name}: solves", solves, problem.most_runs, 0.0, True)
        figures.at_most(f"{name}: worst miss", max(means, spreads), MOST_MISS, 0.0, True)
        if problem is posteriors.FIN:
            finest = max(each.runs[-1] for each in ours)
            figures.at_most(f"{name}: finest solves", finest, MOST_ON_FINEST, 0.0, True)
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
