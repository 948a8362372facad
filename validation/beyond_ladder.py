"""Multifidelity, multi-index, nested and unbiased estimators over many seeds."""

import argparse
import sys
import time

import numpy as np
from mlqmc_models import ensembles
from mlqmc_models.anisotropic import AnisotropicDiffusion
from mlqmc_models.mixed_precision import MixedPrecisionCall
from mlqmc_models.nested_expectation import ValueOfInformation
from mlqmc_models.options import AsianOption
from scipy import special

from mlqmc_cli.methods.fidelities.optimum import optima, variance_times_budget
from validation.recorded import figures
from validation.seeded import LEAST_COVERAGE, accuracy, final_steps

BUDGET, MOST_OVER_OPTIMUM, MOST_RMSE = 1000, 1.5, 1.05


class SpaceTime:
    """A rod that cools from a sine, by central differences in space and implicit Euler in time."""

    axes, inputs = 2, "normal"

    def dimension(self, level):
        return 2

    def cost(self, level):
        return 2.0 ** (2 * level[0] + level[1])

    @staticmethod
    def _of(rate, x, steps):
        decay = 0.1 * rate * np.exp(0.3 * x[:, 0])
        cooled = np.exp(-decay) if steps is None else (1 + decay / steps) ** -steps
        return cooled * (1 + 0.2 * np.abs(x[:, 1]))

    def evaluate(self, level, x):
        cells = 2 << level[0]
        return self._of((2 * cells * np.sin(np.pi / (2 * cells))) ** 2, x, 2 << level[1])

    @property
    def exact(self):
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        x = np.column_stack([nodes, np.full(60, np.sqrt(2 / np.pi))])
        return float(weights @ self._of(np.pi**2, x, None) / weights.sum())


class Truncated:
    """A midpoint rule for a series in time, and the number of its terms, with a kink in the sum."""

    axes, inputs = 2, "normal"
    exact = float(np.sqrt(2 / np.pi * special.zeta(2.5)))

    def dimension(self, level):
        return 2 << level[1]

    def cost(self, level):
        return 2.0 ** (level[0] + level[1])

    def evaluate(self, level, x):
        times = (np.arange(2 << level[0]) + 0.5) / (2 << level[0])
        scale = np.mean(1.5 * np.sqrt(times))  # its error is of order 1.5
        return np.abs(scale * x @ np.arange(1.0, x.shape[1] + 1) ** -1.25)


AXES = {
    "space and time": ("validation.beyond_ladder:SpaceTime", SpaceTime().exact, 2e-4),
    "rule and series": ("validation.beyond_ladder:Truncated", Truncated.exact, 3e-3),
    "mixed precision": (
        "mlqmc_models.mixed_precision:MixedPrecisionCall",
        MixedPrecisionCall().exact,
        0.01,
    ),
}


def kept(name, steps, exact, tolerance):
    rmse, coverage, cost = accuracy(steps, "q", exact, tolerance)
    noise = 3 / len(steps) ** 0.5
    figures.at_most(f"{name}: RMSE", rmse, MOST_RMSE, noise, True)
    figures.at_least(f"{name}: coverage", coverage, LEAST_COVERAGE, noise / 3, True)
    unconverged = sum(step.decision.status != "converged" for step in steps)
    figures.at_most(f"{name}: unconverged", unconverged, 0, 1, True)
    remark = f" ({unconverged} unconverged)" if unconverged else ""
    return f"{rmse:.2f} | {coverage:.0%} | {cost:.3g}{remark}"


def fidelities(seeds):
    print("| Ensemble | Estimator | Points | Variance over BLUE's optimum | Coverage |")
    for name in ("Polynomial", "Tunable", "Ishigami"):
        model = getattr(ensembles, name)()
        costs = np.array(model.costs)
        least = variance_times_budget(optima(model.covariance(), costs)["blue"], costs) / BUDGET
        for estimator, kind in (("blue", "iid"), ("blue", "sobol"), ("mfmc", "iid")):
            study = {
                "model": {"entry": f"mlqmc_models.ensembles:{name}"},
                "levels": {"finest": model.max_level},
                "method": {"estimator": estimator},
                "sampler": {"kind": kind},
                "budget": {"cost": BUDGET},
            }
            rmse, coverage, _ = accuracy(final_steps(study, seeds), "q", model.exact, least**0.5)
            print(f"| {name} | {estimator} | {kind} | {rmse**2:.3g} | {coverage:.1%} |", flush=True)
            label, noise = f"{name} ensemble, {estimator}, {kind}", 4 / len(seeds) ** 0.5
            most = MOST_OVER_OPTIMUM if estimator == "blue" else np.inf
            figures.at_most(f"{label}: variance", rmse**2, most, noise, True)
            figures.at_least(f"{label}: coverage", coverage, LEAST_COVERAGE, noise / 4, True)


