"""A Gaussian process with given hyperparameters, conditioned on some runs.

    y = c + slope * below + g(u)

`below` is a known function, such as the term of a coarser level. The constant c, the slope and
the process g are independent and normal, with the mean 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.emulator.kernel import SCALE_STEP, Kernel, Sites

# Values are scaled to a size of about 1, so this hardly restrains the constant.
CONSTANT_VARIANCE = 4.0
# This share of the largest variance is added as noise, so that rounding never breaks a factor.
_JITTER = 1e-13
# The Fourier features of a path, on each of the kernel's scales.
_FREQUENCIES = (64, 32, 16, 16)


@dataclass(frozen=True)
class Process:
    kernel: Kernel
    sites: Sites
    values: Floats

    def prior_covariance(self, first: Sites, second: Sites) -> Floats:
        covariance = self.kernel.between(first, second)
        covariance += CONSTANT_VARIANCE + first.below[:, None] * second.below
        return covariance

    def prior_variance(self, sites: Sites) -> Floats:
        return self.kernel.at(sites) + CONSTANT_VARIANCE + sites.below**2

    @cached_property
    def noise_variance(self) -> float:
        largest = self.prior_variance(self.sites).max(initial=CONSTANT_VARIANCE)
        return self.kernel.noise_variance + float(_JITTER * len(self.sites) ** 0.5 * largest)

    @cached_property
    def factor(self) -> Floats:
        """Cholesky's, of the runs' covariance."""
        covariance = self.prior_covariance(self.sites, self.sites)
        covariance.flat[:: len(covariance) + 1] += self.noise_variance
        factor, failed = lapack.dpotrf(covariance, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        return np.asarray(factor)

    def solved(self, right: Floats) -> Floats:
        return np.asarray(cho_solve((self.factor, True), right, check_finite=False))

    def whitened(self, right: Floats) -> Floats:
        return np.asarray(solve_triangular(self.factor, right, lower=True, check_finite=False))

    @cached_property
    def weights(self) -> Floats:
        return self.solved(self.values)

    @cached_property
    def log_likelihood(self) -> float:
        """Less n log(2 pi) / 2, which is the same for all hyperparameters."""
        try:
            whitened, _ = lapack.dtrtrs(self.factor, self.values, lower=True)
        except np.linalg.LinAlgError:
            return -np.inf
        return float(-whitened @ whitened / 2 - np.log(self.factor.diagonal()).sum())

    @property
    def slope(self) -> float:
        return float(self.sites.below @ self.weights)

    def mean(self, sites: Sites) -> Floats:
        return self.prior_covariance(sites, self.sites) @ self.weights

    def mean_and_variance(self, sites: Sites) -> tuple[Floats, Floats]:
        """The variance is without the noise."""
        cross = self.prior_covariance(self.sites, sites)
        explained = (self.whitened(cross) ** 2).sum(axis=0)
        return self.weights @ cross, np.maximum(self.prior_variance(sites) - explained, 0)

    def covariance(self, sites: Sites) -> Floats:
        whitened = self.whitened(self.prior_covariance(self.sites, sites))
        return self.prior_covariance(sites, sites) - whitened.T @ whitened

    def left_out(self) -> tuple[Floats, Floats]:
        """Each run's prediction from all the others, and its variance, noise included."""
        precision = self.solved(np.eye(len(self.values))).diagonal()
        return self.values - self.weights / precision, 1 / precision


class Paths:
    """Functions drawn from a process, which can be evaluated anywhere.

    Each is a draw from the prior by random Fourier features, plus the exact update for its misfit
    at the runs (Wilson et al., Efficiently sampling functions from Gaussian process posteriors).
    """

    def __init__(self, process: Process, count: int, random: np.random.Generator) -> None:
        kernel, features = process.kernel, process.sites.features.shape[1]
        # What the runs leave open lies in the high frequencies, so those are drawn more often.
        wider = 1 + 0.8 / np.sqrt(features)
        normal = random.standard_normal((sum(_FREQUENCIES), features))
        density_ratio = wider**features * np.exp((1 - wider**2) * (normal**2).sum(axis=1) / 2)
        scales = np.repeat(np.arange(len(_FREQUENCIES)), _FREQUENCIES)
        variances = 2 * density_ratio * (kernel.scale_variances / _FREQUENCIES)[scales]
        self._frequencies = wider * SCALE_STEP ** (scales[:, None] / 2) * normal / kernel.lengths
        self._phases = random.uniform(0, 2 * np.pi, len(scales))
        deviations = np.sqrt(np.r_[variances, kernel.polynomial_variances, 1, CONSTANT_VARIANCE])
        self._coefficients = deviations * random.standard_normal((count, len(deviations)))
        noise = process.noise_variance**0.5 * random.standard_normal((count, len(process.values)))
        self._weights = process.solved((process.values - self._prior(process.sites) - noise).T).T
        self._process = process

    def _prior(self, sites: Sites) -> Floats:
        waves = np.cos(self._frequencies @ sites.features.T + self._phases[:, None])
        basis = np.vstack([waves, sites.polynomials.T, sites.below, np.ones(len(sites))])
        return np.asarray(self._coefficients @ basis)

    def at(self, sites: Sites) -> Floats:
        """As (path, point)."""
        cross = self._process.prior_covariance(self._process.sites, sites)
        return self._prior(sites) + self._weights @ cross
