"""Problems for the multifidelity, multi-index, nested and unbiased estimators."""

from dataclasses import replace

import numpy as np
from mlqmc_models import ensembles
from mlqmc_models.mixed_precision import MixedPrecisionCall
from mlqmc_models.nested_expectation import ValueOfInformation
from mlqmc_models.options import AsianOption
from scipy import special

from mlqmc_cli.methods.fidelities.optimum import optima, variance_times_budget
from validation.rows import Row

BUDGET = 1000
# A run pays for its pilot and does not know the covariances, which the optimum is told.
MOST_VARIANCE_OVER_OPTIMUM = 1.5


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


def _row(name, entry, exact, rmse, sampler="sobol", estimator="auto"):
    study = {
        "model": {"entry": entry},
        "sampler": {"kind": sampler},
        "method": {"estimator": estimator},
        "tolerance": {"rmse": rmse},
    }
    return Row(name + ", iid" * (sampler == "iid"), study, exact, rmse)


def fidelities():
    """With iid points, each is asked for the error that its optimum reaches at a cost of BUDGET."""
    rows = []
    for name in ("Polynomial", "Tunable", "Ishigami"):
        model, entry = getattr(ensembles, name)(), f"mlqmc_models.ensembles:{name}"
        label = f"{name.lower()} ensemble"
        costs, levels = np.array(model.costs), {"levels": {"finest": model.max_level}}
        best = {
            estimator: (variance_times_budget(groups, costs) / BUDGET) ** 0.5
            for estimator, groups in optima(model.covariance(), costs).items()
        }
        for estimator, sampler, rmse in (
            ("blue", "iid", best["blue"]),
            ("blue", "sobol", best["blue"] / 3),
            ("mfmc", "iid", best["mfmc"]),
        ):
            row = _row(f"{label}, {estimator}", entry, model.exact, rmse, sampler, estimator)
            rows.append(replace(row, study=row.study | levels))
        study = rows[-3].study | {"budget": {"cost": BUDGET}}
        del study["tolerance"]
        rmse = MOST_VARIANCE_OVER_OPTIMUM**0.5 * best["blue"]
        rows.append(Row(f"{label}, blue, iid, on a budget", study, model.exact, rmse))
    return rows


def axes():
    here, call = "validation.beyond_ladder", "mlqmc_models.mixed_precision:MixedPrecisionCall"
    rows = [
        _row(name, entry, exact, factor * rmse, sampler, "multi-index")
        for name, entry, exact, rmse in (
            ("space and time", f"{here}:SpaceTime", SpaceTime().exact, 2e-4),
            ("rule and series", f"{here}:Truncated", Truncated.exact, 3e-3),
            ("mixed precision", call, MixedPrecisionCall().exact, 0.01),
        )
        for sampler, factor in (("sobol", 1), ("iid", 5))
    ]
    return [
        *rows,
        _row("space and time, by default", f"{here}:SpaceTime", SpaceTime().exact, 2e-4),
        _row("value of information", "value-of-information", ValueOfInformation().exact, 3e-3),
    ]


def unbiased():
    """At a loose tolerance, where the plain sum's bias would show in the mean of many runs."""
    row = _row("asian, unbiased", "asian-option", AsianOption().exact, 0.1, estimator="unbiased")
    return [replace(row, is_unbiased=True)]
