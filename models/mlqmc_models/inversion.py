"""Bayesian inversion of the affine diffusion problem, after Gantner (2016), section 4.3.2."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks
from mlqmc_models.affine_diffusion import MAX_TERMS, AffineDiffusion, integral

_SENSORS = tuple(itertools.product((0.25, 0.5, 0.75), repeat=2))
_DATA_INTERVALS = 128


class BayesianInversion:
    """Affine diffusion observed at a few points: its integral `q` and the `log_likelihood`.

    The mean of `q` is the prior mean. Weighted by exp(`log_likelihood`) it is the posterior mean,
    given `data` at `sensors` with independent normal errors of standard deviation `noise`. The
    likelihood is not normalised. Without `data`, `data_seed` draws a parameter from the prior,
    whose solution on 128 intervals a side is observed with such errors.

    The default sensors lie at {0.25, 0.5, 0.75}². The paper gives no numbers, so the defaults are
    this project's own.
    """

    results_version = 1
    inputs = "uniform"

    def __init__(
        self,
        *,
        terms: int = 64,
        decay: float = 2.0,
        intervals: int = 8,
        sensors: Sequence[Sequence[float]] = _SENSORS,
        noise: float = 0.1,
        data: Sequence[float] | None = None,
        data_seed: int = 0,
    ) -> None:
        self.terms = checks.integer("terms", terms, 1, MAX_TERMS)
        self._forward = AffineDiffusion(terms=terms, decay=decay, intervals=intervals)
        self.max_level = self._forward.max_level
        listed = checks.items("sensors", sensors, "[[0.25, 0.5], [0.75, 0.5]]")
        self.sensors = np.array(
            [checks.location(f"sensors[{i}]", sensor, 2) for i, sensor in enumerate(listed)]
        )
        self.noise = checks.positive("noise", noise)
        self.data_seed = checks.integer("data_seed", data_seed, 0, 2**32 - 1)
        self._given_data = None if data is None else self._measurements(data)

    def dimension(self, level: int) -> int:
        return self.terms

    def cost(self, level: int) -> float:
        return self._forward.cost(level)

    def evaluate(self, level: int, x: Floats) -> dict[str, Floats]:
        q, log_likelihood = np.empty((2, len(x)))
        for rows, field in self._forward.solutions(level, x):
            q[rows] = integral(field)
            misfit = (self._observe(field) - self.data) / self.noise
            log_likelihood[rows] = -0.5 * np.sum(misfit**2, axis=1)
        return {"q": q, "log_likelihood": log_likelihood}

    @cached_property
    def data(self) -> Floats:
        """The measurement at each sensor, given or synthetic."""
        if self._given_data is not None:
            return self._given_data
        # Unlike Generator, RandomState promises the same numbers in every version of NumPy.
        rng = np.random.RandomState(self.data_seed)
        errors = self.noise * rng.standard_normal(len(self.sensors))
        fine = AffineDiffusion(
            terms=self.terms, decay=self._forward.decay, intervals=_DATA_INTERVALS
        )
        _, field = next(fine.solutions(0, rng.random_sample((1, self.terms))))
        return np.asarray(self._observe(field)[0] + errors)

    def _measurements(self, data: object) -> Floats:
        entries = checks.items("data", data, "[2.1, 3.4]")
        values = [checks.number(f"data[{i}]", entry) for i, entry in enumerate(entries)]
        if len(values) != len(self.sensors):
            raise ValueError(
                f"data has {len(values)} values for {len(self.sensors)} sensors; give one for each"
            )
        return np.array(values)

    def _observe(self, field: Floats) -> Floats:
        """The finite-element solutions at the sensors."""
        n = field.shape[1] - 1
        corners = np.minimum((n * self.sensors).astype(int), n - 1)
        (i, j), (s, t) = corners.T, (n * self.sensors - corners).T
        off_diagonal = field[:, i + (s > t), j + (s <= t)]
        return np.asarray(
            (1 - np.maximum(s, t)) * field[:, i, j]
            + np.abs(s - t) * off_diagonal
            + np.minimum(s, t) * field[:, i + 1, j + 1]
        )
