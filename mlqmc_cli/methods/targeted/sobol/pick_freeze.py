"""One level's part of the Sobol' indices: a fit's own shares, and samples for what the fit leaves.

Let f = mean + g + r, where g is a sum of orthonormal polynomials with the terms g_i for input i:

    share of f = share of g + 2 E[r g_i] + share of r.

The first is known, and the second needs only the ladder's samples. The third lies between 0 and
Var r, and where that is too much it comes from pick-freeze samples, by the formulas of Saltelli et
al. (Comput. Phys. Commun. 181, 2010). Each fold of the samples uses a fit to the others.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.statistics.expansion import FOLDS, Expansion
from mlqmc_cli.statistics.folds import folds_of
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.surrogate import Coordinates, Polynomials

_ROWS_AT_ONCE = 2**12

Fits = Sequence[Expansion]  # by fold


@dataclass(frozen=True)
class Rows:
    """A group's samples of one output."""

    level: LevelStatistics
    values: Floats  # (member, sample)

    def blocks(self, count: int) -> Iterator[tuple[slice, Coordinates]]:
        assert self.level.coordinates is not None
        for start in range(0, count, _ROWS_AT_ONCE):
            stop = min(start + _ROWS_AT_ONCE, count)
            span = SampleRange(self.level.group, start, stop)
            yield slice(start, stop), self.level.coordinates(span)

    def parts(self, fits: Sequence[Fits], inputs: Sequence[Sequence[int]], count: int) -> Floats:
        """(member, sample, part): the residual r, and then the known and sampled parts of the
        variance, of each input's first-order share, and of each one's total share."""
        found = np.empty((len(self.values), count, 2 + 2 * len(inputs)))
        chosen = [[_terms_of(fit, inputs) for fit in own] for own in fits]
        for rows, points in self.blocks(count):
            folds = folds_of(np.arange(rows.start, rows.stop), self.level.replications, FOLDS)
            for member, own in enumerate(fits):
                for fold, fit in enumerate(own):
                    at = rows.start + np.flatnonzero(folds == fold)
                    basis = Polynomials(points.of_samples(folds == fold), fit.is_normal)
                    values = basis.of(fit.terms)
                    sums = (chosen[member][fold] * fit.coefficients) @ values
                    left = self.values[member, at] - fit.mean - sums[0]
                    shares = chosen[member][fold] @ fit.coefficients**2 + 2 * (left * sums).T
                    shares[:, 0] += left**2
                    found[member, at] = np.column_stack([left, shares])
        return found


def _terms_of(fit: Expansion, inputs: Sequence[Sequence[int]]) -> Floats:
    """(part, term): 1 for all terms, those of each input alone, and those that involve each."""
    used, sets = [{j for j, _ in term} for term in fit.terms], list(map(set, inputs))
    rows = [[True] * len(used)]
    rows += [[each <= own for each in used] for own in sets]
    rows += [[bool(each & own) for each in used] for own in sets]
    return np.array(rows, float).reshape(len(rows), len(used))


def of_residuals(first: Floats, second: Floats, mixed: Floats) -> Floats:
    """(sample, part): the residual's first-order and total shares, after a 0 for its variance.

    Each has (member, sample) of residuals, and `mixed` those of the first point with each input
    from the second.
    """
    change = mixed - first
    shares = np.concatenate([np.zeros_like(change[:1]), second * change, change**2 / 2])
    return corrected(shares.transpose(1, 2, 0))


def corrected(by_member: Floats) -> Floats:
    """The fine member's less the coarse one's, if there is one."""
    return np.asarray(by_member[0] - by_member[1:].sum(axis=0))
