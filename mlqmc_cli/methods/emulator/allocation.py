"""How many runs each level gets. They are nested, so no level has more than the one below it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Flags, Floats, Ints

# Counts are raised by this share at a time.
_STEP = 0.1


@dataclass(frozen=True)
class Limits:
    cost: float = math.inf
    runs: float = math.inf


@dataclass(frozen=True)
class Outlook:
    """By level in use, and any new ones: a variance that falls as runs^-decay."""

    have: Ints
    fewest: Ints  # no fewer than `have`
    variance: Floats  # (level, criterion), at `at` runs
    at: Ints
    decay: Floats
    costs: Floats  # of a run

    def variance_with(self, counts: Ints) -> Floats:
        """For counts (..., level), as (..., criterion)."""
        return np.asarray((self.at / np.maximum(counts, 1)) ** self.decay @ self.variance)

    def cost(self, counts: Ints) -> Floats:
        return np.asarray((counts - self.have) @ self.costs)

    def is_within(self, counts: Ints, limits: Limits) -> Flags:
        runs = (counts - self.have).sum(axis=-1)
        return np.asarray((self.cost(counts) <= limits.cost * (1 + 1e-12)) & (runs <= limits.runs))

    def with_level(self, runs: int, fall: float, cost: float) -> "Outlook":
        """With a further level, whose correction is `fall` times the last."""
        variance = self.variance[-1] * fall**2 * (self.at[-1] / runs) ** min(self.decay[-1], 2)
        return Outlook(
            np.r_[self.have, 0],
            nested(np.r_[self.fewest, runs]),
            np.vstack([self.variance, variance]),
            np.r_[self.at, runs],
            np.r_[self.decay, self.decay[-1]],
            np.r_[self.costs, cost],
        )

    def with_at_least(self, counts: Ints) -> "Outlook":
        return replace(self, fewest=nested(np.maximum(self.fewest, counts)))

    def steps(
        self, loss: Callable[[Floats], Floats], prices: Floats, most: Ints, limits: Limits
    ) -> Iterator[Ints]:
        """Ever larger counts, each by the step that lowers the loss most for its price."""
        counts = self.fewest
        while True:
            yield counts
            for share in (_STEP, 0.0):  # single runs fill what a budget leaves
                added = np.diag(np.maximum(np.round(share * counts), 1).astype(int))
                options = nested(counts + added)
                allowed = (options <= np.maximum(most, counts)).all(axis=1)
                if (allowed := allowed & self.is_within(options, limits)).any():
                    break
            else:
                return
            gains = loss(self.variance_with(counts)) - loss(self.variance_with(options))
            worth = np.where(allowed, gains / ((options - counts) @ prices), -np.inf)
            counts = options[np.argmax(worth)]


def nested(counts: Ints) -> Ints:
    """Raised along the last axis, until none is below a later one."""
    return np.maximum.accumulate(counts[..., ::-1], axis=-1)[..., ::-1]
