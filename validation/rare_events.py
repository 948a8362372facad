"""Rare events and far tails over many seeds, against closed forms and against the finest level."""

import argparse
import sys
import time

import numpy as np
from scipy import stats

from validation import reliability_models
from validation.recorded import figures
from validation.seeded import LEAST_COVERAGE, accuracy, final_steps

MOST_RMSE = 1.1
# A quarter of what OpenTURNS' subset simulation takes, and for the beam a 10% bound.
MOST_RUNS = {"FourBranches": 4500, "HundredInputs": 9750, "OneInAMillion": 39250, "Beam": 3000}
FURTHER = ("HiddenMode", "TwoSides", "Parabola", "Sphere", "BothAtOnce", "Misplaced", "LateMode")
Z = stats.norm.isf(1e-4)
TAILS = {
    "quantile 0.9999": ("quantile", 0.9999, np.exp(Z)),
    "quantile 0.0001": ("quantile", 0.0001, np.exp(-Z)),
    "cvar 0.9999": ("cvar", 0.9999, np.exp(0.5) * stats.norm.sf(Z - 1) / 1e-4),
    "cvar 0.95": ("cvar", 0.95, 8.557227),
}
# The model, a threshold that is passed with a chance near 1e-4, and the finest level.
_FLOW = {"dimensions": 2, "terms": 50, "outputs": ["outflow"]}
_FLOW_SEEDS = 20  # its solves are slow
PDES = {
    "elliptic": ({"entry": "elliptic-1d"}, 1.25, 6),
    "flow cell": ({"entry": "darcy", "parameters": _FLOW}, 1.68, 4),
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


def row(name, study, exact, tolerance, seeds, most_cost=np.inf):
    began = time.process_time()
    steps = final_steps(study, seeds)
    rmse, coverage, cost = accuracy(steps, "p", exact, tolerance)
    unconverged = sum(step.decision.status != "converged" for step in steps)
    name += f", {study['sampler']['kind']}"
    print(
        f"| {name} | {exact:.3g} | {rmse:.2f} | {coverage:.0%} | {cost:,.0f} | "
        f"{max(step.statistics.spent for step in steps):,.0f} | {unconverged} | "
        f"{(time.process_time() - began) / len(seeds):.2f} |",
        flush=True,
    )
    noise = {"noise": 3 / len(seeds) ** 0.5, "slack_to_target": True}
    figures.at_most(f"{name}: RMSE", rmse, MOST_RMSE, **noise)
    figures.at_least(f"{name}: coverage", coverage, LEAST_COVERAGE, 1 / len(seeds) ** 0.5, True)
    figures.at_most(f"{name}: cost", cost, most_cost, noise=1.2)


def on_a_pde(name, seeds):
    """From the coarser levels, and by the same method on the finest alone."""
    model, threshold, finest = PDES[name]
    study = {
        "model": model,
        "derived": {"p": {"statistic": "exceedance", "threshold": threshold}},
        "tolerance": {"relative": 0.1},
    }
    found = [
        final_steps(study | {"levels": {"coarsest": first, "finest": finest}}, seeds)
        for first in (0, finest)
    ]
    costs = [np.median([step.statistics.spent for step in steps]) for steps in found]
    means = [np.mean([step.assessment.estimate[-1] for step in steps]) for steps in found]
    print(f"\n{name}: {means[0]:.4g} at a cost of {costs[0]:.3g} with levels, ", end="")
    print(f"{means[1]:.4g} at {costs[1]:.3g} on the finest alone.", flush=True)
    figures.at_most(f"rare event, {name}: cost over one level", costs[0] / costs[1], 0.2)
    difference = abs(means[0] / means[1] - 1)
    figures.at_most(f"rare event, {name}: difference", difference, 0.05, 1, True)


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--samplers", nargs="+", default=("sobol", "iid"))
    parser.add_argument("--problems", nargs="+", default=(*MOST_RUNS, *FURTHER, *TAILS, *PDES))
    options = parser.parse_args(arguments)
    seeds = range(options.seeds)
    print("| Problem | Truth | RMSE | Coverage | Cost | Largest | Unconverged | CPU s |")
    for sampler in options.samplers:
        for name in options.problems:
            if name in TAILS:
                statistic, probability, exact = TAILS[name]
                study = {
                    "model": {"entry": "validation.rare_events:Lognormal"},
                    "sampler": {"kind": sampler},
                    "derived": {"p": {"statistic": statistic, "probability": probability}},
                    "tolerance": {"rmse": 0.01 * exact},
                }
                row(name, study, exact, 0.01 * exact, seeds)
            elif name not in PDES:
                exact = getattr(reliability_models, name).exact
                asked = 0.1 * exact / (1.96 if name == "Beam" else 1)
                row(name, study_of(name, sampler), exact, asked, seeds, MOST_RUNS.get(name, np.inf))
    for name in filter(PDES.get, options.problems):
        on_a_pde(name, seeds if name == "elliptic" else seeds[:_FLOW_SEEDS])
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
