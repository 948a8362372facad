"""Rare events and far tails with closed forms."""

import numpy as np
from scipy import stats

from validation import reliability_models
from validation.rows import Z_95, Row, in_words

# A quarter of what OpenTURNS' subset simulation takes, and for the beam a 10% bound.
MOST_RUNS = {"FourBranches": 4500, "HundredInputs": 9750, "OneInAMillion": 39250, "Beam": 3000}
FURTHER = ("HiddenMode", "TwoSides", "Parabola", "Sphere", "Bowl", "Shell", "BothAtOnce")
ON_LEVELS = ("Misplaced", "LateMode")
Z = stats.norm.isf(1e-4)
TAILS = {
    "quantile 0.9999": ("quantile", 0.9999, np.exp(Z)),
    "quantile 0.0001": ("quantile", 0.0001, np.exp(-Z)),
    "cvar 0.9999": ("cvar", 0.9999, np.exp(0.5) * stats.norm.sf(Z - 1) / 1e-4),
    "cvar 0.95": ("cvar", 0.95, 8.557227),
}


class Lognormal(reliability_models.Misplaced):
    def evaluate(self, level, x):
        return np.exp(x[:, :4].sum(axis=1) / 2 + 4.0**-level * (0.3 + 0.1 * x[:, 4]))


def study_of(name, sampler="sobol"):
    exact = getattr(reliability_models, name).exact
    return {
        "model": {"entry": f"validation.reliability_models:{name}"},
        "sampler": {"kind": sampler},
        "derived": {"p": {"statistic": "below", "threshold": 0}},
        "tolerance": {"relative": 0.1} if name == "Beam" else {"rmse": 0.1 * exact},
    }


def probability_row(name, sampler="sobol"):
    exact = getattr(reliability_models, name).exact
    rmse = 0.1 * exact / (Z_95 if name == "Beam" else 1)
    return Row(
        in_words(name) + ", iid" * (sampler == "iid"), study_of(name, sampler), exact, rmse, "p"
    )


def tail_row(name):
    statistic, probability, exact = TAILS[name]
    study = {
        "model": {"entry": "validation.rare_events:Lognormal"},
        "derived": {"p": {"statistic": statistic, "probability": probability}},
        "tolerance": {"rmse": 0.01 * exact},
    }
    return Row(name, study, exact, 0.01 * exact, "p")


def rows():
    return [
        *map(probability_row, (*MOST_RUNS, *FURTHER, *ON_LEVELS)),
        *(probability_row(name, "iid") for name in ("FourBranches", "Beam")),
        *map(tail_row, TAILS),
    ]
