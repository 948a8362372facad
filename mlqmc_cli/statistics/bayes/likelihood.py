"""The kernel's parameters, their marginal likelihood with its gradient, and its maximisation.

The process has an unknown constant mean and the covariance

    scale * (prod_j (1 + weight_j k(x_j - y_j)) - 1 + white noise),

where k mixes four kernels of rising smoothness. The mean is integrated out and the scale has a
closed form, which leaves the parameters in `Kernel`.

Sorokin et al. fit the mean and then take it as known, which understates the error when the weights
are large. The prior, the white noise and the second scale are additions to their method too.
"""

import contextlib
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.bayes.design import Design
from mlqmc_cli.statistics.bayes.loops import SMOOTHNESSES

EPSILON = float(np.finfo(float).eps)
# Points 2i and 2i + 1 are antithetic. The odd frequencies hold what cancels between them, which can
# be all of a function or none of it and is no part of the error: they get a scale of their own.
EVEN, ODD = slice(2, None, 2), slice(1, None, 2)

# The parameter vector: log weight_j = level - decay log j + own_j; the mix is a softmax.
_LEVEL, _DECAY, _NOISE = range(3)
_MIX = slice(3, 3 + SMOOTHNESSES)
_OWN = slice(_MIX.stop, None)
# Normal priors. They hold the weights to a power law until the samples say otherwise, so that
# there may be more coordinates than points.
_CENTRE = (-1.0, 1.5, -1.0, 0.0, 0.0, 0.0, 0.0)
_SPREAD = (2.0, 1.0, 3.0, 2.0, 2.0, 2.0, 2.0)
_OWN_SPREAD = 1.5
_LARGEST_LOG = 60.0
# Main effects, as shares of the strongest, and the part of its share below which a weight is low.
_CLEAR_EFFECT, _FAINT_EFFECT, _NEGLECTED = 0.1, 1e-3, 0.05
_MEDIAN_OF_NOISE = 0.455  # of a squared standard normal
# Log-likelihoods that differ by less than this, or by this much a point, fit equally well.
_NEGLIGIBLE_GAIN, _NEGLIGIBLE_GAIN_A_POINT = 0.05, 2e-4


@lru_cache(maxsize=32)
def _prior(dimension: int) -> tuple[Floats, Floats]:
    return np.append(_CENTRE, np.zeros(dimension)), np.append(_SPREAD, [_OWN_SPREAD] * dimension)


@dataclass(frozen=True)
class Kernel:
    parameters: Floats

    @staticmethod
    def typical(dimension: int) -> "Kernel":
        return Kernel(_prior(dimension)[0].copy())

    @cached_property
    def log_ranks(self) -> Floats:
        return np.asarray(np.log(np.arange(1, len(self.parameters) - _OWN.start + 1)))

    @cached_property
    def weights(self) -> Floats:
        values = self.parameters
        return _exp(values[_LEVEL] - values[_DECAY] * self.log_ranks + values[_OWN])

    @cached_property
    def shares(self) -> Floats:
        """Dividing each factor by 1 + weight keeps a product of thousands from overflowing."""
        return self.weights / (1 + self.weights)

    @cached_property
    def mix(self) -> Floats:
        parts = _exp(self.parameters[_MIX])
        return np.asarray(parts / parts.sum())

    def noise(self, points: int) -> float:
        """White noise over the kernel's variance: what `points` points leave unresolved."""
        return float(_exp(self.parameters[_NOISE])) / points

    def nugget(self, points: int) -> float:
        """The noise, and enough more to cover the rounding of the eigenvalues."""
        return self.noise(points) + 8 * EPSILON * float(np.sqrt(points))


def _exp(logs: Floats) -> Floats:
    return np.asarray(np.exp(np.minimum(np.maximum(logs, -_LARGEST_LOG), _LARGEST_LOG)))


def eigenvalues(design: Design, kernel: Kernel, column: Floats) -> Floats:
    """Of the Gram matrix with this first column, nugget included."""
    return np.asarray(np.abs(design.spectrum(column)) + kernel.nugget(len(column)) * column[0])


