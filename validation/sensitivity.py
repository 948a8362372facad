"""Sobol' indices from a run's samples: their true errors beside SciPy's, and their coverage."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import mlqmc_cli
from mlqmc_cli.report.sensitivity import INDICES, sensitivity
from mlqmc_cli.store.reading import RunReader
from validation.recorded import figures
from validation.seeded import accuracy, final_steps

LEAST_COVERAGE = 0.9
_A = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
_PARTS = 1 / (3 * (1 + _A) ** 2)
_ISHIGAMI = [[0.313905, 0.442411, 0], [0.557589, 0.442411, 0.243684]]


def ishigami(level, x):
    a, b, c = np.pi * (2 * x.T - 1)
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def ishigami_on_levels(level, x):
    """Level 3 is exact."""
    return ishigami(level, x) + (4.0**-level - 4.0**-3) * (3 * x[:, 0] * x[:, 2] + x[:, 1])


def g_function(level, x):
    return np.prod((np.abs(4 * x - 2) + _A) / (1 + _A), axis=1)


def step(level, x):
    return (x[:, 0] > 0.3) + x[:, 1]


def ishigami_in_the_limit(level, x):
    return ishigami(level, x) + 4.0**-level * (3 * x[:, 0] * x[:, 2] + x[:, 1])


def checkers(level, x):
    """No polynomial follows its first term, which is all interaction."""
    return (np.floor(40 * x[:, 0]) + np.floor(30 * x[:, 1])) % 2 + x[:, 2]


# name: (the rmse asked for, the most evaluations, the levels). The first two have SciPy's accuracy.
DRIVEN = {
    "ishigami": (0.0084, 512, 1),
    "g_function": (0.0085, 5120, 1),
    "ishigami_in_the_limit": (0.005, np.inf, 12),
    "step": (0.005, np.inf, 1),
    "checkers": (0.02, np.inf, 1),
}
# name: (points on each level, first-order and total indices, SciPy's base samples or None)
PROBLEMS = {
    "ishigami": ([64], _ISHIGAMI, 1024),
    "g_function": (
        [512],
        np.array([_PARTS, _PARTS * np.prod(1 + _PARTS) / (1 + _PARTS)]) / (np.prod(1 + _PARTS) - 1),
        1024,
    ),
    "ishigami_on_levels": ([64, 8, 4, 1], _ISHIGAMI, None),
    "step": ([64], np.tile([0.21, 1 / 12], (2, 1)) / (0.21 + 1 / 12), None),
}


def ours(name, points, dimension, seed):
    """The indices and their standard errors."""
    with tempfile.TemporaryDirectory() as folder:
        study = {
            "seed": seed,
            "model": {"entry": f"validation.sensitivity:{name}", "dimension": dimension},
            "method": {"allocation": "fixed", "points": points},
            "levels": {"finest": len(points) - 1},
            "resources": {"strategy": "serial"},
            "output": {"path": str(Path(folder) / "run.h5")},
        }
        with RunReader(mlqmc_cli.run(study).path) as reader:
            q = sensitivity(reader)["outputs"]["q"]
    return [[[*q[key + suffix].values()] for key in INDICES] for suffix in ("", "_std_error")]


def to_a_tolerance(name, exact, seeds):
    """With statistic = "sobol"."""
    tolerance, most_runs, levels = DRIVEN[name]
    study = {
        "model": {"entry": f"validation.sensitivity:{name}", "dimension": len(exact[0])},
        "derived": {"indices": {"statistic": "sobol"}},
        "tolerance": {"rmse": tolerance},
    }
    study["model"]["cost"] = [4.0**level for level in range(levels)]
    steps = final_steps(study, seeds)
    for step in steps:  # the exact values have six digits
        step.assessment.error[:] += 1e-6
    rmse, coverage, _ = accuracy(steps, "indices", exact, tolerance)
    runs = np.median(
        [8 * sum(len(group) * n for group, n in step.statistics.counts.items()) for step in steps]
    )
    unconverged = sum(step.decision.status != "converged" for step in steps)
    print(f"| {name} | {tolerance} | {runs:,.0f} | {rmse:.2f} | {coverage:.0%} | {unconverged} |")
    label = f"Indices of {name} to a tolerance"
    figures.at_most(f"{label}: RMSE", rmse, 1.1, 0.3, True)
    figures.at_least(f"{label}: coverage", coverage, LEAST_COVERAGE, 0.1, True)
    figures.at_most(f"{label}: evaluations", runs, most_runs, noise=1.2)


def scipys(name, samples, dimension, seed):
    found = stats.sobol_indices(
        func=lambda x: globals()[name](0, x.T),
        n=samples,
        dists=[stats.uniform()] * dimension,
        rng=seed,
    )
    return found.first_order, found.total_order


def worst_rmse(values, exact):
    return np.sqrt(np.mean((np.array(values) - exact) ** 2, axis=0)).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = range(parser.parse_args().seeds)
    print(
        "| Problem | Evaluations | Worst RMSE | Coverage | SciPy's evaluations | Its worst RMSE |"
    )
    print("|---" * 6 + "|")
    for name, (points, exact, samples) in PROBLEMS.items():
        size = len(exact[0])
        values, errors = np.swapaxes([ours(name, points, size, seed) for seed in seeds], 0, 1)
        # The exact values have six digits.
        coverage = (np.abs(values - exact) <= 1.96 * errors + 1e-6).mean(axis=0).min()
        figures.at_least(f"Indices of {name}: coverage", coverage, LEAST_COVERAGE, 0.1, True)
        runs, rmse, beside = 8 * (2 * sum(points) - points[0]), worst_rmse(values, exact), "|"
        if samples:
            theirs = worst_rmse([scipys(name, samples, size, seed) for seed in seeds], exact)
            figures.at_most(f"Indices of {name}: RMSE over SciPy's", rmse / theirs, 1, 0.3, True)
            beside = f"{samples * (size + 2):,} | {theirs:.2g}"
        print(f"| {name} | {runs:,} | {rmse:.2g} | {coverage:.0%} | {beside} |", flush=True)
    print("\n| Problem | rmse | Evaluations | Worst RMSE over it | Coverage | Unconverged |")
    known = {name: exact for name, (_, exact, _) in PROBLEMS.items()}
    known |= {"ishigami_in_the_limit": _ISHIGAMI, "checkers": [[0, 0, 0.25], [0.75, 0.75, 0.25]]}
    for name in DRIVEN:
        to_a_tolerance(name, known[name], seeds)
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
