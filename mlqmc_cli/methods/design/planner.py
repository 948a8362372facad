"""A design study's rounds: learn where it matters, confirm the choice, and say how it ends."""

from collections.abc import Mapping

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.groups import Counts, Group, Role
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.design import explanation
from mlqmc_cli.methods.design.batch import DesignBatch, Need, needs_of
from mlqmc_cli.methods.design.estimator import DesignAssessment
from mlqmc_cli.methods.design.problem import Problem
from mlqmc_cli.methods.emulator.allocation import Limits, Outlook, nested
from mlqmc_cli.methods.emulator.explanation import why_it_cannot_serve
from mlqmc_cli.methods.emulator.planner import EmulatorPlanner
from mlqmc_cli.methods.growth import growing_corrections
from mlqmc_cli.methods.planner import CONVERGED, Decision, Forecast, Planner, unconverged
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.goal import ratio

# A round adds this share of the runs so far, and at least so many. It is small, since the design
# that matters moves. One that nearly meets the tolerance may stop at so many.
_GROWTH, _ROUND, _LAST_ROUND = 0.3, 8, 4
# A variance is expected to fall as this power of a level's runs, which crowd where they are needed.
_DECAY = 6.0
# A round aims at this share of the tolerance.
_AIM = 0.7
# The emulator must have been tested by so many batches before a design is confirmed.
_FEWEST_BATCHES = 3
# A design is confirmed by so many runs on the first level.
_CONFIRMING_RUNS = 3
# Once so many choices have failed for some of those inputs, avoiding designs does not help.
_MOST_REJECTED = 3
# Misses of so many times their predicted size call for a further batch, if they could matter.
_SURPRISING = 2.5
# The most runs on the first level, and how many for each coordinate show that more will not do.
_MOST_RUNS, _RUNS_TO_GIVE_UP = 300, 20
# An error that so many runs on the finer levels have not removed is not worth more dear ones.
_MOST_FINER_RUNS = 150
# A finer level is added once the mesh's doubt takes this share of the error that is allowed.
_SHARE_FOR_MESH = 0.6


