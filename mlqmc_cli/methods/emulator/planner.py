"""An emulator's rounds: to the tolerance or through the budget, or else over to sampling."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.groups import Counts, Group, Role
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.emulator.estimator import FEWEST_FOR_AN_ERROR, EmulatorAssessment
from mlqmc_cli.methods.emulator.explanation import why_it_cannot_serve
from mlqmc_cli.methods.emulator.opening import opening
from mlqmc_cli.methods.emulator.plans import Plan, Plans
from mlqmc_cli.methods.emulator.reused import completion
from mlqmc_cli.methods.growth import growing_corrections, stay_flat
from mlqmc_cli.methods.planner import CONVERGED, Decision, Forecast, Planner, near_zero, unconverged
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.diagnosis import diverging
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.tuning import FLAT_CORRECTIONS

# Sampling takes over only if the budget leaves so many times its warm-up.
_WARM_UPS_TO_HAND_OVER = 4
# A forecast that the tolerance is out of reach counts once the first level has so many runs for
# each input, and so many more.
_RUNS_TO_GIVE_UP = (6, 16)


class EmulatorPlanner(Planner):
    def __init__(self, setting: Setting, sampling: Planner) -> None:
        super().__init__(setting)
        assert setting.emulation is not None
        self._emulation, self._sampling = setting.emulation, sampling

    def start(self, stored: Mapping[int, float]) -> Counts:
        """Reused runs take the place of the first batch, unless they are too few for an error."""
        if not (reused := self._emulation.reused):
            return self.opening(self.setting)
        further = completion(self.setting, reused)
        first = min(group.level for group in reused | further)
        points = sum(n for group, n in (reused | further).items() if group.level == first)
        if (
            points * self.setting.replications
            < self._emulation.space.dimension + FEWEST_FOR_AN_ERROR
        ):
            further |= self.opening(self.setting)
        return reused | further if self._is_affordable(further) else dict(reused)

    def _is_affordable(self, counts: Counts) -> bool:
        cost, runs = self.cost_and_runs(counts)
        return cost <= self._emulation.most_cost and runs <= self._emulation.most_runs

    def opening(self, setting: Setting) -> Counts:
        return opening(setting)

    def resume(self, stored: Counts) -> Counts:
        """A batch that was begun is finished, if the budget allows. A hand-over is final."""
        training = {group: n for group, n in stored.items() if group.role is Role.TRAINING}
        if training and any(group.is_sampled for group in stored):
            return self._sampling.resume(stored) | training
        setting = self.setting
        training = {g: n for g, n in training.items() if g.level in setting.ladder}
        if all(group.is_reused for group in training):
            return self.start({})
        whole = {g: points_in(g.design.size, setting.replications) for g in training if g.design}
        if self._is_affordable(whole):
            return whole
        done = {group: n for group, n in training.items() if n}
        if all(training[g] == n for g, n in whole.items() if g.design and not g.design.batch):
            return done
        # A part of the first batch may lack whole levels, so it is chosen anew for what is left.
        emulation, (cost, runs) = self._emulation, self.cost_and_runs(done)
        left = replace(
            emulation, most_cost=emulation.most_cost - cost, most_runs=emulation.most_runs - runs
        )
        has_room = left.most_cost > 0 and left.most_runs > 0
        return done | self.opening(replace(setting, emulation=left)) if has_room else done

    def cost_of(self, group: Group, statistics: RunStatistics) -> float:
        if group.role is Role.TRAINING or statistics.is_emulated:
            return sum(Plans.run_cost(self.setting, statistics, level) for level in group.levels)
        return self._sampling.cost_of(group, statistics)

    def decide(self, assessment: Assessment) -> Decision:
        if not isinstance(assessment, EmulatorAssessment):
            return self._sampling.decide(assessment)
        plans = Plans(assessment)
        if self.setting.exact_levels and plans.levels[-1] < self.setting.last:
            if not plans.is_affordable(plan := plans.up_to_target()):
                return unconverged(
                    f"The study aims at level {self.setting.last}, but the runs end at level "
                    f"{plans.levels[-1]} and the budget allows no more. Raise [budget], or lower "
                    "levels.finest."
                )
            return self._round(plans, plan, "reaching the finest level")
        if self.goal.has_tolerance:
            return self._towards_tolerance(plans)
        return self._spend(plans)

    def _towards_tolerance(self, plans: Plans) -> Decision:
        assessment = plans.assessment
        has_jumped = plans.is_tested and assessment.jumping_outputs
        if (has_jumped or self._must_sample(assessment)) and (
            sampling := self.hand_over(assessment)
        ):
            return sampling
        met = assessment.within_tolerance & ~np.isnan(assessment.criteria.size(assessment.bias))
        hopeless = assessment.indistinguishable_from_zero()
        growth = growing_corrections(assessment)
        if plans.is_tested and (met | hopeless).all():
            if not met.all():
                return near_zero(assessment, int(np.argmax(hopeless)))
            if not growth:
                return CONVERGED
        if not met.all() and (flat := self._flat_corrections(assessment)):
            return unconverged(flat)
        plan = plans.to_tolerance(fewest_levels=int(bool(growth)))
        if plan is None and (stuck := plans.beyond_the_levels()) is not None:
            if plan := plans.beside_the_bias():
                return self._round(plans, plans.stage(plan), "finishing")
            return unconverged(growth) if growth else self.out_of_levels(assessment, stuck)
        if plan is None and growth and not self.setting.finer_than(plans.levels[-1]):
            return unconverged(growth)
        if plan is None:
            per_input, more = _RUNS_TO_GIVE_UP
            is_sure = plans.have[0] >= per_input * self._emulation.space.dimension + more
            if not (plans.is_tested and is_sure):
                return self._round(plans, plans.closer_look(), "testing the emulator")
            return self.hand_over(assessment) or self._spend(plans)
        if (
            plans.is_tested
            and plans.only_averages_noise(plan)
            and (sampling := self.hand_over(assessment))
        ):
            return sampling
        if self._emulation.reused and not (plans.is_tested or plan.more.any()):
            plan = plans.closer_look()  # the error rests on reused runs that could not test it
        if not plans.is_affordable(plan):
            return self._spend(plans)
        reason = "approaching" if plans.is_tested else "testing the emulator"
        return replace(self._round(plans, plans.stage(plan), reason), cost_to_go=plan.cost)

    def _flat_corrections(self, assessment: EmulatorAssessment) -> str:
        """Says which output does not converge, once enough levels show that."""
        statistics, pooled = assessment.statistics, self.setting.pooled
        if self.setting.exact_levels or len(statistics.corrections) < FLAT_CORRECTIONS * pooled:
            return ""
        means = np.array([each.term.mean for each in statistics.corrections[-FLAT_CORRECTIONS:]])
        has_finer_levels = bool(self.setting.finer_than(statistics.levels[-1].level))
        for name, finding in diverging(statistics, pooled).items():
            sizes = np.linalg.norm(means[:, statistics.layout.columns[name]], axis=1)
            if name in assessment.sources and stay_flat(sizes, pooled, has_finer_levels):
                return finding
        return ""

    def _must_sample(self, assessment: EmulatorAssessment) -> bool:
        """For an output that steps or may be an unseen event, and a far tail of many inputs."""
        constants = (each for each in assessment.constants if each.is_flag or each.alone)
        unfit = {*assessment.stepping_outputs, *(each.name for each in constants)}
        return bool(unfit & set(assessment.sources)) or assessment.has_too_wide_a_tail

    def _spend(self, plans: Plans) -> Decision:
        if plans.is_saturated and (sampling := self.hand_over(plans.assessment)):
            return sampling
        if plan := plans.within_budget():
            return self._round(plans, plan, "spending the budget")
        if plans.has_room and not self.goal.has_tolerance:
            return Decision(status="complete", reason="Further runs would not lower the error.")
        return self.out_of_budget(plans.assessment)

    def _round(self, plans: Plans, plan: Plan, reason: str) -> Decision:
        assessment = plans.assessment
        if not plans.is_affordable(plan):
            return self._spend(plans)
        groups = plans.batch.groups(plan.levels, plan.more, plan.has_tests)
        if groups:
            counts = assessment.statistics.counts | groups
            return Decision(counts, reason=reason, cost_to_go=plan.cost)
        # The inputs have so few values that every point has been run.
        if not self.goal.has_tolerance:
            return Decision(status="complete", reason="Every point of the inputs has been run.")
        if assessment.within_tolerance.all():
            return CONVERGED
        return self.hand_over(assessment) or self.out_of_budget(assessment)

    def hand_over(self, assessment: EmulatorAssessment) -> Decision | None:
        first = assessment.emulator.levels[0] if self.setting.drop_coarse else self.setting.coarsest
        return self._sample_from(first, assessment.statistics, why_it_cannot_serve(assessment))

    def _sample_from(self, first: int, statistics: RunStatistics, cause: str) -> Decision | None:
        """`first` is a level. None if the budget leaves too little for sampling."""
        counts = self._sampling.start({first: 0} if first > self.setting.coarsest else {})
        runs = self.cost_and_runs(counts)[1]
        cost = self.price_of(counts, statistics)
        is_limited = statistics.runs_left < _WARM_UPS_TO_HAND_OVER * runs
        if is_limited or statistics.allowance < _WARM_UPS_TO_HAND_OVER * cost:
            return None
        spent = sum(map(len, statistics.training.values()))
        notice = f"After {spent} runs the emulator handed over to sampling, since {cause}."
        return Decision(
            counts | statistics.counts, reason="warm-up", cost_to_go=cost, notice=notice
        )

    def price_of(self, counts: Counts, statistics: RunStatistics) -> float:
        if not statistics.is_emulated:
            return self._sampling.price_of(counts, statistics)
        have = statistics.counts
        return self.setting.replications * sum(
            max(count - have.get(group, 0), 0) * self.cost_of(group, statistics)
            for group, count in counts.items()
        )

    def out_of_budget(self, assessment: Assessment) -> Decision:
        if not isinstance(assessment, EmulatorAssessment) or not self.goal.has_tolerance:
            return super().out_of_budget(assessment)
        if np.isnan(assessment.error).any():
            return unconverged(
                "The budget is too small for any error, so the tolerance cannot be confirmed. "
                "Raise [budget], and run again: every run is reused."
            )
        if assessment.within_tolerance.all():
            share = ratio(assessment.criteria.size(assessment.error), assessment.tolerance).max()
            return unconverged(
                f"The error seems to be {number(100 * share, 2)}% of the tolerance, but the budget "
                "ran out before further runs could test that. Raise [budget], and run again: "
                "every run is reused."
            )
        return super().out_of_budget(assessment)

    def forecast(self, assessment: Assessment) -> Forecast:
        if not isinstance(assessment, EmulatorAssessment):
            return self._sampling.forecast(assessment)
        plans, note = Plans(assessment), "The emulator chooses its runs as it learns."
        plan, is_firm = plans.to_tolerance() if self.goal.has_tolerance else None, True
        if not (plan and plans.is_affordable(plan)):
            plan = plans.within_budget(at_once=True)
            if self.goal.has_tolerance:
                note = "The emulator's first runs suggest that it will not reach the tolerance."
                if min(plans.limits.cost, plans.limits.runs) == math.inf:
                    plan, note = None, f"{note} Sampling would then take over, with many more runs."
                    is_firm = False
        runs = {level: len(own) for level, own in assessment.emulator.runs.levels.items()}
        for level, more in zip(plan.levels, plan.more.tolist(), strict=True) if plan else ():
            runs[level] = runs.get(level, 0) + more
        counts = {Group.of(level): n / self.setting.replications for level, n in runs.items()}
        return replace(Forecast.of_groups(counts, note), is_firm=is_firm)
