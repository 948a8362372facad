"""The time to allocate ten models by multilevel BLUE, beside bluest's published 5.5 s."""

import time

import numpy as np

from benchmarks.recorded import figures
from mlqmc_cli.methods.fidelities.optimum import optima, variance_times_budget

MODELS, BLUEST_SECONDS = 10, 5.5


def main():
    """The models are x, ..., x^10 for a uniform x, which are very nearly collinear."""
    powers = np.arange(1, MODELS + 1)
    covariance = 1 / (powers[:, None] + powers + 1) - 1 / np.outer(powers + 1, powers + 1)
    costs, seconds = 10.0 ** ((powers - MODELS) / 2), []
    for _ in range(5):
        began = time.perf_counter()
        found = optima(covariance, costs)
        seconds.append(time.perf_counter() - began)
    work = {name: f"{variance_times_budget(each, costs):.4g}" for name, each in found.items()}
    print(f"{np.median(seconds):.3f} s; variance times budget: {work}")
    figures.at_least(
        "Allocating ten models, beside bluest", BLUEST_SECONDS / np.median(seconds), 10
    )
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
