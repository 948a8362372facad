"""Sobol' indices with closed forms: to a tolerance, and from the samples of a finished run."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.special import ndtri

import mlqmc_cli
from mlqmc_cli.report.sensitivity import INDICES, sensitivity
from mlqmc_cli.store.reading import RunReader
from validation.rows import Z_95, Outcome, Row

_A = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
_G_PARTS = 1 / (3 * (1 + _A) ** 2)
_G_PRODUCT = np.prod(1 + _G_PARTS)
# The variances that Ishigami's function has from a alone, from b alone, and from a with c.
_V_A, _V_B, _V_AC = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225

# First-order indices, then total ones.
ISHIGAMI = np.array([[_V_A, _V_B, 0], [_V_A + _V_AC, _V_B, _V_AC]]) / (_V_A + _V_B + _V_AC)
G_FUNCTION = np.array([_G_PARTS, _G_PARTS * _G_PRODUCT / (1 + _G_PARTS)]) / (_G_PRODUCT - 1)
STEP = np.tile([0.21, 1 / 12], (2, 1)) / (0.21 + 1 / 12)
CHECKERS = [[0, 0, 0.25], [0.75, 0.75, 0.25]]
LOGNORMAL_PRODUCT = [[1 / 3, 1 / 3], [2 / 3, 2 / 3]]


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


def lognormal_product(level, x):
    """Each factor's standard deviation equals its mean. The product's kurtosis is 429."""
    return np.exp(np.log(2) ** 0.5 * ndtri(x).sum(axis=1))


class ReportRow(Row):
    """`report sensitivity` on a run with fixed counts. Its `rmse` is a target, not a tolerance."""

    def outcomes(self, seeds, most_cost):
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                output = {"path": str(Path(folder) / "run.h5")}
                run = mlqmc_cli.run(self.study | {"seed": seed, "output": output})
                with RunReader(run.path) as reader:
                    q = sensitivity(reader)["outputs"]["q"]
                levels = run.summary()["levels"]
            values, errors = (
                np.ravel([[*q[key + suffix].values()] for key in INDICES])
                for suffix in ("", "_std_error")
            )
            runs = sum(each["samples"] * (1 + bool(each["level"])) for each in levels)
            misses = values - np.ravel(self.exact)
            yield Outcome(misses.tolist(), (Z_95 * errors).tolist(), runs, runs, run.status)


def _model(function, exact, levels):
    entry = f"validation.sensitivity:{function.__name__}"
    return {"entry": entry, "dimension": len(exact[0]), "cost": [4.0**k for k in range(levels)]}


def to_a_tolerance(function, exact, rmse, levels=1):
    study = {
        "model": _model(function, exact, levels),
        "derived": {"indices": {"statistic": "sobol"}},
        "tolerance": {"rmse": rmse},
    }
    return Row(function.__name__.replace("_", " "), study, exact, rmse, "indices")


def reported(function, exact, rmse, points):
    study = {
        "model": _model(function, exact, len(points)),
        "method": {"allocation": "fixed", "points": points},
        "levels": {"finest": len(points) - 1},
        "resources": {"strategy": "serial"},
    }
    return ReportRow(function.__name__.replace("_", " ") + ", reported", study, exact, rmse)


def rows():
    """0.0084 and 0.0085 are about what SciPy reaches, with 5,120 and 10,240 evaluations."""
    return [
        to_a_tolerance(ishigami, ISHIGAMI, 0.0084),
        to_a_tolerance(g_function, G_FUNCTION, 0.0085),
        to_a_tolerance(ishigami_in_the_limit, ISHIGAMI, 0.005, levels=12),
        to_a_tolerance(step, STEP, 0.005),
        to_a_tolerance(checkers, CHECKERS, 0.02),
        to_a_tolerance(lognormal_product, LOGNORMAL_PRODUCT, 0.02),
        reported(ishigami_on_levels, ISHIGAMI, 0.0084, [64, 8, 4, 1]),
        reported(step, STEP, 0.02, [64]),
    ]
