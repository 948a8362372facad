"""The trials that every default method takes: of listed values, and of points that failed."""

import numpy as np

from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.designs import Design, Trial
from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import Decision, Planner, unconverged
from mlqmc_cli.statistics.levels import LevelStatistics
from mlqmc_cli.statistics.skipped import failures_in_a_region
from mlqmc_cli.statistics.trials import listed_design

# A finer resolution is tried at so many of the points where a cheaper one failed.
_FAILED_POINTS_TRIED = 4
# Skipped samples do harm once they move a mean by this share of its tolerance.
_HARMFUL_SHIFT = 0.3


def trial_first(planner: Planner, assessment: Assessment, decision: Decision) -> Decision | None:
    """A trial that must come before `decision`, or what follows from one. None if there is none."""
    may_try = planner.takes_trials and planner.allowed.extensible
    if not may_try or decision.status not in ("running", "converged"):
        return None
    return _failed_points(planner, assessment) or _listed_values(planner, assessment, decision)


def trial_of(members: Group, design: Design, planner: Planner) -> Counts:
    return {members.designed(design): points_in(design.size, planner.setting.replications)}


def _listed_values(planner: Planner, assessment: Assessment, decision: Decision) -> Decision | None:
    """One sample at each listed value that the first terms lack, and would likely go on lacking."""
    statistics, trials = assessment.statistics, Counts()
    # A run to a tolerance can wait and see, but the last round of a budget leaves none for a trial.
    expected = 1 if planner.goal.has_tolerance else np.inf
    for level in assessment.first_terms if planner.setting.listed_values else ():
        coming = ((decision.counts or {}).get(level.group, 0) - level.points) * level.replications
        values = [
            value for value in planner.setting.listed_values if value.chance * coming < expected
        ]
        if design := listed_design(level, values, statistics):
            trials |= trial_of(level.group, design, planner)
    if not trials:
        return None
    more = planner.if_affordable(trials, "trying the listed values that no sample had", statistics)
    if more or decision.counts:
        return more
    return unconverged(
        "Some values that the inputs list are in none of the samples, and the budget does not "
        "allow trying them. Raise [budget], and run again: every sample is reused."
    )


def _failed_points(planner: Planner, assessment: Assessment) -> Decision | None:
    """For a region of the inputs where a cheap resolution fails and a finer one may not.

    Skipping those samples would leave the region out of the mean, though the answer includes it.
    """
    statistics, setting = assessment.statistics, planner.setting
    failing = max(statistics.levels, key=lambda level: level.samples - level.count)
    can_try = setting.keeps_samples and (setting.any_inputs or not statistics.is_ladder)
    if failing.count == failing.samples or not can_try:
        return None
    stream = failing.group.design.stream if failing.group.design else failing.group.stream

    def is_own(group: Group) -> bool:
        design = group.design
        return bool(design and (design.serves, design.stream) == (Trial.FAILED_POINTS, stream))

    for trial in statistics.trials:
        if is_own(trial.group) and _does_harm(failing, trial, assessment):
            return planner.avoid_failures(failing.group, trial.group.resolution, statistics)
    finer = planner.beyond_failures(statistics)
    if any(map(is_own, statistics.trial_counts)) or tuple(failing.group) == (finer,):
        return None
    if not (numbers := failures_in_a_region(failing)[:_FAILED_POINTS_TRIED].tolist()):
        return None
    design = Design(stream, Trial.FAILED_POINTS, numbers=tuple(numbers))
    reason = "trying a finer model where samples failed"
    return planner.if_affordable(trial_of(Group.of(finer), design, planner), reason, statistics)


def _does_harm(failing: LevelStatistics, trial: LevelStatistics, assessment: Assessment) -> bool:
    """Whether the points that only the finer resolution solves are enough to move some mean."""
    share = (1 - failing.count / failing.samples) * trial.count / trial.samples
    solved, criteria = trial.fine, assessment.criteria
    own = slice(len(solved.mean))  # the model's outputs, before any derived ones
    distance = np.hypot(
        solved.mean - assessment.estimate[own], np.sqrt(np.nan_to_num(solved.variance))
    )
    limit = assessment.error.copy()
    if assessment.goal.has_tolerance:
        limit[criteria.columns] = criteria.by_column(assessment.error_scale)
    return bool((share * distance > _HARMFUL_SHIFT * limit[own]).any())