def negative_log_likelihood(design: Design, kernel: Kernel, power: Floats) -> tuple[float, Floats]:
    """Up to a constant, with its gradient. Rows of `power` are squared spectra of samples.

    Each row has its own scales. Rows are averaged, since the columns of a field are far from
    independent. Frequency 0 is left out, which integrates the mean out under a flat prior.
    """
    rows, points = power.shape
    column = design.column(kernel.shares, kernel.mix, points)
    inverse = 1 / eigenvalues(design, kernel, column)
    inverse[0] = 0
    value, misfit = -np.log(inverse[1:]).sum(), np.zeros(points)
    for half in (EVEN, ODD):
        count = len(inverse[half])
        scales = power[:, half] @ inverse[half] / count
        value += count * np.log(scales).sum() / rows
        misfit[half] = (1 / (rows * scales)) @ power[:, half]

    by_eigenvalue = inverse * (1 - misfit * inverse) / 2
    by_nugget = by_eigenvalue.sum()
    pull = design.synthesis(by_eigenvalue)
    pull[0] += kernel.nugget(points) * by_nugget
    # The likelihood ignores a common factor, so the divisors 1 + weight count as constants.
    parts = design.sensitivity(kernel.shares, kernel.mix, pull)
    by_weight = kernel.shares * (parts @ kernel.mix)
    by_mix = kernel.mix * (kernel.shares @ parts)
    gradient = np.empty_like(kernel.parameters)
    gradient[_LEVEL] = by_weight.sum()
    gradient[_DECAY] = -by_weight @ kernel.log_ranks
    gradient[_NOISE] = by_nugget * kernel.noise(points) * column[0]
    gradient[_MIX] = by_mix - kernel.mix * gradient[_LEVEL]
    gradient[_OWN] = by_weight
    return float(value) / 2, gradient


def negative_log_posterior(design: Design, kernel: Kernel, power: Floats) -> tuple[float, Floats]:
    value, gradient = negative_log_likelihood(design, kernel, power)
    centre, spread = _prior(design.dimension)
    deviation = (kernel.parameters - centre) / spread
    return value + float(deviation @ deviation) / 2, gradient + deviation / spread


def screened(design: Design, kernel: Kernel, power: Floats) -> Kernel | None:
    """`kernel` with weights that follow the main effects, if it neglects a coordinate with one.

    With few points, one coordinate's effect can pass for an interaction of others. Its weight is
    then too small to have a gradient, and warm starts would keep the mistake for good.
    """
    relative = (power / power[:, 1:].sum(axis=1, keepdims=True)).mean(axis=0)
    relative[0] = 0
    relative[1:] -= np.median(relative) / _MEDIAN_OF_NOISE
    effects = design.sensitivity(np.zeros(design.dimension), kernel.mix, design.synthesis(relative))
    if not (strongest := effects[:, 0].max()) > 0:
        return None
    effects = effects[:, 0] / strongest
    weights = kernel.weights / kernel.weights.max()
    if not ((effects > _CLEAR_EFFECT) & (weights < _NEGLECTED * effects)).any():
        return None
    parameters = kernel.parameters.copy()
    wanted = np.log(np.maximum(effects, _FAINT_EFFECT) * min(kernel.weights.max(), 1.0))
    parameters[_LEVEL], parameters[_DECAY] = wanted.mean(), 0
    parameters[_OWN] = wanted - wanted.mean()
    return Kernel(parameters)


class _Enough(Exception):
    """SciPy's own limit on evaluations does not interrupt a line search."""


def fit(design: Design, start: Kernel, power: Floats, evaluations: int) -> tuple[float, Kernel]:
    """The least negative log-posterior that L-BFGS finds from `start`, and its kernel."""
    from scipy.optimize import minimize

    points = power.shape[1]
    unit = _step_sizes(start, points)
    seen: list[tuple[float, Kernel]] = []
    accepted: list[float] = []

    def objective(step: Floats) -> tuple[float, Floats]:
        if len(seen) == evaluations:
            raise _Enough
        kernel = Kernel(start.parameters + unit * step)
        value, gradient = negative_log_posterior(design, kernel, power)
        seen.append((value, kernel))
        return value, unit * gradient

    def stop_when_level(_: Floats) -> None:
        accepted.append(seen[-1][0])
        negligible = _NEGLIGIBLE_GAIN + _NEGLIGIBLE_GAIN_A_POINT * points
        if len(accepted) > 2 and accepted[-3] - accepted[-1] < negligible:
            raise _Enough

    with contextlib.suppress(_Enough):
        minimize(
            objective, np.zeros_like(unit), jac=True, method="L-BFGS-B", callback=stop_when_level
        )
    return min(seen, key=lambda pair: pair[0])


def _step_sizes(kernel: Kernel, points: int) -> Floats:
    """Roughly each parameter's posterior spread, relative to the level's: a preconditioner."""
    spread = _prior(len(kernel.weights))[1]
    influence = np.full_like(spread, 0.05)
    presence = np.sqrt(kernel.shares / kernel.shares.max())
    influence[_LEVEL] = 0.2
    influence[_DECAY] = 0.2 * (1 + presence @ kernel.log_ranks**2 / presence.sum())
    influence[_OWN] = 0.1 * presence / presence.sum()
    sizes = (spread**-2 + points * influence) ** -0.5
    return np.asarray(sizes / sizes[_LEVEL])
