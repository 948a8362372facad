"""Chooses the groups of models and their counts, anew after each round."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.designs import Design, Trial, key_of
from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.methods.allocation import Allocator
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.fidelities.covariance import inflation
from mlqmc_cli.methods.fidelities.estimator import (
    FidelityAssessment,
    leading_column,
    model_costs,
    positions,
)
from mlqmc_cli.methods.fidelities.optimum import (
    Models,
    Spreads,
    all_groups,
    blue_groups,
    mfmc_groups,
)
from mlqmc_cli.methods.fidelities.weights import blue_weights, mfmc_weights, sampled_chain
from mlqmc_cli.methods.guarded_planner import GuardedPlanner
from mlqmc_cli.methods.planner import Decision, Forecast, cheap_model_fails
from mlqmc_cli.methods.terms import QMC_DECAY, Term, fewest_points
from mlqmc_cli.methods.trials import trial_of
from mlqmc_cli.statistics.constant_outputs import RULE_OF_THREE
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.trials import spike_design

# The first pilot has so many samples for each model, and so many more.
_PILOT_PER_MODEL, _PILOT_EXTRA = 2, 6
# A pilot of n samples costs a share n c / B of the budget, and its noise about models / n. Their
# sum is least at n = sqrt(models B / c). Less will do, as the pilot counts in the estimate too.
_PILOT_SHARE_OF_OPTIMUM = 0.4
# Covariances are noisy, so further groups must promise at most this share of the cost.
_WORTH_NEW_GROUPS = 0.95
# Groups are chosen for so many of the outputs that are furthest from their tolerance.
_OUTPUTS_PLANNED = 3
# A group with so many times the pilot's samples reaches clearly further into the tails.
_BEYOND_THE_PILOT = 4
# The groups' gains are noisy, and are held within this factor of their common one.
_GAINS_DIFFER = 10
_DECAY_LIMITS = (1.0, 2.0)


class FidelityPlanner(GuardedPlanner):
    def group_of(self, models: Models) -> Group:
        """Each set of models has points of its own."""
        levels = [model + self.setting.coarsest for model in models]
        return Group(levels).designed(Design(key_of("models", levels)))

    @property
    def models(self) -> int:
        return self.setting.last - self.setting.coarsest + 1

    def start(self, stored: Mapping[int, float]) -> Counts:
        pilot = fewest_points(self.setting, _PILOT_PER_MODEL * self.models + _PILOT_EXTRA)
        pilot = self.setting.warmup or pilot
        if rarest := self.goal.rarest:
            pilot = max(pilot, fewest_points(self.setting, RULE_OF_THREE / rarest))
        counts: Counts = {self.group_of(all_groups(self.models)[-1]): pilot}
        if self.setting.cost is None:  # a group's time does not show its members'
            alone = (self.group_of((model,)) for model in range(self.models - 1))
            counts |= dict.fromkeys(alone, fewest_points(self.setting))
        return counts

    def resume_terms(self, stored: Counts) -> Counts:
        counts = self.start({})
        if next(iter(counts)) in stored:
            counts |= {group: max(n, counts.get(group, 0)) for group, n in stored.items()}
        return counts

    def cost_of(self, group: Group, statistics: RunStatistics) -> float:
        costs = model_costs(self.setting, statistics)
        return float(costs[list(positions(group, self.setting))].sum())

    def cheapest_group(self, statistics: RunStatistics) -> Group:
        return self.group_of((int(np.argmin(model_costs(self.setting, statistics))),))

    def beyond_failures(self, statistics: RunStatistics) -> int:
        return self.setting.last

    def avoid_failures(
        self, failing: Group, finer: Resolution, statistics: RunStatistics
    ) -> Decision:
        *cheap, reference = names = self.setting.fidelity_names
        own = [names[model] for model in positions(failing, self.setting) if model < len(cheap)]
        return cheap_model_fails(
            f"The fidelity {' or '.join(own)}", reference, "Remove it from model.fidelities"
        )

    def before_ending(self, assessment: Assessment) -> Decision | None:
        """Every model, once, where the largest group's is most extreme.

        The reference may part from the cheap models in a tail that the pilot is too small to reach.
        """
        statistics, column = assessment.statistics, assessment.worst_column
        pilot, largest = statistics.levels[0], max(statistics.levels, key=lambda lv: lv.count)
        was_tried = any(group.serves == Trial.SPIKES for group in statistics.trial_counts)
        if was_tried or largest.count < _BEYOND_THE_PILOT * pilot.count:
            return None
        design = spike_design(largest, column, largest.fine.mean[column])
        if design is None or not self.allowed.extensible or pilot.coordinates is None:
            return None
        reason = "trying the reference where a cheap model is extreme"
        return self.if_affordable(trial_of(pilot.group, design, self), reason, statistics)

    def advance(self, assessment: Assessment) -> Decision:
        assert isinstance(assessment, FidelityAssessment)
        if not self.goal.has_tolerance and (trial := self.before_ending(assessment)):
            return trial  # at once, since the last round leaves no budget for it
        allocator = Allocator(assessment)
        for may_add in (True, False):  # new groups may be more than the budget leaves
            terms = _Plan(self, assessment, allocator, may_add).terms()
            plan = allocator.plan(list(terms.values()), allocator.room())
            if points := allocator.next_round(plan):
                counts = dict(zip(terms, points, strict=True))
                return Decision(counts, "running", "approaching", plan.cost, is_forecast=True)
        return self.exhausted(assessment)

    def forecast(self, assessment: Assessment) -> Forecast:
        assert isinstance(assessment, FidelityAssessment)
        allocator = Allocator(assessment)
        terms = _Plan(self, assessment, allocator, may_add=True).terms()
        points = allocator.plan(list(terms.values()), allocator.room()).points
        return Forecast.of_groups(dict(zip(terms, points, strict=True)))


@dataclass
class _Plan:
    """A group's variance is modelled as gain b' C b / (replications points^decay).

    b are its weights and C the covariance of single samples. The gain holds what that leaves out:
    the evenness of QMC points, and the guards.
    """

    planner: FidelityPlanner
    assessment: FidelityAssessment
    allocator: Allocator
    may_add: bool

    def __post_init__(self) -> None:
        setting, assessment = self.planner.setting, self.assessment
        self._have = {
            positions(lv.group, setting): lv.points for lv in assessment.statistics.levels
        }
        column, self._decay = assessment.worst_column, 1.0
        variances = assessment.level_variance[:, column]
        if not setting.iid:
            decays = [each.decay[column] for each in assessment.guarded]
            typical = np.average(decays, weights=variances) if variances.any() else QMC_DECAY
            self._decay = float(np.clip(typical, *_DECAY_LIMITS))

    def terms(self) -> dict[Group, Term]:
        setting, have = self.planner.setting, self._have
        present, shown = self._variances(have), self.assessment.level_variance
        own_gains = shown / (present + 1e-300)
        typical = np.divide(*(each.sum(axis=0) + 1e-300 for each in (shown, present)))
        lowest = np.min(own_gains, axis=0, where=(present > 0) & (shown > 0), initial=np.inf)
        typical = np.minimum(typical, _GAINS_DIFFER * lowest)
        own_gains = np.clip(own_gains, typical / _GAINS_DIFFER, _GAINS_DIFFER * typical)
        gains = dict(zip(have, own_gains, strict=True))
        # What the model cannot explain, such as a jump that may yet come, stays with its group.
        unexplained = dict(zip(have, np.maximum(shown - own_gains * present, 0), strict=True))
        wanted = self._wanted(typical)
        least = {models: have.get(models) or fewest_points(setting) for models in wanted}
        if self.may_add:
            least[next(iter(have))] = self._pilot(wanted)
        terms = {}
        for (models, points), variance in zip(wanted.items(), self._variances(wanted), strict=True):
            variance *= gains.get(models, typical) * (points / least[models]) ** self._decay
            if models in have:
                variance += unexplained[models] * (have[models] / least[models]) ** self._decay
            terms[self.planner.group_of(models)] = Term(
                have.get(models, 0), least[models], variance, self._decay, self._cost(models)
            )
        return terms

    def _cost(self, models: Models) -> float:
        return float(self.assessment.costs[list(models)].sum())

    def _covariance(self, models: Models, columns: slice = slice(None)) -> Floats:
        covariance, freedom = self.assessment.covariances.of_samples(models, -1, columns)
        return np.asarray(covariance * inflation(freedom, len(models)))

    def _variances(self, points: Mapping[Models, float]) -> Floats:
        """(group, column), with the best weights for these counts and without the gains."""
        setting, covariances, groups = self.planner.setting, self.assessment.covariances, [*points]
        of_means = [
            self._covariance(models) / (setting.replications * count**self._decay)
            for models, count in points.items()
        ]
        if setting.estimator == "mfmc":
            counts, whole = [*points.values()], covariances.whole
            chain = sampled_chain(groups, counts, whole[leading_column(covariances)])
            weights = mfmc_weights(groups, counts, chain, whole)
        else:
            weights = blue_weights(groups, of_means, covariances.scale)
        pairs = zip(weights, of_means, strict=True)
        return np.maximum([np.einsum("ci,cij,cj->c", b, each, b) for b, each in pairs], 0)

    def _spreads(self, column: int) -> Spreads:
        if self.planner.setting.estimator == "mfmc":
            covariances, costs = self.assessment.covariances, self.assessment.costs
            return mfmc_groups(covariances.whole[leading_column(covariances)], costs)

        def among(groups: list[Models]) -> tuple[float, Spreads]:
            # A faster decay makes dear groups dearer, as it were.
            costs = np.array([self._cost(models) ** self._decay for models in groups])
            blocks = [self._covariance(models, slice(column, column + 1))[0] for models in groups]
            found = blue_groups(groups, blocks, self.assessment.covariances.whole[column], costs)
            work = sum(each * self._cost(g) ** (self._decay / 2) for g, each in found.items())
            return work ** (2 / self._decay), found

        work, spreads = among(list(self._have))
        if self.may_add:
            least, further = among(all_groups(self.planner.models))
            return further if least < _WORTH_NEW_GROUPS * work else spreads
        return spreads

    def _wanted(self, gain: Floats) -> dict[Models, float]:
        """About the final counts, as if each of the worst outputs were alone."""
        assessment, setting, decay = self.assessment, self.planner.setting, self._decay
        statistics, variance = assessment.statistics, assessment.std_error**2
        shares = self.allocator.shares(variance, self.allocator.room())
        wanted: dict[Models, float] = dict(self._have)
        for criterion in np.argsort(-shares, kind="stable")[:_OUTPUTS_PLANNED]:
            column = assessment.criteria.column(int(criterion), variance)
            if assessment.covariances.whole[column, -1, -1] == 0 or not shares[criterion]:
                continue
            spreads = self._spreads(column)
            costs = setting.replications * np.array([self._cost(models) for models in spreads])
            squares = gain[column] * np.square(list(spreads.values())) / setting.replications
            points = (squares / costs) ** (1 / (decay + 1))
            factor = (statistics.spent + statistics.allowance) / (points @ costs)
            if self.planner.goal.has_tolerance:
                allowed = variance[column] / shares[criterion]
                factor = min(factor, ((squares / points**decay).sum() / allowed) ** (1 / decay))
            for models, count in zip(spreads, factor * points, strict=True):
                worth_it = self.may_add and count >= fewest_points(setting) / 2
                if models in wanted or worth_it:
                    wanted[models] = max(wanted.get(models, 0), count)
        return wanted

    def _pilot(self, wanted: Mapping[Models, float]) -> int:
        setting, (models, have) = self.planner.setting, next(iter(self._have.items()))
        total = setting.replications * sum(n * self._cost(each) for each, n in wanted.items())
        samples = _PILOT_SHARE_OF_OPTIMUM * np.sqrt(len(models) * total / self._cost(models))
        # It grows with the rounds, since `total` rests on the pilot itself.
        return max(int(have), setting.allowed.down(min(samples / setting.replications, 2 * have)))
