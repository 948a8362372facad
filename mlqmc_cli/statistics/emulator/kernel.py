"""The covariance of a process, and its derivatives by the hyperparameters.

    k(u, v) = s^2 sum_k rho^(2k) exp(-8^k r^2 / 2)
            + b^2 sum_j sum_m kappa^(2m - 2) H_m(u_j) H_m(v_j) / l_j^2 + n^2 [u = v]

with r^2 = sum_j (u_j - v_j)^2 / l_j^2. In the first sum each scale has a third of the lengths of
the one before. So rho = 0 gives the squared-exponential kernel, and rho = 0.2 is about as rough as
a Matérn kernel of order 3/2: the runs decide how smooth the model is. The second sum, of Hermite
polynomials, is for what each input does by itself. That is most of the logarithm of a power law.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints

SCALES, SCALE_STEP, DEGREES = 4, 8.0, 4
# The hyperparameters are logarithms: a length for each feature, and then these.
SMOOTH, ADDITIVE, CURVATURE, ROUGHNESS, NOISE = range(-5, 0)
# A correlation below exp(-this) is taken as that, since arithmetic near underflow is slow.
_FARTHEST = 80.0


@dataclass(frozen=True)
class Sites:
    """Points as a process sees them."""

    features: Floats  # (point, feature)
    below: Floats  # a known function, scaled so that its slope has a prior variance of 1

    def __len__(self) -> int:
        return len(self.below)

    def __getitem__(self, chosen: slice | Ints | Flags) -> "Sites":
        return Sites(self.features[chosen], self.below[chosen])

    @cached_property
    def polynomials(self) -> Floats:
        """Hermite's, with a variance of 1, as (point, degree x feature)."""
        u, square = self.features, self.features**2
        further = (square - 1) / 2**0.5, u * (square - 3) / 6**0.5
        return np.hstack([u, *further, (square * (square - 6) + 3) / 24**0.5])


@dataclass(frozen=True)
class Kernel:
    """SMOOTH and ADDITIVE give the variation over the inputs, which the lengths do not change."""

    logs: Floats

    @cached_property
    def lengths(self) -> Floats:
        return np.exp(self.logs[:SMOOTH])

    @cached_property
    def _reach(self) -> float:
        """Half the mean r^2 between two points, for features with a variance of 1."""
        return float((self.lengths**-2).sum())

    @cached_property
    def scale_variances(self) -> Floats:
        logs = self.logs[SMOOTH] + self.logs[ROUGHNESS] * np.arange(SCALES)
        return np.asarray(np.exp(2 * logs) * (1 + 1 / self._reach))

    @cached_property
    def polynomial_variances(self) -> Floats:
        by_degree = np.exp(2 * (self.logs[ADDITIVE] + self.logs[CURVATURE] * np.arange(DEGREES)))
        return np.asarray(by_degree[:, None] / (self._reach * self.lengths**2)).ravel()

    @property
    def noise_variance(self) -> float:
        return float(np.exp(2 * self.logs[NOISE]))

    def between(self, first: Sites, second: Sites) -> Floats:
        """Without the noise."""
        squares = self._squares(first.features, second.features)
        found = (first.polynomials * self.polynomial_variances) @ second.polynomials.T
        for scale, variance in enumerate(self.scale_variances):
            found += variance * _correlation(squares, scale)
        return np.asarray(found)

    def at(self, sites: Sites) -> Floats:
        """The diagonal of `between(sites, sites)`."""
        additive = sites.polynomials**2 @ self.polynomial_variances
        return np.asarray(self.scale_variances.sum() + additive)

    def derivatives(self, sites: Sites) -> Floats:
        """Of the covariance of these runs, noise included, as (hyperparameter, run, run)."""
        squares, runs = self._squares(sites.features, sites.features), len(sites)
        parts = np.array([v * _correlation(squares, k) for k, v in enumerate(self.scale_variances)])
        terms = (sites.polynomials * self.polynomial_variances**0.5).reshape(runs, DEGREES, -1)
        by_feature, by_degree = terms.transpose(2, 0, 1), terms.transpose(1, 0, 2)
        of_degrees = by_degree @ by_degree.transpose(0, 2, 1)
        smooth, additive = parts.sum(axis=0), of_degrees.sum(axis=0)

        found = np.empty((len(self.logs), runs, runs))
        by_distance = np.tensordot(SCALE_STEP ** np.arange(SCALES), parts, 1)
        by_reach = 2 * (smooth / (1 + self._reach) + additive) / self._reach
        for j, (column, length) in enumerate(zip(sites.features.T, self.lengths, strict=True)):
            found[j] = (by_distance * (column[:, None] - column) ** 2 + by_reach) / length**2
            found[j] -= 2 * by_feature[j] @ by_feature[j].T
        found[SMOOTH], found[ADDITIVE] = 2 * smooth, 2 * additive
        found[CURVATURE] = np.tensordot(2.0 * np.arange(DEGREES), of_degrees, 1)
        found[ROUGHNESS] = np.tensordot(2.0 * np.arange(SCALES), parts, 1)
        found[NOISE] = 2 * self.noise_variance * np.eye(runs)
        return found

    def _squares(self, u: Floats, v: Floats) -> Floats:
        u, v = u / self.lengths, v / self.lengths
        squares = (u * u).sum(axis=1)[:, None] + (v * v).sum(axis=1) - 2 * u @ v.T
        return np.asarray(np.maximum(squares, 0, out=squares))


def _correlation(squares: Floats, scale: int) -> Floats:
    exponent = squares * (-0.5 * SCALE_STEP**scale)
    return np.exp(np.maximum(exponent, -_FARTHEST, out=exponent), out=exponent)
