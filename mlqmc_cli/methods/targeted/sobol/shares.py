"""Numbers for each sample whose means add up to an output's variance and each input's share of it.

Let f = g + r, where g is a cross-fitted expansion, and g_u its terms that belong to a share u:

    share of f = share of g + 2 E[r g_u] + share of r.

The first is known, and the second needs only ordinary samples. The third lies between 0 and Var r,
and where that is too much it comes from pick-freeze samples, by the formulas of Saltelli et al.
(Comput. Phys. Commun. 181, 2010). The shares are in this order: the whole variance, each input's
first-order share, and each input's total share.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.statistics.expansion import Expansion
from mlqmc_cli.statistics.folds import ROWS_AT_ONCE, Folds
from mlqmc_cli.statistics.surrogate import Coordinates, Term

_VALUES_AT_ONCE = 2**21  # bounds the memory for a wide output

Blocks = Iterator[tuple[SampleRange, Floats]]


@dataclass(frozen=True)
class Rows:
    """A group's samples of one output, numbered from 0."""

    span: SampleRange
    values: Floats  # (member, sample, entry); NaN where a sample failed
    source: Callable[[SampleRange], Coordinates]
    listed: Mapping[int, tuple[float, ...]]  # as in Coordinates

    def points(self, span: SampleRange) -> Coordinates:
        found = self.source(span)
        listed = {j: chances for j, chances in self.listed.items() if j < len(found.normal)}
        return replace(found, listed=listed)

    @cached_property
    def listed_values(self) -> dict[int, Flags]:
        """By listed coordinate, (value, sample): whether the sample has it and did not fail."""
        numbers = defaultdict(list)
        for _, points in self.blocks(1) if self.listed else ():
            for j in points.listed:
                numbers[j].append(points.value_numbers(j))
        solved = ~np.isnan(self.values[0, :, 0])
        return {
            j: solved & (np.concatenate(own) == np.arange(len(self.listed[j]))[:, None])
            for j, own in numbers.items()
        }

    def blocks(self, width: int) -> Iterator[tuple[SampleRange, Coordinates]]:
        """Of a size that suits `width` numbers for each sample."""
        size = min(max(_VALUES_AT_ONCE // width, 1), ROWS_AT_ONCE)
        for start in range(0, self.span.size, size):
            span = self.span.part(start, min(start + size, self.span.size))
            yield span, self.points(span)


@dataclass(frozen=True)
class Split:
    """Splits samples into fit and residual. `position` is a group's place in the sum."""

    folds: Folds
    fits: Sequence[Sequence[Expansion]]  # by fold and position
    inputs: Sequence[Sequence[int]]  # the coordinates of each

    def residuals(self, rows: Rows, position: int) -> Floats:
        """(member, sample, entry): r on the fine level, and on the coarse one if there is one."""
        positions = range(position, -1, -1)[:2]
        left = np.zeros((len(positions), *rows.values.shape[1:]))
        left[: len(rows.values)] = rows.values
        for span, points in rows.blocks(left.shape[2]):

            def fitted(fold: int, own: Flags, points: Coordinates = points) -> Floats:
                chosen = points.of_samples(own)
                return np.stack([self.fits[fold][each].at(chosen) for each in positions], axis=1)

            left[:, span.start : span.stop] -= self.folds.held_out(span, fitted).swapaxes(0, 1)
        return left

    def shares(self, rows: Rows, position: int, residuals: Floats, squares: Floats) -> Blocks:
        """(sample, share, entry) of ordinary samples. `squares` are their parts of Var r."""
        members = [_terms_by_share(fits[-1].terms, self.inputs) for fits in self.fits]
        known = [
            each @ _known_by_term(fits, position)
            for each, fits in zip(members, self.fits, strict=True)
        ]
        for span, points in rows.blocks(known[0].size):
            left = residuals[span.start : span.stop]

            def of_fold(
                fold: int, own: Flags, points: Coordinates = points, left: Floats = left
            ) -> Floats:
                whole = self.fits[fold][-1]
                basis = whole.basis(points.of_samples(own))
                parts = [basis[terms].T @ whole.coefficients[terms] for terms in members[fold]]
                return np.asarray(known[fold] + 2 * left[own, None] * np.stack(parts, axis=1))

            values = self.folds.held_out(span, of_fold)
            values[:, 0] += squares[span.start : span.stop]
            yield span, values


def _known_by_term(fits: Sequence[Expansion], position: int) -> Floats:
    """(term, entry): 2 c_k c, less c^2 for the first group, where c is the sum of all groups' c_k.

    With 2 E[r_k g_u] added, a correction's share is then the change that it makes, to first order.
    """
    whole = fits[-1].coefficients
    own = np.zeros_like(whole)
    own[: len(fits[position].terms)] = fits[position].coefficients
    if not position:
        return np.asarray((2 * own - whole) * whole)
    own[: len(fits[position - 1].terms)] -= fits[position - 1].coefficients
    return np.asarray(2 * own * whole)


def _terms_by_share(terms: Sequence[Term], inputs: Sequence[Sequence[int]]) -> Flags:
    """(share, term): all terms, those of each input alone, and those that involve each."""
    used, sets = [{j for j, _ in term} for term in terms], list(map(set, inputs))
    rows = [[True] * len(used)]
    rows += [[each <= own for each in used] for own in sets]
    rows += [[bool(each & own) for each in used] for own in sets]
    return np.array(rows, bool).reshape(len(rows), len(used))


def pick_freeze(first: Floats, second: Floats, *mixed: Floats) -> Floats:
    """(sample, share, entry): the residual's shares, with 0 for its variance.

    Each argument has residuals as (member, sample, entry): at the first point, at the second, and
    at the first with each input from the second.
    """
    change = np.stack([each - first for each in mixed], axis=2)
    shares = [np.zeros_like(change[:, :, :1]), second[:, :, None] * change, change**2 / 2]
    values = corrected(np.concatenate(shares, axis=2))
    # A failed run spoils only the shares that need it. The others of each then count for more.
    solved = np.maximum(np.sum(~np.isnan(values), axis=0), 1)
    mean = np.nansum(values, axis=0) / solved
    return np.asarray(mean + np.nan_to_num(values - mean) * len(values) / solved)


def corrected(by_member: Floats) -> Floats:
    """The fine member's less the coarse one's, if there is one."""
    return np.asarray(by_member[0] - by_member[1:].sum(axis=0))
