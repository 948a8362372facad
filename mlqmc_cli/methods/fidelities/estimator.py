"""The reference's mean from all models' samples, each weighted by a fit to the other samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group
from mlqmc_cli.methods.auto.guarded import GuardedAssessment, with_sampling_error
from mlqmc_cli.methods.blind_spot import blind_spot
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.fidelities.comparison import comparison
from mlqmc_cli.methods.fidelities.covariance import FOLDS, Covariances, GroupScatter
from mlqmc_cli.methods.fidelities.optimum import Models
from mlqmc_cli.methods.fidelities.unmet import UnmetEvents
from mlqmc_cli.methods.fidelities.weights import blue_weights, mfmc_weights, sampled_chain
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.folds import folds_of
from mlqmc_cli.statistics.hidden import hidden_alone
from mlqmc_cli.statistics.levels import LevelStatistics, Members, RunStatistics
from mlqmc_cli.statistics.quantity import Quantity

# The stored coefficients serve all outputs, and their powers and quantiles too. So they are those
# for models with this share of independent noise, which keeps them moderate.
_NOISE_IN_COMMON_WEIGHTS = 0.01
# The folds' terms are correlated through their weights, which the scatter of the samples misses.
_SAMPLES_PER_WEIGHT_FOR_DOUBLING = 1.0


def model_costs(setting: Setting, statistics: RunStatistics) -> Floats:
    """Of one evaluation. A measured one is that of the model alone, or what the pilot adds."""
    pilot = statistics.levels[0]
    if setting.cost:
        return np.array([setting.cost(Group.of(level)) for level in pilot.group[::-1]])
    alone = {level.level: level.cost for level in statistics.levels if len(level.group) == 1}
    rest = max(pilot.cost - sum(alone.values()), pilot.cost / 10)
    unknown = max(len(pilot.group) - len(alone), 1)
    return np.array([alone.get(model, rest / unknown) for model in pilot.group.levels[::-1]])


def positions(group: Group, setting: Setting) -> Models:
    """A group's levels, counted from the first in use."""
    return tuple(level - setting.coarsest for level in group.levels)


def _renumbered(level: LevelStatistics, setting: Setting) -> LevelStatistics:
    return replace(level, group=Group(positions(level.group, setting)))


@dataclass(frozen=True)
class FidelityAssessment(GuardedAssessment):
    @cached_property
    def covariances(self) -> Covariances:
        levels = [_renumbered(level, self.setting) for level in self.statistics.levels]
        return Covariances(levels, [GroupScatter.of(level) for level in levels])

    @cached_property
    def costs(self) -> Floats:
        return model_costs(self.setting, self.statistics)

    @property
    def first_terms(self) -> Sequence[LevelStatistics]:
        """The pilot, whose trials serve every other group."""
        return self.statistics.levels[:1]

    def plain_monte_carlo(self) -> tuple[Floats, float]:
        return self.statistics.levels[0].fine.variance, float(self.costs[-1])

    def details(self) -> dict[str, Any]:
        runs = np.zeros(len(self.costs))
        for level in self.statistics.levels:
            runs[list(positions(level.group, self.setting))] += level.samples
        whole = self.covariances.whole[self.worst_column]
        found = comparison(self.setting, whole, self.costs, runs)
        return {
            "fidelities": found | {"output": self.statistics.layout.label(self.worst_column)},
            "blind_spot": blind_spot(int(runs[-1]), "the reference", self.goal.has_tolerance),
        }


class FidelityEstimator(Estimator):
    def measure(self, statistics: RunStatistics) -> FidelityAssessment:
        hidden = {level.group: hidden_alone(level) for level in statistics.levels}
        return with_sampling_error(FidelityAssessment, self.setting, statistics, hidden)

    def combine(self, statistics: RunStatistics) -> RunStatistics:
        levels = [_renumbered(level, self.setting) for level in statistics.levels]
        covariances = Covariances(levels, [GroupScatter.of(level) for level in levels])
        by_fold, common = self._weights(levels, covariances)
        unmet, combined = UnmetEvents(levels, covariances), list[LevelStatistics]()
        for level, own, weights, plain in zip(
            statistics.levels, levels, by_fold, common, strict=True
        ):
            term = _term(own, weights, covariances.centre, is_first=not combined)
            freedom = covariances.of_samples(own.group.levels, -1, slice(1))[1]
            shared = _SAMPLES_PER_WEIGHT_FOR_DOUBLING * (len(own.group) - 1) / freedom
            term = term.plus_noise(term, np.minimum(shared, 1))
            typical = weights[-1].T  # (member, column), from all folds
            centre, offset = covariances.centre[list(own.group.levels)], covariances.centre[-1]
            combined.append(
                replace(
                    level.combined(plain.tolist()),
                    controlled=term,
                    weighted_sum=partial(_weighted_sum, typical, centre, offset * (not combined)),
                    missed=unmet.variance(own, typical),
                )
            )
        return statistics.with_levels(combined)

    def _weights(
        self, levels: list[LevelStatistics], covariances: Covariances
    ) -> tuple[list[Floats], list[Floats]]:
        """By group: as (fold, column, member), and one set for all samples and columns."""
        groups, column = [level.group.levels for level in levels], leading_column(covariances)
        if self.setting.estimator == "mfmc":
            counts = [level.count for level in levels]
            chain = sampled_chain(groups, counts, covariances.whole[column])
            pilot = covariances.of_samples(groups[0], slice(None), slice(None))[0][..., ::-1, ::-1]
            weights = mfmc_weights(groups, counts, chain, pilot)
            return weights, [each[-1, column] for each in weights]
        own = slice(column, column + 1)
        as_if_iid = [
            covariances.of_samples(lv.group.levels, -1, own)[0][0] / lv.count for lv in levels
        ]
        of_means = [covariances.of_mean(position) for position in range(len(levels))]
        return (
            blue_weights(groups, of_means, covariances.scale),
            blue_weights(groups, as_if_iid, covariances.scale[column], _NOISE_IN_COMMON_WEIGHTS),
        )


def leading_column(covariances: Covariances) -> int:
    """The first in which the reference varies."""
    return int(np.argmax(covariances.whole[:, -1, -1] > 0))


def _term(level: LevelStatistics, weights: Floats, centre: Floats, is_first: bool) -> Quantity:
    """Each model is taken about a fixed value, so that the folds' weights need not agree."""
    chunks = partial(_weighted, level, weights, centre[list(level.group)], is_first * centre[-1])
    return level.of_chunks(level.group, level.points, level.replications, level.iid, chunks).fine


def _weighted(
    level: LevelStatistics, weights: Floats, centre: Floats, offset: Floats
) -> Iterator[Chunk]:
    for chunk in level.chunks():
        folds = folds_of(np.arange(chunk.span.start, chunk.span.stop), level.replications, FOLDS)
        by_sample = weights[folds].transpose(2, 0, 1)
        yield Chunk(chunk.span, values=(_weighted_sum(by_sample, centre, offset, chunk.values),))


def _weighted_sum(weights: Floats, centre: Floats, offset: Floats, members: Members) -> Floats:
    terms = (w * (y - c) for w, y, c in zip(weights, members, centre, strict=True))
    return np.asarray(offset + sum(terms))
