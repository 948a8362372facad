"""An output as a sum of orthonormal polynomials, whose squared coefficients split its variance.

This is polynomial chaos (Sudret, Reliab. Eng. Syst. Saf. 93, 2008). Each level's correction is
fitted by itself, and the coefficients add up.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.statistics import regression
from mlqmc_cli.statistics.folds import Folds
from mlqmc_cli.statistics.surrogate import Coordinates, Polynomials, Term

FOLDS = 4
# An exact fit leaves needless terms with coefficients below this share of the largest.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Expansion:
    is_normal: Flags  # by coordinate: whether its polynomials are Hermite's, or else Legendre's
    terms: tuple[Term, ...]
    coefficients: Floats  # (term, entry), or by term for values without an axis of entries
    mean: Floats

    @classmethod
    def by_level(cls, levels: Iterable[tuple[Coordinates, Floats]]) -> Iterator["Expansion"]:
        """Of the output on each level, from the points and corrections, coarsest first.

        A level's terms begin with those of the level below.
        """
        below = None
        for points, values in levels:
            below = below._plus(points, values) if below else cls._of(points, values)
            yield below

    @classmethod
    def _of(cls, points: Coordinates, values: Floats) -> "Expansion":
        """Of the coarsest level, which chooses each coordinate's family of polynomials."""
        zero = np.zeros(values.shape[1:])
        found = cls(np.zeros(0, bool), (), zero[None][:0], zero)._plus(points, values)
        size = np.abs(found.coefficients).reshape(len(found.terms), zero.size)
        matters = (size > _ROUNDING * size.max(axis=0, initial=0)).any(axis=1)
        terms = tuple(itertools.compress(found.terms, matters))
        # A coordinate without a term got its family by chance, so it follows the others.
        is_normal = found.is_normal.copy()
        if used := sorted({j for term in terms for j, _ in term}):
            is_normal[:] = is_normal[used].mean() > 0.5
            is_normal[used] = found.is_normal[used]
        return cls(is_normal, terms, found.coefficients[matters], found.mean)

    def _plus(self, points: Coordinates, values: Floats) -> "Expansion":
        """With a fit to a correction added, which may use a multiple of this expansion."""
        if not len(values):
            return self
        inputs, known, shape = len(points.normal), len(self.is_normal), self.mean.shape
        more = max(inputs - known, 0)  # a finer level may have more inputs
        is_normal = np.pad(self.is_normal, (0, more), "edge") if known else None
        columns = values.reshape(len(values), -1)
        inherited = self.coefficients * (known == inputs)
        coarser = (self.basis(points).T @ inherited).reshape(1, *columns.shape)[: bool(self.terms)]
        families = None if is_normal is None else is_normal[:inputs]
        fit = regression.fit(points, columns, coarser, families, splines=False)
        terms = tuple(dict.fromkeys(self.terms + fit.basis.terms))
        coefficients = np.zeros((len(terms), *shape))
        multiple = fit.multiples.sum(axis=0).reshape(shape)
        coefficients[: len(self.terms)] = self.coefficients + multiple * inherited
        rows = list(map(terms.index, fit.basis.terms))
        coefficients[rows] += fit.coefficients.reshape(len(rows), *shape)
        mean = self.mean + (columns - fit.at(points, coarser)).mean(axis=0).reshape(shape)
        is_normal = fit.basis.is_normal if is_normal is None else is_normal
        return Expansion(is_normal, terms, coefficients, mean)

    def basis(self, points: Coordinates) -> Floats:
        """(term, sample). A term in an input that the points lack has its mean, which is 0."""
        values = np.zeros((len(self.terms), points.normal.shape[1]))
        rows = [row for row, term in enumerate(self.terms) if term[-1][0] < len(points.normal)]
        values[rows] = Polynomials(points, self.is_normal).of([self.terms[row] for row in rows])
        return values

    def at(self, points: Coordinates) -> Floats:
        """(sample, entry)"""
        return np.asarray(self.mean + self.basis(points).T @ self.coefficients)

    def main_effect(self, coordinate: int, points: Coordinates) -> Floats:
        """(sample, entry): E[output | this coordinate] - E[output]."""
        own = [[j for j, _ in term] == [coordinate] for term in self.terms]
        return np.asarray(self.basis(points)[own].T @ self.coefficients[own])


def cross_fit(
    levels: Sequence[tuple[SampleRange, Coordinates, Floats]], folds: Folds
) -> list[list[Expansion]]:
    """By fold and level, from the other folds' corrections (sample, entry) that are not NaN."""

    def others(fold: int) -> Iterator[tuple[Coordinates, Floats]]:
        for span, points, values in levels:
            kept = ~folds.members(span)[fold] & ~np.isnan(values[:, 0])
            yield points.of_samples(kept), values[kept]

    return [list(Expansion.by_level(others(fold))) for fold in range(folds.count)]
