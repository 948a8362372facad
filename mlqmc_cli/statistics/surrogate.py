"""A function of the random point that is fitted to samples, and whose mean is exactly zero.

It is a sum of four kinds of terms, each with a mean of zero: products of orthogonal polynomials
in single coordinates; a spline along one direction of the normal coordinates; terms that set in
beyond a kink; and multiples of the functions that were fitted on coarser levels.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints

Term = tuple[tuple[int, int], ...]  # (coordinate, degree) for each factor, by coordinate

# Hermite polynomials of higher degree have their mass in tails that no sample reaches.
MOST_HERMITE_DEGREE, MOST_LEGENDRE_DEGREE = 4, 40
KNOTS = np.linspace(-2.4, 2.4, 49)
# E max(t - k, 0) for a standard normal t.
_HINGE_MEANS = np.array(
    [math.exp(-k * k / 2) / math.sqrt(2 * math.pi) - k * math.erfc(k / 2**0.5) / 2 for k in KNOTS]
)
RIDGE_POLYNOMIALS = 3  # of degrees 1 to 3; the hinges follow them
RIDGE_TERMS = RIDGE_POLYNOMIALS + len(KNOTS)


@dataclass(frozen=True)
class Coordinates:
    """The same points in both forms, as (coordinate, sample)."""

    uniform: Floats
    normal: Floats
    # The probabilities of an input's listed values, for the coordinates that are fitted by value.
    listed: Mapping[int, tuple[float, ...]] = field(default_factory=dict)

    def of_samples(self, chosen: Flags) -> "Coordinates":
        """Not by indexing, which would scatter each coordinate's values in memory."""
        uniform, normal = (form.compress(chosen, axis=1) for form in (self.uniform, self.normal))
        return Coordinates(uniform, normal, self.listed)

    def value_numbers(self, coordinate: int) -> Ints:
        """By sample: which of its listed values the coordinate takes."""
        edges = np.cumsum(self.listed[coordinate])[:-1]
        return np.asarray(np.searchsorted(edges, self.uniform[coordinate], side="right"))


def hermite(z: Floats, degree: int, known: list[Floats]) -> list[Floats]:
    """Extends `known` up to `degree`. The polynomials are orthonormal for a standard normal."""
    if not known:
        known += [np.ones_like(z), z]
    for k in range(len(known), degree + 1):
        known.append((z * known[-1] - math.sqrt(k - 1) * known[-2]) / math.sqrt(k))
    return known


def legendre(u: Floats, degree: int, known: list[Floats]) -> list[Floats]:
    """The same for a uniform number between 0 and 1."""
    if not known:
        known += [np.ones_like(u), math.sqrt(3) * (2 * u - 1)]
    for k in range(len(known), degree + 1):
        ahead = math.sqrt((4 * k * k - 1) / 3) / k
        behind = (k - 1) / k * math.sqrt((2 * k + 1) / (2 * k - 3))
        known.append(ahead * known[1] * known[-1] - behind * known[-2])
    return known


@functools.cache
def _contrasts(chances: tuple[float, ...]) -> Floats:
    """(degree, value): orthonormal functions of a listed input, and zeros once they run out.

    Values far rarer than the others get one each, and polynomials in the rank follow.
    """
    count, root = len(chances), np.sqrt(chances)
    constant, *smooth = legendre((np.arange(count) + 0.5) / count, count, [])
    rare = np.eye(count)[np.array(chances) < max(chances) / 10]
    functions = np.array([constant, *rare, *smooth][:count])
    orthonormal = np.linalg.qr((functions * root).T)[0].T / root
    return np.vstack([orthonormal, np.zeros((MOST_LEGENDRE_DEGREE, count))])


