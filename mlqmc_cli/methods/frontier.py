"""The cheapest counts for each variance, found by buying the best value first."""

from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.counts import AllowedCounts, points_in

# Steps this fine leave the cost within 1% of the continuous optimum.
_FINE_STEP = 2 ** (1 / 3)


@dataclass(frozen=True)
class VarianceModel:
    """How one term's variance will fall: as (points / self.points)^-decay."""

    have: float
    points: float  # the fewest that the term may have; `have` unless it is new or held up
    variance: float  # at `points`
    decay: float
    point_cost: float


@dataclass(frozen=True)
class Allocation:
    points: list[float]
    cost: float  # of the samples still to take
    variance: float
    parts: Floats  # of the variance, by term


class Frontier:
    def __init__(self, models: list[VarianceModel], allowed: AllowedCounts) -> None:
        self._allowed_counts = allowed
        self._have, self._start, self._variance, self._decay, self._point_cost = np.array(
            [(o.have, o.points, o.variance, o.decay, o.point_cost) for o in models], float
        ).T[:, :, None]
        growth = 2.0 if allowed.powers_of_two else _FINE_STEP
        steps = int(np.log(max(allowed.most / self._start.min(), 1)) / np.log(growth)) + 2
        self._sizes = np.minimum(self._start * growth ** np.arange(steps), allowed.most)
        self._sizes = np.maximum(self._sizes, self._start)
        self._gain = -np.diff(self._variance_at(self._sizes))
        self._price = np.diff(self._cost_at(self._sizes))
        term, step = np.nonzero(self._gain > 0)
        order = np.argsort(-self._gain[term, step] / self._price[term, step], kind="stable")
        self._term_of, self._step_of = term[order], step[order]

    def _variance_at(self, sizes: Floats) -> Floats:
        return np.asarray(self._variance * (self._start / sizes) ** self._decay)

    def _cost_at(self, sizes: Floats) -> Floats:
        reused = self._have if self._allowed_counts.extensible else 0
        return np.where(sizes > self._have, (sizes - reused) * self._point_cost, 0.0)

    def _allocation(self, sizes: Floats) -> Allocation:
        parts = self._variance_at(sizes[:, None])[:, 0]
        return Allocation(
            [points_in(float(size), 1) for size in sizes],
            float(self._cost_at(sizes[:, None]).sum()),
            float(parts.sum()),
            parts,
        )

    def _sizes_after(self, bought: Ints) -> Floats:
        """`bought` selects steps, in their order of value."""
        taken = np.bincount(self._term_of[bought], minlength=len(self._start))
        return np.asarray(self._sizes[np.arange(len(taken)), taken])

    def _allowed(self, sizes: Floats, upwards: bool) -> Floats:
        rounded = self._allowed_counts.up if upwards else self._allowed_counts.down
        return np.array(
            [
                start
                if size <= start
                else max(min(rounded(size), self._allowed_counts.most), start)
                for size, start in zip(sizes, self._start[:, 0], strict=True)
            ],
            float,
        )

    def cheapest(self, variance: float) -> Allocation | None:
        """None if the point set is too small for `variance`."""
        if self._variance.sum() <= variance:
            return self._allocation(self._start[:, 0])
        gains = self._gain[self._term_of, self._step_of]
        # Summed from the far end, so that a target far below the present does not cancel.
        left = (
            np.append(np.cumsum(gains[::-1])[::-1], 0) + self._variance_at(self._sizes)[:, -1].sum()
        )
        if not left[-1] <= variance:  # NaN too, after an overflow
            return None
        needed = max(int(np.argmax(left <= variance)), 1)
        sizes = self._sizes_after(np.arange(needed))
        if not self._allowed_counts.powers_of_two:
            last = self._term_of[needed - 1]
            own = self._variance_at(sizes[:, None])[last, 0]
            sizes[last] *= (own / (own + variance - left[needed])) ** (1 / self._decay[last, 0])
            return self._allocation(self._allowed(sizes, upwards=True))
        # A doubling overshoots: the last one may be bettered by several smaller ones.
        candidates = [sizes]
        later = np.flatnonzero(self._term_of[needed:] != self._term_of[needed - 1]) + needed
        enough = np.flatnonzero(left[needed - 1] - np.cumsum(gains[later]) <= variance)
        if enough.size:
            candidates.append(
                self._sizes_after(np.append(np.arange(needed - 1), later[: enough[0] + 1]))
            )
        return min((self._trimmed(sizes, variance) for sizes in candidates), key=lambda p: p.cost)

    def _trimmed(self, sizes: Floats, variance: float) -> Allocation:
        while True:
            now, halved = sizes[:, None], np.maximum(sizes[:, None] / 2, self._start)
            present = self._variance_at(now)
            fits = self._variance_at(halved) - present <= variance - present.sum()
            saving = np.where(fits, self._cost_at(now) - self._cost_at(halved), 0)[:, 0]
            if saving.max() <= 0:
                return self._allocation(sizes)
            sizes[np.argmax(saving)] /= 2

    def best_within(self, cost: float, fill: bool = False) -> Allocation:
        """The best steps that `cost` buys; with `fill`, also lesser steps that still fit."""
        prices = self._price[self._term_of, self._step_of]
        left = cost - self._cost_at(self._start).sum()
        affordable = int(np.searchsorted(np.cumsum(prices), left, side="right"))
        bought = list(range(affordable))
        left -= prices[:affordable].sum()
        if fill and self._allowed_counts.powers_of_two:
            blocked = set()
            for step in range(affordable, len(prices)):
                if prices[step] > left:
                    blocked.add(self._term_of[step])
                elif self._term_of[step] not in blocked:
                    bought.append(step)
                    left -= prices[step]
        sizes = self._sizes_after(np.array(bought, int))
        if self._allowed_counts.powers_of_two:
            return self._allocation(sizes)
        if affordable < len(prices) and left > 0:
            term = self._term_of[affordable]
            sizes[term] += left / self._point_cost[term, 0]
        return self._allocation(self._allowed(sizes, upwards=False))
