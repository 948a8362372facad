"""The models' covariances, from all samples or with one fold of them left out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.methods.fidelities.optimum import Models, regularised, scale_of
from mlqmc_cli.methods.terms import QMC_DECAY
from mlqmc_cli.statistics.folds import folds_of
from mlqmc_cli.statistics.levels import LevelStatistics

FOLDS = 8
# More of a group's samples than this would not improve the weights.
_MOST_SAMPLES, _MOST_VALUES = 2**13, 2**22
# Each replication of a rule is cut into so many smaller rules, whose means show their covariance.
_BLOCKS = 4
# That covariance is drawn towards the samples' own, which counts as so many more means.
_WEIGHT_OF_SAMPLES = 3.0
_MOST_INFLATION = 10.0


@dataclass(frozen=True)
class Scatter:
    """Sums of products about the mean, as (fold left out, column, member, member).

    The last entry leaves nothing out.
    """

    sums: Floats
    freedom: Floats

    @classmethod
    def of(cls, values: Floats, folds: Ints) -> "Scatter":
        """`values` are (sample, member, column)."""
        sums, freedom = [], []
        for fold in range(FOLDS + 1):
            kept = values[folds != fold].transpose(2, 1, 0)
            kept = kept - kept.sum(axis=2, keepdims=True) / max(kept.shape[2], 1)
            sums.append(kept @ kept.swapaxes(1, 2))
            freedom.append(max(kept.shape[2] - 1, 0))
        return cls(np.array(sums), np.array(freedom, float))


@dataclass(frozen=True)
class GroupScatter:
    mean: Floats  # (member, column)
    samples: Scatter
    blocks: Scatter | None  # of the means of smaller rules; None for iid points

    @classmethod
    def of(cls, level: LevelStatistics) -> "GroupScatter":
        replications, shape = level.replications, (len(level.group), len(level.fine.mean))
        most = max(min(_MOST_SAMPLES, _MOST_VALUES // (shape[0] * shape[1])), 8 * replications)
        size = 0 if level.iid else int(level.points // _BLOCKS)
        sums, counts = np.zeros((_BLOCKS * replications, *shape)), np.zeros(_BLOCKS * replications)
        leading, folds = [], []
        for chunk in level.chunks():
            values, numbers = np.stack(chunk.values, 1), np.arange(*chunk.span[1:])
            kept = ~np.isnan(values[:, 0, 0])
            values, numbers = values[kept], numbers[kept]
            leading.append(values[numbers < most])
            folds.append(folds_of(numbers[numbers < most], replications, FOLDS))
            if size > 1:
                # A round that was cut short leaves points over, which join the last block.
                part = np.minimum(numbers // (size * replications), _BLOCKS - 1)
                block = part * replications + numbers % replications
                np.add.at(sums, block, values)
                counts += np.bincount(block, minlength=len(counts))
            elif chunk.span.stop >= most:
                break
        values, blocks = np.concatenate(leading), None
        if len(present := np.flatnonzero(counts)):
            means = sums[present] / counts[present, None, None]
            blocks = Scatter.of(means, folds_of(present, replications, FOLDS))
        return cls(values.mean(axis=0), Scatter.of(values, np.concatenate(folds)), blocks)


class Covariances:
    """`levels` start with the pilot, which holds every model."""

    def __init__(self, levels: Sequence[LevelStatistics], scatters: Sequence[GroupScatter]) -> None:
        self._levels, self._scatters = levels, scatters
        self.models = len(levels[0].group)
        self.centre = scatters[0].mean[::-1]  # (model, column)
        pilot = scatters[0].samples
        self.whole = pilot.sums[-1, :, ::-1, ::-1] / pilot.freedom[-1]  # (column, model, model)
        self.scale = scale_of(self.whole)

    def of_samples(
        self, models: Models, fold: slice | int, columns: slice
    ) -> tuple[Floats, Floats]:
        """Pooled over every group that holds these models, with its degrees of freedom."""
        sums: Floats | float = 0.0
        freedom = np.zeros(FOLDS + 1)[fold]
        for level, scatter in zip(self._levels, self._scatters, strict=True):
            if set(models) <= set(level.group):
                own = np.array([level.group.index(model) for model in models])
                sums = sums + scatter.samples.sums[fold, columns][..., own[:, None], own]
                freedom = freedom + scatter.samples.freedom[fold]
        return sums / np.maximum(freedom, 1)[..., None, None, None], freedom

    def of_mean(self, position: int) -> Floats:
        """Of a group's mean, as (fold left out, column, member, member)."""
        level, blocks = self._levels[position], self._scatters[position].blocks
        covariance, freedom = self.of_samples(level.group.levels, slice(None), slice(None))
        size = 1.0
        if blocks:
            scale = self.scale[:, list(level.group)]
            shown = blocks.sums / blocks.freedom[:, None, None, None]
            relative = np.linalg.solve(regularised(covariance, scale), regularised(shown, scale, 0))
            gain = np.einsum("fcii->fc", relative)[..., None, None] / len(level.group)
            weight = _WEIGHT_OF_SAMPLES / (_WEIGHT_OF_SAMPLES + blocks.freedom[:, None, None, None])
            covariance, freedom = (1 - weight) * shown + weight * gain * covariance, blocks.freedom
            size = _BLOCKS**QMC_DECAY / level.points
        factor = inflation(freedom, len(level.group)) / (size * level.count)
        return np.asarray(covariance * factor[:, None, None, None])


def inflation(freedom: Floats, members: int) -> Floats:
    """Weights that are fitted to few samples do worse on others, by about this factor."""
    return np.asarray(freedom / np.maximum(freedom - members, freedom / _MOST_INFLATION + 1e-9))
