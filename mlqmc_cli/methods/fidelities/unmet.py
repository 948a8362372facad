"""Events that one group of models has met and another, with fewer samples, has not.

The weights would take such an event for a cheap model's noise, and leave it out of the answer.
"""

from collections.abc import Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.fidelities.covariance import Covariances
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.hidden import chance_of_missing, lacks_spikes_of
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.quantity import Quantity


class UnmetEvents:
    def __init__(self, levels: Sequence[LevelStatistics], covariances: Covariances) -> None:
        self._members = {level.group: _by_model(level) for level in levels}
        self._covariance, self._step = covariances.whole, _squared_step(levels)

    def variance(self, level: LevelStatistics, weights: Floats) -> Floats:
        """By column, what a group's term may lack. Its `weights` are (member, column)."""
        # Models whose output takes few values may agree on every sample by chance.
        found = tuning.UNSEEN_JUMPS * self._step * (weights**2).max(axis=0) / level.count
        for weight, (model, own) in zip(weights, self._members[level.group].items(), strict=True):
            # The other members may follow this one's spike as they follow its usual changes.
            with_model = self._covariance[:, list(level.group.levels), model].T
            variance = self._covariance[:, model, model]
            slopes = np.divide(with_model, variance, np.ones_like(weights), where=variance > 0)
            if_shared = (weights * slopes).sum(axis=0) ** 2
            for seen in (each[model] for each in self._members.values() if model in each):
                if_alone = chance_of_missing(seen, level.count) * weight**2
                excess = lacks_spikes_of(own, seen) * (seen.variance - own.variance)
                found = np.maximum(found, excess * np.maximum(if_shared, if_alone))
        return np.asarray(found)


def _by_model(level: LevelStatistics) -> dict[int, Quantity]:
    between = [
        level.transformed(lambda members, k=k: (members[k],)).fine  # type: ignore[misc]
        for k in range(1, len(level.group) - 1)
    ]
    return dict(
        zip(level.group.levels, [level.fine, *between, level.coarse or level.fine], strict=False)
    )


def _squared_step(levels: Sequence[LevelStatistics]) -> Floats:
    """By column: of an output that most of the reference's first samples share with another."""
    values = next(levels[0].chunks()).values[0][: tuning.WARMUP_SAMPLES]
    gaps = np.diff(np.sort(values[~np.isnan(values[:, 0])], axis=0), axis=0)
    largest = gaps.max(axis=0, initial=0) ** 2
    elsewhere = np.max([level.fine.squared_jump for level in levels], axis=0)
    repeats = (gaps == 0).sum(axis=0) > len(values) / 2
    return np.asarray(repeats * np.where(largest > 0, largest, elsewhere))
