"""What each guard of the default method is worth: the same seeds, with that guard switched off."""

import argparse
import functools
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np

from mlqmc_cli.core.environment import cores_allowed
from mlqmc_cli.statistics import tuning
from validation.problems import BY_NAME
from validation.tolerance import LEAST_COVERAGE, Cell, measure, seeds_of

# The values of the constants at which each guard does nothing.
SWITCHED_OFF = {
    "none": {},
    "safety factor": {"SAFETY": 1.0},
    "variance plus deviations": {"VARIANCE_DEVIATIONS": 0.0},
    "pooling over sizes": {"SIZES_POOLED": 1},
    "agreement by chance": {"AGREEMENT_BY_CHANCE": -1.0},
    "extreme point of a rule": {"MOST_FOR_TAILS": 1.0},
    "trend of variances": {"TREND_SAMPLES": 1e-9},
    "unseen jumps": {"UNSEEN_JUMPS": 1e-9},
    "skewed means": {"SKEW_NOISE": 0.0},
    "growing spikes": {"SPIKE_GROWTH": 0.0},
    "noise in beta": {"BETA_NOISE": 0.0},
    "one-sided corrections": {"WEIGHT_BY_ONE_SIDEDNESS": ((0, 1), (0, 0))},
    "alpha at least half beta": {"PENALTY_BY_SHORTFALL": ((0, 1), (0, 0))},
    "raised bias": {"BIAS_DEVIATIONS_BY_RATE": ((0, 1), (0, 0))},
    "bias linked to noise": {"BIAS_LINKED_TO_NOISE": (0.0, 0.0)},
}
# Those that the guards are there for: jumps, heavy tails and slow or late convergence.
PROBLEMS = (
    *("lookback", "euler digital", "ridge johnson", "sign change", "survival"),
    *("rare exceedance", "barrier call", "exit time", "heavy alternating", "pipe failure"),
)


def without(guard, cells, seeds, estimator):
    with mock.patch.dict(vars(tuning), SWITCHED_OFF[guard]):
        method = {"estimator": estimator}
        return [measure(cell, seeds_of(cell, seeds), method=method) for cell in cells]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=25)
    parser.add_argument("--problems", nargs="+", choices=BY_NAME, default=PROBLEMS)
    parser.add_argument("--guards", nargs="+", choices=SWITCHED_OFF, default=SWITCHED_OFF)
    parser.add_argument("--estimator", choices=("plain", "extrapolated", "auto"), default="plain")
    options = parser.parse_args()
    guards = list(dict.fromkeys(["none", *options.guards]))
    cells = [Cell(p, kind, False, False) for p in options.problems for kind in ("sobol", "iid")]
    work = functools.partial(without, cells=cells, seeds=options.seeds, estimator=options.estimator)
    print(f"| Guard off | RMSE | Worst | Coverage | Cases below {LEAST_COVERAGE:.0%} | Cost |")
    print("|---" * 6 + "|")
    with ProcessPoolExecutor(cores_allowed()) as pool:
        for guard, results in zip(guards, pool.map(work, guards), strict=True):
            rmse, coverage, cost = np.array([(m.rmse, m.coverage, m.cost) for m in results]).T
            if guard == "none":
                full_cost = cost
            print(
                f"| {guard} | {np.sqrt(np.mean(rmse**2)):.2f} | {rmse.max():.2f} | "
                f"{coverage.mean():.1%} | {(coverage < LEAST_COVERAGE).sum()} | "
                f"{np.exp(np.log(cost / full_cost).mean()):.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