class DesignPlanner(EmulatorPlanner):
    def __init__(self, setting: Setting, sampling: Planner, problem: Problem) -> None:
        super().__init__(setting, sampling)
        self._may_sample = problem.is_listed_sweep

    def resume(self, stored: Counts) -> Counts:
        """Only a sweep over listed designs goes on sampling."""
        if not self._may_sample:
            stored = {group: n for group, n in stored.items() if group.role is Role.TRAINING}
        return super().resume(stored)

    def decide(self, assessment: Assessment) -> Decision:
        if not isinstance(assessment, DesignAssessment):
            return self._sampling.decide(assessment)
        if assessment.obstacle:
            return self._give_up(assessment, assessment.obstacle)
        for name in assessment.jumping_outputs[:1]:
            if sampling := self._sample(assessment, f"{name} jumps for some inputs"):
                return sampling
        if (rejected := assessment.tried.rejected_for_inputs) >= _MOST_REJECTED:
            return unconverged(
                f"At {rejected} designs that were to be confirmed, the solver failed for inputs "
                "that decide a tail. Let the model return a value there, and run with --fresh. "
                "`mlqmc report failures` lists them."
            )
        needs = needs_of(assessment)
        if levels := self._lacking_levels(assessment):
            return self._learn(assessment, needs, levels, "adding a level")
        is_tested = assessment.training.batches >= _FEWEST_BATCHES
        if is_tested and self._is_accurate(assessment):
            if finding := growing_corrections(assessment):
                finer = self._finer(assessment)
                if not finer:
                    return unconverged(finding)
                return self._learn(assessment, needs, finer, "adding a level")
            if self._is_confirmed(assessment, needs):
                return _verdict(assessment)
            return self._confirm(assessment, needs) or self.out_of_budget(assessment)
        if is_tested and (stuck := _limited_by_the_mesh(needs)):
            if finer := self._finer(assessment):
                return self._learn(assessment, needs, finer, "adding a level")
            if _is_only_the_mesh(stuck) and self.goal.has_tolerance:
                return self._confirm_last(assessment, needs) or self._out_of_levels(
                    assessment, stuck
                )
        if self._is_out_of_reach(assessment, needs):
            cause = why_it_cannot_serve(needs[0].candidate.assessment)
            return self._give_up(assessment, cause)
        return self._learn(assessment, needs, [], "approaching" if is_tested else "exploring")

    def _sample(self, assessment: DesignAssessment, cause: str) -> Decision | None:
        if not self._may_sample or assessment.tried.is_avoided.any():
            return None
        return self._sample_from(self.setting.coarsest, assessment.statistics, cause)

    def _give_up(self, assessment: DesignAssessment, cause: str) -> Decision:
        if sampling := self._sample(assessment, cause):
            return sampling
        if self._may_sample and assessment.tried.is_avoided.any():
            remedy = "Remove the designs at which the solver fails, so that sampling can take over."
        elif self._may_sample:
            remedy = "Raise [budget] to some thousands of runs, so that sampling can take over."
        else:
            remedy = (
                "Loosen the tolerance, or return a smooth output, such as a margin in place of a "
                "flag. Or list a few designs and remove the objective: such a sweep can be "
                "sampled."
            )
        return unconverged(f"The emulator cannot serve this study, since {cause}. {remedy}")

    def _finer(self, assessment: DesignAssessment) -> list[int]:
        if self.setting.exact_levels:
            return []
        return list(self.setting.finer_than(assessment.emulator.levels[-1])[:1])

    def _lacking_levels(self, assessment: DesignAssessment) -> list[int]:
        """The target level, or enough for two corrections, as after coarse ones were dropped."""
        setting, levels = self.setting, assessment.emulator.levels
        if setting.exact_levels:
            return [setting.last] * (levels[-1] < setting.last)
        return setting.lacking_to_extrapolate(levels)

    def _is_accurate(self, assessment: DesignAssessment) -> bool:
        choice = assessment.choice
        if choice and choice.is_hopeless:
            return choice.at_rival is None and not choice.may_be_feasible
        candidates = [choice.chosen] if choice else assessment.candidates
        if not self.goal.has_tolerance or any(np.isnan(each.bound).any() for each in candidates):
            return False
        if any(each.shortfall.max() > 1 for each in candidates):
            return False
        return not choice or (choice.is_feasible and (choice.gap_share <= 1 or choice.is_a_tie))

    def _is_confirmed(self, assessment: DesignAssessment, needs: list[Need]) -> bool:
        """By runs that the emulator predicted about as well as it claimed to."""
        choice = assessment.choice
        if not (choice.is_confirmed if choice else assessment.has_confirming_runs):
            return False
        if not assessment.has_random_inputs:  # then one run says all
            return True
        for need in needs:
            found = need.candidate.assessment
            for ladder in found.emulator.block_of(found.source_column(need.column)).ladders:
                shares = found.answer.shares[:, need.column]
                for term, share in zip(ladder.terms, shares, strict=True):
                    excess = term.surprise / _SURPRISING
                    if excess > 1 and term.surprise * need.factor * share**0.5 > 1:
                        return False
        return True

    def _is_out_of_reach(self, assessment: DesignAssessment, needs: list[Need]) -> bool:
        runs = len(assessment.emulator.runs.levels[assessment.emulator.levels[0]])
        in_all = sum(map(len, assessment.emulator.runs.levels.values()))
        if runs >= _MOST_RUNS or in_all - runs >= _MOST_FINER_RUNS:
            return True
        is_sure = runs >= _RUNS_TO_GIVE_UP * (assessment.training.space.dimension + 1)
        is_far = runs * needs[0].factor ** (2 / _DECAY) > 2 * _MOST_RUNS
        return self.goal.has_tolerance and is_sure and is_far

    def _costs(self, assessment: DesignAssessment, levels: list[int]) -> Floats:
        return np.array([self.cost_of(Group.of(each), assessment.statistics) for each in levels])

    def _learn(
        self, assessment: DesignAssessment, needs: list[Need], further: list[int], reason: str
    ) -> Decision:
        """A round of the runs that lower the needs most for their cost, on `further` levels too."""
        statistics, levels = assessment.statistics, [*assessment.emulator.levels, *further]
        costs, batch = self._costs(assessment, levels), DesignBatch(assessment, needs, False)
        outlook = _outlook(needs, costs[: len(levels) - len(further)])
        for cost in costs[len(outlook.costs) :]:
            outlook = outlook.with_level(1, 0.3, cost)
        # What is left after this round must pay for the tests, and for runs at the chosen design.
        kept = batch.test_counts(len(levels))
        if assessment.choice:
            kept = kept + nested(np.r_[_CONFIRMING_RUNS, np.ones(len(levels) - 1, int)])
        limits = Limits(
            statistics.allowance - float(kept @ costs), statistics.runs_left - kept.sum()
        )
        outlook = outlook.with_at_least(outlook.have + (np.arange(len(levels)) == 0))
        if not outlook.is_within(outlook.fewest, limits):
            if further and len(levels) - len(further) > 1:
                return self._learn(assessment, needs, [], "spending the budget")
            return self._confirm_last(assessment, needs) or self.out_of_budget(assessment)
        most = max(_GROWTH * outlook.have.sum(), _ROUND, self._emulation.batch)
        fewest = max(_LAST_ROUND if reason != "exploring" else most, self._emulation.batch)
        any_count = np.full(len(levels), _MOST_RUNS)
        for counts in outlook.steps(lambda each: each.sum(axis=-1), costs, any_count, limits):
            runs, left = (counts - outlook.have).sum(), outlook.variance_with(counts).max()
            if runs >= most or (runs >= fewest and left <= _AIM**2 and self.goal.has_tolerance):
                break
        groups = batch.groups(levels, counts - outlook.have, with_tests=True)
        return self._decision(assessment, groups, reason) or self._exhausted(assessment)

    def _exhausted(self, assessment: DesignAssessment) -> Decision:
        """Without random inputs, a few runs are all that a list of designs has."""
        if self._is_accurate(assessment):
            return _verdict(assessment)
        return self._sample(assessment, "no point was left to run") or unconverged(
            f"No point is left to run, and {explanation.shortfall(assessment)}. List more "
            "designs, or remove the objective to compare these."
        )

    def _decision(self, assessment: Assessment, groups: Counts, reason: str) -> Decision | None:
        counts = assessment.statistics.counts | groups
        cost = self.price_of(counts, assessment.statistics)
        return Decision(counts, reason=reason, cost_to_go=cost) if groups else None

    def _confirm(self, assessment: DesignAssessment, needs: list[Need]) -> Decision | None:
        """Runs on every level at the chosen design. None if the budget does not allow them."""
        statistics, levels, choice = (
            assessment.statistics,
            assessment.emulator.levels,
            assessment.choice,
        )
        if choice:
            needs = [Need(max(each.factor, 0.1), choice.chosen, each.column) for each in needs]
        batch, costs = DesignBatch(assessment, needs, True), self._costs(assessment, levels)
        ones = np.ones(len(levels), int)
        wanted: Ints = np.where(costs * len(needs) <= statistics.spent / 10, len(needs), 1)
        wanted[0] = max(_CONFIRMING_RUNS, len(needs))
        for more, with_tests in ((wanted, True), (wanted, False), (ones, False)):
            runs = (more := nested(more)) + with_tests * batch.test_counts(len(levels))
            if runs.sum() <= statistics.runs_left and runs @ costs <= statistics.allowance:
                groups = batch.groups(levels, more, with_tests)
                decision = self._decision(assessment, groups, "confirming the design")
                return decision or self._exhausted(assessment)
        return None

    def _confirm_last(self, assessment: DesignAssessment, needs: list[Need]) -> Decision | None:
        """Before a run ends short of its tolerance, what it recommends should still be tried."""
        choice = assessment.choice
        is_due = choice and choice.is_feasible and not choice.is_confirmed
        return (
            self._confirm(assessment, needs)
            if is_due and not assessment.has_just_confirmed
            else None
        )

    def _out_of_levels(self, assessment: DesignAssessment, need: Need) -> Decision:
        found, last = need.candidate.assessment, self.setting.ladder[-1]
        return unconverged(
            f"The levels ran out at level {last}: the mesh leaves "
            f"{found.statistics.layout.label(need.column)} in doubt by about "
            f"{number(found.bias[need.column], 2)}, and so {explanation.shortfall(assessment)}. "
            f"{self.setting.beyond_last}, loosen the tolerance, or set levels.finest = {last} to "
            "aim at that level."
        )

    def out_of_budget(self, assessment: Assessment) -> Decision:
        if not isinstance(assessment, DesignAssessment):
            return self._sampling.out_of_budget(assessment)
        choice = assessment.choice
        if not self.goal.has_tolerance and (choice is None or choice.is_feasible):
            return Decision(status="complete", reason="The budget is spent.")
        return unconverged(
            f"The budget ran out while {explanation.shortfall(assessment)}. Raise [budget] or "
            "loosen the tolerance, and run again: every run is reused."
        )

    def forecast(self, assessment: Assessment) -> Forecast:
        if not isinstance(assessment, DesignAssessment):
            return self._sampling.forecast(assessment)
        runs: Mapping[int, int] = {
            lv: len(own) for lv, own in assessment.emulator.runs.levels.items()
        }
        counts = {Group.of(level): n / self.setting.replications for level, n in runs.items()}
        note = "A design study chooses its runs as it learns. These are only the first."
        return Forecast.of_groups(counts, note)


