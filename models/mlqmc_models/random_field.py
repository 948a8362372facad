"""Gaussian random fields on the unit cube, by Karhunen-Loève expansion."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_models import checks
from mlqmc_models.separable import SeparableSum

MAX_TERMS = 100_000

# Eigenvalues in one dimension, largest first, and a function (count, points) that gives the
# leading eigenfunctions as rows.
_Spectrum = tuple[Floats, Callable[[int, Floats], Floats]]


def _exponential_spectrum(length: float, count: int) -> _Spectrum:
    """Closed forms, at the frequencies that solve ω + 2 arctan(length·ω) = π, 2π, ..."""
    targets = math.pi * np.arange(1, count + 1)
    frequencies = targets - math.pi
    for _ in range(60):  # the equation is concave, so Newton's method rises to each root
        scaled = length * frequencies
        step = (targets - frequencies - 2 * np.arctan(scaled)) / (1 + 2 * length / (1 + scaled**2))
        frequencies += step
        if np.all(step <= 1e-12 * frequencies):
            break
    eigenvalues = 2 * length / (1 + (length * frequencies) ** 2)

    def eigenfunctions(modes: int, points: Floats) -> Floats:
        leading = frequencies[:modes, None]
        waves = np.sin(leading * points + np.arctan(length * leading))
        return np.asarray(waves * np.sqrt(2 / (1 + eigenvalues[:modes, None])))

    return np.asarray(eigenvalues), eigenfunctions


def _gaussian_spectrum(length: float, count: int) -> _Spectrum:
    """Nyström's method on Gauss-Legendre nodes, without the eigenvalues that rounding hides."""
    nodes, weights = np.polynomial.legendre.leggauss(24 + math.ceil(6 / length))
    nodes, roots = (nodes + 1) / 2, np.sqrt(weights / 2)

    def weighted_covariance(points: Floats) -> Floats:
        return np.asarray(roots[:, None] * np.exp(-0.5 * ((nodes[:, None] - points) / length) ** 2))

    values, vectors = np.linalg.eigh(weighted_covariance(nodes) * roots)
    kept = np.flatnonzero(values > 1e-13 * values[-1])[::-1][:count]
    # LAPACK's signs vary between machines; a sample must not.
    signs = np.sign(vectors[:, kept].T @ weighted_covariance(np.zeros(1)))
    extension = signs * (vectors[:, kept] / values[kept]).T
    return values[kept], lambda modes, points: extension[:modes] @ weighted_covariance(points)


_SPECTRA = {"exponential": _exponential_spectrum, "gaussian": _gaussian_spectrum}


def _largest_products(factors: Floats, dimensions: int, count: int) -> Ints:
    """Index tuples of the largest products of decreasing factors, ties in lexical order."""
    modes = np.zeros((1, 0), dtype=np.int64)
    for _ in range(dimensions):
        # The tuple of rank r, extended by factor k, has (r+1)(k+1) - 1 products above it.
        widths = np.minimum(count // np.arange(1, len(modes) + 1), len(factors))
        last = np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths)
        modes = np.column_stack([np.repeat(modes, widths, axis=0), last])
        # Multiplying in sorted order makes permutations tie exactly.
        products = factors[np.sort(modes, axis=1)].prod(axis=1)
        modes = modes[np.lexsort((*modes.T[::-1], -products))[:count]]
    return modes


class RandomField:
    """A centred Gaussian field on [0, 1]^dimensions, as a function of `terms` standard normals.

    The covariance is `variance` times exp(-|x - y|₁ / correlation_length) for "exponential", or
    exp(-|x - y|₂² / (2 correlation_length²)) for "gaussian". Inputs are ordered by decreasing
    eigenvalue, and a field with fewer terms takes the leading inputs of one with more.

        field = RandomField(dimensions=2, correlation_length=0.3, terms=100)
        sample = field.on_grid([np.linspace(0, 1, 33)] * 2)
        z = sample(x)  # x is (samples, 100); z is (samples, 33, 33)
    """

    def __init__(
        self,
        *,
        dimensions: int,
        correlation_length: float,
        terms: int,
        variance: float = 1.0,
        covariance: str = "exponential",
    ) -> None:
        self.dimensions = checks.integer("dimensions", dimensions, 1, 3)
        self.covariance = checks.choice("covariance", covariance, _SPECTRA)
        shortest = 0.01 if covariance == "gaussian" else 1e-6
        self.correlation_length = checks.between(
            "correlation_length", correlation_length, shortest, 1e6
        )
        self.terms = checks.integer("terms", terms, 1, MAX_TERMS)
        self.variance = checks.between("variance", variance, 0, 1e100)

    @cached_property
    def eigenvalues(self) -> Floats:
        """The variance that each input adds, averaged over the domain."""
        eigenvalues = np.zeros(self.terms)
        products = self._spectrum()[0][np.sort(self._modes, axis=1)].prod(axis=1)
        eigenvalues[: len(products)] = self.variance * products
        return eigenvalues

    def on_grid(self, axes: Sequence[ArrayLike]) -> Callable[[Floats], Floats]:
        """A function from inputs `(samples, terms)` to the field on the product of `axes`.

        Keep it for reuse: it holds the eigenfunctions at these coordinates.
        """
        return SeparableSum(*self.expansion(axes), self.terms)

    def expansion(self, axes: Sequence[ArrayLike]) -> tuple[Ints, list[Floats]]:
        """Each term's mode along each axis, and for each axis its modes at its coordinates."""
        coordinates = [np.asarray(axis, dtype=np.float64) for axis in axes]
        if len(coordinates) != self.dimensions or not all(
            axis.ndim == 1 and axis.size and np.all((axis >= 0) & (axis <= 1))
            for axis in coordinates
        ):
            raise ValueError(f"axes must be {self.dimensions} lists of coordinates from 0 to 1")
        eigenvalues, eigenfunctions = self._spectrum()
        count = int(self._modes.max()) + 1
        amplitudes = np.sqrt(eigenvalues[:count, None])
        factors = [amplitudes * eigenfunctions(count, axis) for axis in coordinates]
        factors[0] *= math.sqrt(self.variance)
        return self._modes, factors

    def _spectrum(self) -> _Spectrum:
        return _SPECTRA[self.covariance](self.correlation_length, self.terms)

    @cached_property
    def _modes(self) -> Ints:
        return _largest_products(self._spectrum()[0], self.dimensions, self.terms)