def multi_index(seeds):
    print("| Problem | Points | RMSE | Coverage | Cost | On the diagonal | By default |")
    for name, (entry, exact, tolerance) in AXES.items():
        for kind, factor in (("sobol", 1), ("iid", 5)):
            study = {"model": {"entry": entry}, "sampler": {"kind": kind}}
            study["tolerance"] = {"rmse": factor * tolerance}
            steps = final_steps(study | {"method": {"estimator": "multi-index"}}, seeds)
            row = kept(f"multi-index, {name}, {kind}", steps, exact, factor * tolerance)
            for estimator in ("extrapolated", "auto"):
                few = seeds[: len(seeds) // 40 + 1]
                others = final_steps(study | {"method": {"estimator": estimator}}, few)
                row += f" | {np.median([step.statistics.spent for step in others]):.3g}"
            print(f"| {name} | {kind} | {row} |", flush=True)


def cube(seeds):
    """Its solves are real and slow, so it gets a twentieth of the seeds."""
    seeds, costs = seeds[: max(len(seeds) // 20, 1)], {}
    print("| Work | Estimator | RMSE | Coverage | Cost | Ends on the diagonal |")
    for work, estimator in ((2, "auto"), (2, "extrapolated"), (1, "auto")):
        study = {
            "model": {
                "entry": "mlqmc_models.anisotropic:AnisotropicDiffusion",
                "parameters": {"work": work},
            },
            "method": {"estimator": estimator},
            "tolerance": {"rmse": 1e-3},
        }
        steps = final_steps(study, seeds if estimator == "auto" else seeds[:1])
        costs[work, estimator] = np.median([step.statistics.spent for step in steps])
        row = kept(f"cube, work {work}, {estimator}", steps, AnisotropicDiffusion.exact, 1e-3)
        diagonal = np.mean([step.statistics.is_ladder for step in steps])
        print(f"| cells^{work} | {estimator} | {row} | {diagonal:.0%} |", flush=True)
    share = costs[2, "auto"] / costs[2, "extrapolated"]
    figures.at_most("cube: cost over the ladder", share, 0.1, 1.2, slack_to_target=True)


def nested(seeds):
    study = {"model": {"entry": "mlqmc_models.nested_expectation:ValueOfInformation"}}
    fixed = {"method": {"allocation": "fixed", "points": [2**15] * 9}, "sampler": {"kind": "iid"}}
    (step,) = final_steps(study | fixed, [0])
    figures.at_least("nested expectation: beta", step.assessment.rates.beta, 1.4, 0.1, True)
    steps = final_steps(study | {"tolerance": {"rmse": 1e-3}}, seeds[: len(seeds) // 4])
    row = kept("nested expectation", steps, ValueOfInformation().exact, 1e-3)
    print(f"beta = {step.assessment.rates.beta:.2f}; RMSE, coverage and cost: {row}")


def unbiased(seeds):
    """At a loose tolerance, where the plain sum's bias shows in the mean of many runs."""
    exact, seeds = AsianOption().exact, range(5 * len(seeds))
    study = {"model": {"entry": "asian-option"}, "tolerance": {"rmse": 0.1}}
    print("| Estimator | RMSE | Coverage | Cost | Mean error | Its standard error |")
    for estimator in ("unbiased", "plain"):
        steps = final_steps(study | {"method": {"estimator": estimator}}, seeds)
        misses = [step.assessment.estimate[0] - exact for step in steps]
        mean, noise = np.mean(misses), np.std(misses) / len(seeds) ** 0.5
        row = kept(f"asian at 0.1, {estimator}", steps, exact, 0.1)
        print(f"| {estimator} | {row} | {mean:.4f} | {noise:.4f} |", flush=True)
        if estimator == "unbiased":
            figures.at_most("unbiased: standard errors off", abs(mean) / noise, 3, 0, True)


PARTS = {each.__name__: each for each in (fidelities, multi_index, cube, nested, unbiased)}


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args(arguments)
    for name in options.parts:
        began = time.process_time()
        PARTS[name](range(options.seeds))
        print(f"({time.process_time() - began:.0f} s)\n")
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
