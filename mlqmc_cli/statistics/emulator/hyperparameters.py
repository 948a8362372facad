"""The likeliest hyperparameters of a process, and draws from their posterior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.emulator.kernel import CURVATURE, ROUGHNESS, SMOOTH, Kernel, Sites
from mlqmc_cli.statistics.emulator.process import Process

# A search ends once a step gains less than this in the logarithm of the density.
_SETTLED, _MOST_STEPS = 0.02, 40
# The longest step of a search, in any one logarithm.
_LONGEST_STEP = 1.5
# The steps of the Markov chain between two draws, and the share of them that it aims to accept.
_STEPS_A_DRAW, _ACCEPTANCE = 10, 0.3


@dataclass(frozen=True)
class Prior:
    """Normal in the logarithms. The lengths also share one common factor."""

    centre: Floats
    deviations: Floats
    common_deviation: float

    @cached_property
    def precision(self) -> Floats:
        is_length = np.arange(len(self.centre)) < len(self.centre) + SMOOTH
        common = self.common_deviation**2 * np.outer(is_length, is_length)
        return np.asarray(np.linalg.inv(np.diag(self.deviations**2) + common), float)

    def log_density(self, logs: Floats) -> float:
        offset = logs - self.centre
        return float(-offset @ self.precision @ offset / 2)


@dataclass(frozen=True)
class Posterior:
    prior: Prior
    sites: Sites
    values: Floats

    def process(self, logs: Floats) -> Process:
        return Process(Kernel(logs), self.sites, self.values)

    def log_density(self, process: Process) -> float:
        return process.log_likelihood + self.prior.log_density(process.kernel.logs)

    def likeliest(self, start: Floats | None = None) -> Process:
        """By Fisher scoring, with steps that are halved until they gain."""
        best = self.process(self.prior.centre if start is None else start)
        if not np.isfinite(self.log_density(best)):
            best = self.process(self.prior.centre)
        for _ in range(_MOST_STEPS):
            gradient, information = self._gradient_and_information(best)
            step = np.linalg.solve(information, gradient)
            if gradient @ step < _SETTLED:
                break
            step *= min(1, _LONGEST_STEP / np.abs(step).max())
            tries = (self.process(_allowed(best.kernel.logs + step / 2**k)) for k in range(6))
            before = self.log_density(best)
            best = next((each for each in tries if self.log_density(each) > before), best)
            if self.log_density(best) - before < _SETTLED:
                break
        return best

    def _gradient_and_information(self, process: Process) -> tuple[Floats, Floats]:
        inverse = process.whitened(np.eye(len(self.values)))
        derivatives = inverse @ process.kernel.derivatives(self.sites) @ inverse.T
        whitened, flat = inverse @ self.values, derivatives.reshape(len(derivatives), -1)
        gradient = (derivatives @ whitened @ whitened - derivatives.trace(axis1=1, axis2=2)) / 2
        gradient -= self.prior.precision @ (process.kernel.logs - self.prior.centre)
        return gradient, flat @ flat.T / 2 + self.prior.precision

    def draws(self, best: Process, count: int, random: np.random.Generator) -> list[Kernel]:
        """By a Metropolis chain, whose Crank-Nicolson steps keep the Laplace approximation."""
        information = self._gradient_and_information(best)[1]
        root = np.linalg.inv(np.linalg.cholesky(information)).T
        current, offset, step = best, np.zeros(len(root)), 0.5
        excess, found = self.log_density(best), []
        for number in range(1, count * _STEPS_A_DRAW + 1):
            proposed = np.sqrt(1 - step**2) * offset + step * random.standard_normal(len(root))
            process = self.process(_allowed(best.kernel.logs + root @ proposed))
            its_excess = self.log_density(process) + proposed @ proposed / 2
            if is_accepted := np.log(random.random()) < its_excess - excess:
                current, offset, excess = process, proposed, its_excess
            step = min(step * np.exp((is_accepted - _ACCEPTANCE) / np.sqrt(number)), 1.0)
            if number % _STEPS_A_DRAW == 0:
                found.append(current.kernel)
        return found


def _allowed(logs: Floats) -> Floats:
    """No finer scale or higher degree has more variance than the one before."""
    logs[[CURVATURE, ROUGHNESS]] = np.minimum(logs[[CURVATURE, ROUGHNESS]], 0.0)
    return logs
