"""A calibration's rounds: rule out other regions, refine where the posterior lies, then test it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.core.wording import counted, number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.calibration.batches import NextRuns, first_runs
from mlqmc_cli.methods.calibration.estimator import CalibratedAssessment
from mlqmc_cli.methods.emulator.allocation import nested
from mlqmc_cli.methods.emulator.opening import FEWEST_ON_A_LEVEL, first_levels
from mlqmc_cli.methods.emulator.planner import EmulatorPlanner
from mlqmc_cli.methods.emulator.plans import Plans
from mlqmc_cli.methods.growth import growing_corrections
from mlqmc_cli.methods.planner import CONVERGED, Decision, Forecast, unconverged
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.goal import ratio

# The most runs on the first level. Arithmetic grows with their cube.
_MOST_RUNS = 400
# A level that needs more runs gets this share of those that it has.
_GROWTH = 0.35
# A term gets more runs if it has this share of the variance of the largest one. A dearer one also
# waits while the terms below it have so many times its own, since the posterior will still move.
_SHARE_OF_LARGEST, _WAITS_FOR = 0.15, 2.0
# The posterior is located once the emulator's error is this share of its spread.
_LOCATED = 0.5
# The finer levels wait for that for so many batches at most.
_BATCHES_TO_LOCATE = 4
# A mesh is added once its doubt is this share of the variance, or of the squared tolerance.
_SHARE_OF_MESH = 0.6
# A test has so many runs on the first level, and one more for each experiment up to so many.
_TEST_RUNS, _MOST_TEST_RUNS = 2, 8
# A test is passed if the misses are at most so many times their predicted size, or too small to
# move the posterior by the tolerance.
_MOST_SURPRISE = 2.0
# The prior's empty cells are run at once if the budget allows so many times that, and else last.
_ROOM_FOR_CELLS = 3
# Sampling takes over only if a sample of the prior is worth this share of one of the posterior.
_WORTH_SAMPLING = 0.002


class CalibrationPlanner(EmulatorPlanner):
    def opening(self, setting: Setting) -> Counts:
        return first_runs(setting)

    def decide(self, assessment: Assessment) -> Decision:
        if not isinstance(assessment, CalibratedAssessment):
            return self._sampling.decide(assessment)
        return _Round(self, assessment).decision()

    def out_of_budget(self, assessment: Assessment) -> Decision:
        if not isinstance(assessment, CalibratedAssessment):
            return self._sampling.out_of_budget(assessment)
        return unconverged(
            f"The budget ran out while {_Round(self, assessment).shortfall}, so the posterior "
            "may be wrong. Raise [budget], and run again: every run is reused."
        )

    def forecast(self, assessment: Assessment) -> Forecast:
        if not isinstance(assessment, CalibratedAssessment):
            return self._sampling.forecast(assessment)
        counts = dict.fromkeys(first_levels(self.setting), 0.0)
        for group, count in (
            self.decide(assessment).counts or assessment.statistics.counts
        ).items():
            counts[group.level] = counts.get(group.level, 0) + count
        least = (FEWEST_ON_A_LEVEL + 1) / self.setting.replications
        return Forecast.of_groups(
            {Group.of(level): max(count, least) for level, count in sorted(counts.items())},
            "A calibration chooses its runs as it learns where the posterior lies. These counts "
            "are the least that it needs.",
        )


class _Round:
    def __init__(self, planner: CalibrationPlanner, assessment: CalibratedAssessment) -> None:
        self._planner, self._assessment, self._setting = planner, assessment, assessment.setting
        self._statistics, self._levels = assessment.statistics, assessment.emulator.levels
        self._calibration, self._runs = assessment.calibration, NextRuns(assessment)
        self._have = np.array([len(assessment.emulator.runs.levels[lv]) for lv in self._levels])

    def decision(self) -> Decision:
        if self._is_met and self._is_borne_out:
            return CONVERGED
        if sampling := self._handed_over():
            return sampling
        if self._have[0] >= _MOST_RUNS:
            return self._given_up(f"{counted(self._have[0], 'run')} were not enough")
        if self._is_met:
            return self._batch(
                self._levels, self._test_counts, "testing the posterior", is_test=True
            )
        more = self._for_terms + self._runs.to_search(self._step)
        if new := self._new_levels:
            more = np.r_[more, np.full(len(new), FEWEST_ON_A_LEVEL)]
        cells = self._cells_due(is_last=not more.any())
        if not (cells or more.any()):
            return self._stuck()
        reason = "refining the posterior" if self._is_searched else "searching the prior"
        return self._batch([*self._levels, *new], more, reason, cells)

    def _handed_over(self) -> Decision | None:
        """To the ratio estimator, which cannot set conditions or find a narrow posterior."""
        measured = {each.output for each in self._calibration.readings}
        is_unfit = measured & set(self._assessment.stepping_outputs) or self._have[0] >= _MOST_RUNS
        if not is_unfit or self._calibration.fixed:
            return None
        is_wide = self._runs.worth_of_a_sample >= _WORTH_SAMPLING
        return self._planner.hand_over(self._assessment) if is_wide else None

    def _stuck(self) -> Decision:
        assessment, errors, last = self._assessment, self._assessment.errors, self._levels[-1]
        if growth := growing_corrections(assessment):
            return unconverged(growth)
        if self._needs_a_mesh or self._has_one_mesh:
            return unconverged(
                f"The levels ran out at level {last}: the mesh's error is too large, and "
                f"{self.shortfall}. {self._setting.beyond_last}, raise tolerance.posterior, or set "
                f"levels.finest = {last} to calibrate that level itself."
            )
        if self._largest(errors.of_rest) > self._largest(assessment.sampling_error**2):
            return self._given_up("the measured entries vary in too many ways to be emulated")
        return self._given_up("more draws from the posterior would be needed than are taken")

    def _given_up(self, cause: str) -> Decision:
        return unconverged(
            f"The posterior may be wrong, since {cause}: {self.shortfall}. Raise "
            "tolerance.posterior, or narrow the priors. If the model is rough and cheap, try "
            'method.estimator = "sampling".'
        )

    @property
    def shortfall(self) -> str:
        """A clause, to follow "while"."""
        if self._lacking_levels or self._has_one_mesh:
            return f"no level beyond {self._levels[-1]} had been run"
        if not self._assessment.within_tolerance.all():
            return self._assessment.shortfall()
        if (share := self._error_of_spread) > 1:
            error = number(100 * share * self._calibration.tolerance, 2)
            return f"the emulator's error may change a standard deviation by {error}%"
        if not self._is_searched:
            return "other regions of the prior may still fit the data"
        return "no fresh runs had borne the emulator out"

    @cached_property
    def _is_met(self) -> bool:
        has_levels = not (self._lacking_levels or self._has_one_mesh)
        is_complete = self._is_within and self._is_searched and has_levels
        return is_complete and not growing_corrections(self._assessment)

    @property
    def _is_within(self) -> bool:
        return bool(self._assessment.within_tolerance.all() and self._error_of_spread <= 1)

    @property
    def _has_one_mesh(self) -> bool:
        return len(self._levels) == 1 and not self._setting.exact_levels

    @cached_property
    def _scale(self) -> Floats:
        return self._calibration.tolerance * self._assessment.posterior.std

    def _largest(self, variances: Floats) -> Floats:
        """Over the calibrated inputs, as a share of the squared tolerance."""
        return np.asarray((variances / np.where(self._scale > 0, self._scale**2, np.inf)).max(-1))

    @cached_property
    def _error_of_spread(self) -> float:
        return float(np.sqrt(self._largest(self._assessment.errors.of_std**2)))

    @cached_property
    def _variances(self) -> tuple[Floats, float, float]:
        """Of each term, of the mesh, and of what no run lowers, beside their tolerances.

        The part of the doubt about the mesh that comes from the corrections' errors is theirs.
        """
        assessment, errors = self._assessment, self._assessment.errors
        terms, mesh = self._largest(errors.by_term), float(self._largest(errors.of_mesh_ahead))
        excess = float(self._largest(errors.of_mesh)) - mesh
        if len(unmet := self._runs.unmet_predictions):
            answer, scale = assessment.answer, assessment.criteria.by_column(assessment.aim)
            scale = scale[np.searchsorted(assessment.criteria.columns, unmet)]
            own = (answer.deviations[:, unmet] ** 2).mean(axis=0) * assessment.quantile.max() ** 2
            terms += ratio(answer.shares[:, unmet] * own, scale**2).clip(0, 1e6).max(axis=1)
            now, ahead = (
                float(ratio(each[unmet], scale).clip(0, 1e3).max()) ** 2
                for each in (answer.bias, answer.bias_ahead[0])
            )
            mesh, excess = max(mesh, ahead), max(excess, now - ahead)
        terms[1:] += max(excess, 0) * (terms[1:] + 1e-30) / (terms[1:] + 1e-30).sum()
        fixed = self._largest(errors.of_rest + assessment.sampling_error**2)
        return terms, mesh, float(fixed)

    @property
    def _step(self) -> Ints:
        """The runs that a level gets in one round."""
        inputs = self._calibration.dimension
        least = np.r_[inputs + 1, np.ones(len(self._levels) - 1, int)]
        return np.asarray(np.maximum(least, (_GROWTH * self._have).round()), int)

    @cached_property
    def _for_terms(self) -> Ints:
        terms, mesh, fixed = self._variances
        is_hopeless = mesh + fixed > 1 and terms.sum() < _SHARE_OF_LARGEST * (mesh + fixed)
        if self._is_within or is_hopeless:
            return 0 * self._have
        below = np.cumsum(terms) - terms
        is_due = (terms >= _SHARE_OF_LARGEST * terms.max()) & (below <= _WAITS_FOR * terms)
        return np.asarray(self._step * is_due)

    @property
    def _is_searched(self) -> bool:
        return not (len(self._runs.open_points) or len(self._runs.empty_cells))

    def _cells_due(self, is_last: bool) -> int:
        count = len(self._runs.empty_cells)
        has_room = self._is_affordable(self._levels[:1], np.array([_ROOM_FOR_CELLS * count]))
        return count if is_last or has_room else 0

    @cached_property
    def _is_located(self) -> bool:
        terms = self._largest(self._assessment.errors.by_term.sum(axis=0))
        return bool(terms * self._calibration.tolerance**2 <= _LOCATED**2)

    @cached_property
    def _lacking_levels(self) -> list[int]:
        """Up to the target, or until there are two corrections."""
        setting, last = self._setting, self._levels[-1]
        if setting.exact_levels:
            return [level for level in first_levels(setting) if level > last]
        return setting.lacking_to_extrapolate(self._levels)

    @cached_property
    def _needs_a_mesh(self) -> bool:
        terms, mesh, _ = self._variances
        is_largest = mesh > _SHARE_OF_MESH * max(1, terms.sum() + mesh)
        has_grown = self._is_located and growing_corrections(self._assessment)
        return bool((is_largest and not self._is_within) or has_grown)

    @property
    def _new_levels(self) -> list[int]:
        if not (lacking := self._lacking_levels):
            return list(self._setting.finer_than(self._levels[-1])[: self._needs_a_mesh])
        # A budget must not run out before they have been run at all.
        levels = [*self._levels, *lacking]
        soon = nested(np.r_[2 * self._step, np.full(len(lacking), FEWEST_ON_A_LEVEL)])
        is_late = self._assessment.training.batches >= _BATCHES_TO_LOCATE
        is_due = self._is_located or is_late or not self._is_affordable(levels, soon)
        return lacking if is_due or not self._for_terms.any() else []

    @property
    def _test_counts(self) -> Ints:
        first = min(_TEST_RUNS + len(self._calibration.conditions), _MOST_TEST_RUNS)
        return np.array([first] + [1] * (len(self._levels) - 1))

    @property
    def _is_borne_out(self) -> bool:
        """Whether the last batch was a test of this posterior, which the emulator predicted."""
        return self._runs.last_was_a_test and all(self._verdicts())

    def _verdicts(self) -> Iterator[bool]:
        for runs, _ in self._assessment.emulator.terms:  # a run that failed tests nothing
            yield runs.batches[-1] == self._assessment.training.batches - 1
        for ladder, gain in self._runs.gains.items():
            for term in (each for each in ladder.terms if each.scale):
                if not term.is_tested:
                    yield False
                    continue
                predicted = term.last_batch[0]
                miss = np.abs(term.values[-len(predicted) :] - predicted).max()
                yield term.surprise <= _MOST_SURPRISE or miss * gain <= self._calibration.tolerance

    def _costs(self, levels: list[int]) -> Floats:
        return np.array([Plans.run_cost(self._setting, self._statistics, each) for each in levels])

    def _is_affordable(self, levels: list[int], more: Ints) -> bool:
        cost, statistics = self._costs(levels) @ more, self._statistics
        return bool(
            cost <= statistics.allowance * (1 + 1e-12) and more.sum() <= statistics.runs_left
        )

    def _batch(
        self, levels: list[int], more: Ints, reason: str, cells: int = 0, is_test: bool = False
    ) -> Decision:
        assert self._setting.emulation is not None
        more = nested(more)
        more[0] += max(self._setting.emulation.batch - more.sum() - cells, int(not more[0]))
        while not self._is_affordable(levels, more):
            spare = more - np.r_[more[1:], 0]
            spare[-1] -= 1
            if spare.max() > 0:
                more[np.argmax(spare)] -= 1
            elif is_test or len(levels) == 1:
                return self._planner.out_of_budget(self._assessment)
            else:
                levels, more = levels[:-1], more[:-1]
        on_first = np.eye(len(levels), dtype=int)[0]
        while cells and not self._is_affordable(levels, more + cells * on_first):
            cells -= 1
        if groups := self._runs.groups(levels, more, is_test, cells):
            cost = float(self._costs(levels) @ (more + cells * on_first))
            return Decision(self._statistics.counts | groups, reason=reason, cost_to_go=cost)
        # The inputs have so few values that each point of the posterior has been run.
        return CONVERGED if is_test else self._given_up("no new point is left to run")