def _verdict(assessment: DesignAssessment) -> Decision:
    choice = assessment.choice
    return (
        unconverged(explanation.none_feasible(choice))
        if choice and choice.is_hopeless
        else CONVERGED
    )


def _outlook(needs: list[Need], costs: Floats) -> Outlook:
    """By level and need: the variance that further runs can remove, in units of what is allowed."""
    columns = []
    for need in needs:
        found, own = need.candidate.assessment, need.column
        shares = found.answer.shares[:, own]
        shares = shares if shares.any() else np.ones(len(shares)) / len(shares)
        variance = shares * found.answer.variance[own] * found.quantile.max() ** 2
        # The corrections' errors also make part of the doubt about the mesh.
        excess = max(found.answer.bias[own] ** 2 - found.answer.bias_ahead[0, own] ** 2, 0)
        variance[1:] += excess * (shares[1:] + 1e-9) / (shares[1:] + 1e-9).sum()
        columns.append(need.factor**2 * np.nan_to_num(ratio(variance, found.error[own] ** 2)))
    have = np.array([level.count for level in needs[0].candidate.assessment.statistics.levels])
    return Outlook(have, have, np.array(columns).T, have, np.full(len(have), _DECAY), costs)


def _mesh_share(need: Need) -> float:
    """Of the error: the doubt that no runs on the present levels remove."""
    found = need.candidate.assessment
    if np.isnan(found.bias[need.column]):
        return 1.0
    return float(ratio(found.answer.bias_ahead[0, need.column], found.error[need.column]))


def _limited_by_the_mesh(needs: list[Need]) -> Need | None:
    """A need of which that doubt takes too much, and about as much as the emulator's error."""
    limited = (each for each in needs if each.factor * _mesh_share(each) > _SHARE_FOR_MESH)
    return next((each for each in limited if _mesh_share(each) > 1 / 3), None)


def _is_only_the_mesh(need: Need) -> bool:
    return need.factor * _mesh_share(need) > 1 and _mesh_share(need) > 2 / 3
