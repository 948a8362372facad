"""An output on the finest level as a sum of orthonormal polynomials, and its Sobol' indices.

The squares of the coefficients split the variance by input (Sudret, Reliab. Eng. Syst. Saf. 93,
2008). Each level's correction is fitted by itself, and the coefficients add up.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.statistics import regression
from mlqmc_cli.statistics.surrogate import Basis, Coordinates, Polynomials, Term

FOLDS = 4


@dataclass(frozen=True)
class Expansion:
    is_normal: Flags
    terms: tuple[Term, ...]
    coefficients: Floats
    unexplained: float  # an upper estimate of the variance that the terms leave
    noise: float  # the variance of each coefficient
    mean: float

    @classmethod
    def of(cls, levels: Iterable[tuple[Coordinates, Floats]]) -> "Expansion":
        """From each level's points and corrections, coarsest first."""
        return list(cls.by_level(levels))[-1]

    @classmethod
    def by_level(cls, levels: Iterable[tuple[Coordinates, Floats]]) -> Iterator["Expansion"]:
        """The same for the output on each level."""
        total: dict[Term, float] = defaultdict(float)
        is_normal, left, noise, mean = None, 0.0, 0.0, 0.0
        for points, values in levels:
            if is_normal is not None:  # a finer level may have more inputs
                more = max(len(points.normal) - len(is_normal), 0)
                is_normal = np.pad(is_normal, (0, more), mode="edge")
            so_far = np.empty((0, len(values)))
            if total and is_normal is not None and len(is_normal) == len(points.normal):
                so_far = np.array([list(total.values())]) @ Basis(is_normal, (*total,)).at(points)
            basis = regression.polynomials_for(points, values, so_far, is_normal)
            is_normal = basis.is_normal
            design = np.vstack([np.ones_like(values), so_far, basis.at(points)]).T
            inverse = np.linalg.pinv(design)
            intercept, *found = inverse @ values
            for multiple in found[: len(so_far)]:
                total.update({term: c * (1 + multiple) for term, c in total.items()})
            for term, c in zip(basis.terms, found[len(so_far) :], strict=True):
                total[term] += c
            leverage = np.minimum(np.einsum("st,ts->s", design, inverse), 0.99)
            variance = np.mean(((values - design @ (inverse @ values)) / (1 - leverage)) ** 2)
            left, noise = left + np.sqrt(variance), noise + variance / len(values)
            mean += intercept
            yield cls(is_normal, tuple(total), np.array(list(total.values())), left**2, noise, mean)

    @property
    def variance(self) -> float:
        return float(self.coefficients @ self.coefficients + self.unexplained)

    def at(self, points: Coordinates) -> Floats:
        values = Polynomials(points, self.is_normal).of(self.terms)
        return np.asarray(self.mean + self.coefficients @ values)

    def index(self, coordinates: Collection[int], total: bool) -> tuple[float, float]:
        """The first-order or total index of a group of coordinates, and its standard error.

        What the fit leaves may belong to any input, so all of it counts as error.
        """
        counts = any if total else all
        own = [counts(j in coordinates for j, _ in term) for term in self.terms]
        share = float(np.sum(self.coefficients[own] ** 2)) / self.variance
        sampling = 4 * share * (1 - share) * self.noise / self.variance
        return share, float(np.sqrt(sampling + (self.unexplained / self.variance) ** 2))

    def main_effect(self, coordinate: int, points: Coordinates) -> Floats:
        """The mean of the output, less its overall mean, given this coordinate of the points."""
        own = [row for row, term in enumerate(self.terms) if [j for j, _ in term] == [coordinate]]
        values = Polynomials(points, self.is_normal).of([self.terms[row] for row in own])
        return np.asarray(self.coefficients[own] @ values)