class Polynomials:
    """The values of terms at some points. `is_normal` says which coordinates take Hermite's."""

    def __init__(self, points: Coordinates, is_normal: Flags) -> None:
        self._points, self._is_normal = points, is_normal
        self._known: dict[int, list[Floats]] = {}
        self._products: dict[Term, Floats] = {}

    def factor(self, coordinate: int, degree: int) -> Floats:
        if chances := self._points.listed.get(coordinate):
            return np.asarray(_contrasts(chances)[degree, self._points.value_numbers(coordinate)])
        known = self._known.setdefault(coordinate, [])
        if degree < len(known):
            return known[degree]
        if self._is_normal[coordinate]:
            return hermite(self._points.normal[coordinate], degree, known)[degree]
        return legendre(self._points.uniform[coordinate], degree, known)[degree]

    def single_factors(self, degree: int) -> list[Term]:
        """The terms in one coordinate up to `degree`, computed for all coordinates at once."""
        for is_own, family, form in (
            (self._is_normal, hermite, self._points.normal),
            (~self._is_normal, legendre, self._points.uniform),
        ):
            if (own := np.flatnonzero(is_own)).size:
                by_degree = family(form[own], degree, [])
                for j, *rows in zip(own.tolist(), *by_degree, strict=True):
                    self._known[j] = rows
        return [((j, k),) for k in range(1, degree + 1) for j in range(len(self._is_normal))]

    def _product(self, term: Term) -> Floats:
        if (found := self._products.get(term)) is None:
            last = self.factor(*term[-1])
            found = self._products[term] = self._product(term[:-1]) * last if term[1:] else last
        return found

    def of(self, terms: Sequence[Term]) -> Floats:
        """(term, sample)"""
        known = self._products
        values = np.array([known[term] if term in known else self._product(term) for term in terms])
        return values.reshape(len(terms), self._points.normal.shape[1])


def ridge_terms(along: Floats, chosen: Ints) -> Floats:
    """(term, sample), from a standard normal coordinate `along` a direction."""
    knots = np.maximum(chosen - RIDGE_POLYNOMIALS, 0)
    values = np.maximum(along - KNOTS[knots, None], 0) - _HINGE_MEANS[knots, None]
    polynomials = hermite(along, RIDGE_POLYNOMIALS, [])
    for row in np.flatnonzero(chosen < RIDGE_POLYNOMIALS):
        values[row] = polynomials[chosen[row] + 1]
    return np.asarray(values)


@dataclass(frozen=True)
class Kink:
    """The plane direction · x = location in the normal coordinates."""

    direction: Floats  # of length 1
    location: float

    def distance(self, normal: Floats) -> Floats:
        return np.asarray(self.direction @ normal[: len(self.direction)] - self.location)

    def widened(self, inputs: int) -> "Kink":
        return Kink(np.pad(self.direction, (0, inputs - len(self.direction))), self.location)

    def terms(self, normal: Floats, count: int) -> Floats:
        """The first `count` of: a step, it times each input, and a hinge times each input."""
        inputs, distance = normal[: len(self.direction)], self.distance(normal)
        chance = math.erfc(self.location / 2**0.5) / 2
        density = math.exp(-(self.location**2) / 2) / math.sqrt(2 * math.pi)
        step, direction = distance > 0, self.direction[:, None]
        rows = [step - chance, step * inputs - density * direction]
        if count > len(inputs) + 1:
            rows.append(step * distance * inputs - chance * direction)
        return np.vstack(rows)[:count]


@dataclass(frozen=True)
class Basis:
    is_normal: Flags
    terms: tuple[Term, ...] = ()
    direction: Floats | None = None  # of length 1
    ridge: tuple[int, ...] = ()
    kink: Kink | None = None
    kink_terms: int = 0

    def __len__(self) -> int:
        return len(self.terms) + len(self.ridge) + self.kink_terms

    def at(self, points: Coordinates) -> Floats:
        """(term, sample)"""
        values = Polynomials(points, self.is_normal).of(self.terms)
        if self.kink:
            values = np.vstack([values, self.kink.terms(points.normal, self.kink_terms)])
        if self.direction is None or not self.ridge:
            return values
        along = self.direction @ points.normal[: len(self.direction)]
        return np.vstack([values, ridge_terms(along, np.array(self.ridge))])


@dataclass(frozen=True)
class Surrogate:
    basis: Basis
    coefficients: Floats  # (term, column)
    multiples: Floats  # (coarser function, column)

    def at(self, points: Coordinates, coarser: Floats) -> Floats:
        """(sample, column), given the coarser levels' functions as (function, sample, column)."""
        inherited = np.einsum("fsc,fc->sc", coarser, self.multiples)
        return np.asarray(self.basis.at(points).T @ self.coefficients + inherited)
