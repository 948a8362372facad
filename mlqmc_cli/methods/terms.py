"""What methods share about the terms of a sum: their errors, their bias, and their outlook."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.bias import estimate_bias
from mlqmc_cli.statistics.guards import Guarded, guard
from mlqmc_cli.statistics.hidden import hidden_alone
from mlqmc_cli.statistics.levels import LevelStatistics

# Halving the noise of the last corrections must leave at most this share of the bias.
_SHARPENED_BIAS = 0.75
# What a new group's variance is assumed to fall as, with QMC points.
QMC_DECAY = 1.4


@dataclass(frozen=True)
class Term:
    """A term as the allocation sees it: its variance falls as points^-decay."""

    have: float  # points per replication; 0 for a new term
    points: float  # the fewest that it may have
    variance: Floats  # by column, of its mean at `points`
    decay: Floats | float
    sample_cost: float
    most_in_a_round: float = math.inf  # as far as that prediction is trusted

    @classmethod
    def of(cls, level: LevelStatistics, guarded: Guarded, assessment: Assessment) -> "Term":
        # A suspicion may fade, and a fit improve, much faster than the points add up.
        is_suspected = guarded.suspected[assessment.worst_column] > 0.5
        is_fitting = assessment.setting.fits and level.count < tuning.SAMPLES_FOR_A_GOOD_FIT
        growth = tuning.CAUTIOUS_GROWTH if is_suspected or is_fitting else math.inf
        # A dear term's few samples only double, since the next few often settle its fit.
        is_dear = level.samples * level.cost > tuning.LEAST_ROUND * assessment.statistics.spent
        if is_fitting and is_dear and level.count < tuning.FEW_SAMPLES:
            growth = 2
        have = level.points
        return cls(have, have, guarded.error_variance, guarded.decay, level.cost, growth * have)

    def with_at_least(self, points: float) -> "Term":
        points = max(points, self.points)
        variance = self.variance * (self.points / points) ** self.decay
        return replace(self, points=points, variance=variance)


def fewest_points(setting: Setting, samples: float = tuning.FEWEST_SAMPLES) -> int:
    return min(setting.allowed.up(samples / setting.replications), setting.allowed.most)


def of_values(group: Group, values: Floats, setting: Setting) -> LevelStatistics:
    """The statistics of numbers (sample, column) that belong to a group's first samples."""

    def chunks() -> Iterator[Chunk]:
        yield Chunk(SampleRange(group.fine_alone, 0, len(values)), values=(values,))

    points = len(values) // setting.replications
    return LevelStatistics.of_chunks(group, points, setting.replications, setting.iid, chunks)


def guarded_term(level: LevelStatistics, setting: Setting, missed: Floats | float = 0.0) -> Guarded:
    """Of a term without neighbours. `missed` is variance that its samples are known to lack."""
    hidden = np.maximum(hidden_alone(level), missed)
    return guard(level, hidden, setting.steepest, setting.rates.lambda_)


def bias_beyond(
    means: Floats, noise: Floats, setting: Setting, finest: int | None = None
) -> Floats:
    """An upper estimate of what further corrections add, from those so far (correction, column)."""
    positions = () if finest is None else setting.positions_for(finest, len(means))
    meshes = None if finest is None else setting.meshes_for(finest, len(means))
    tail = estimate_bias(
        means, noise, alpha=setting.rates.alpha, positions=positions, meshes=meshes
    )
    if setting.goal.confidence is None:
        return np.asarray(tail.upper_rms[0])
    return np.asarray((tail.centre + tail.spread)[0])


def noise_makes_bias(means: Floats, noise: Floats, setting: Setting) -> bool:
    """Whether more samples of the last corrections would lower the bias, without a new level."""
    now, sharper = (bias_beyond(means, each, setting).max() for each in (noise, noise / 2))
    return bool(sharper < _SHARPENED_BIAS * now)
