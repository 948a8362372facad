"""What `converged` needs beyond a small estimated error, whichever planner asks for it."""

from dataclasses import replace

import numpy as np

from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.predictions import another_level
from mlqmc_cli.methods.growth import growing_corrections
from mlqmc_cli.methods.planner import CONVERGED, Decision, Planner, unconverged
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.consistency import Inconsistency
from mlqmc_cli.statistics.constant_outputs import RULE_OF_THREE, ConstantOutput, error_in_one_sample
from mlqmc_cli.statistics.levels import RunStatistics

# A constant of unknown scale gets between so many samples: alone, and beside other outputs.
_SEARCH_ALONE, _SEARCH_BESIDE_OTHERS = (1024, 2**16), (256, 1024)
# A flag is searched until its bound meets the tolerance, but not for ever: it may be a constant.
_MOST_FOR_FLAG = 2**22
# The consistency check is beyond chance with so many samples; and with fewer, above this value.
# At 64, a lattice of 8 points still failed it in one run of 70 on a sound model.
_SURE_OF_COUPLING, _SURE_IF_CLEARLY_BROKEN, _CLEARLY_BROKEN = 256, 16, 2.0


def confirmed(planner: Planner, assessment: Assessment) -> Decision:
    """`assessment` has the bounds on unseen events."""
    criteria = assessment.criteria
    if failure := assessment.inconsistency:
        return _test_coupling(planner, assessment.statistics, failure) or unconverged(failure.words)
    if np.isnan(criteria.size(assessment.bias)).any():
        level = assessment.statistics.levels[-1].level
        return unconverged(
            "One level cannot show the bias, so the tolerance cannot be confirmed. Add levels, or "
            f"set levels.finest = {level} to aim at that level's mean."
        )
    if finding := growing_corrections(assessment):
        return another_level(planner, assessment) or unconverged(finding)
    constants = [each for each in assessment.constants if each.name in criteria.names]
    for each in constants if planner.adapts else ():
        if more := _search(planner, assessment, each):
            return more
    for each in constants:
        if not assessment.within_tolerance[criteria.of_output(each.name)].all():
            return _never_seen(each, assessment)
    return CONVERGED


def _test_coupling(
    planner: Planner, statistics: RunStatistics, failure: Inconsistency
) -> Decision | None:
    """Twice the samples, where a few of a skewed output may have failed the check by chance."""
    if not planner.adapts:
        return None
    enough = _SURE_IF_CLEARLY_BROKEN if failure.over_limit > _CLEARLY_BROKEN else _SURE_OF_COUPLING
    few = (lv for lv in statistics.levels if lv.level in failure.levels and lv.count < enough)
    more = {level.group: planner.allowed.up(2 * level.points) for level in few}
    return planner.if_affordable(more, "testing the coupling", statistics)


def _search(planner: Planner, assessment: Assessment, output: ConstantOutput) -> Decision | None:
    """More samples where an event is cheapest to find, then of the term that bounds its chance."""
    statistics = assessment.statistics
    tolerance = assessment.tolerance[assessment.criteria.of_output(output.name)].min()
    fewest, most = _SEARCH_ALONE if output.alone else _SEARCH_BESIDE_OTHERS
    allowed, replications = planner.allowed, planner.setting.replications
    cheapest, bounding = planner.cheapest_group(statistics), output.level
    cost, have = planner.cost_of(cheapest, statistics), statistics.counts
    wanted = float(np.clip(RULE_OF_THREE / tolerance if tolerance > 0 else most, fewest, most))
    targets = {cheapest: wanted}
    if output.is_flag and tolerance > 0:
        # With a relative tolerance, the bound itself lowers the mean that it refers to.
        needed = 1.01 * error_in_one_sample(planner.goal) / tolerance
        others = sum(lv.samples * lv.cost for lv in statistics.levels if lv.group != cheapest)
        is_asked_for = output.alone or planner.goal.names(output.name)
        limit = _MOST_FOR_FLAG if is_asked_for else max(most, others / cost)
        if have.get(cheapest, 0) * replications < min(needed, limit):
            targets[cheapest] = max(wanted, min(needed, limit))
        elif bounding.count < needed <= limit:
            targets[bounding.group] = needed * bounding.samples / bounding.count
    for group, samples in targets.items():
        reach = tuning.MOST_GROWTH * have.get(group, np.inf)
        points = min(allowed.up(min(samples / replications, reach)), allowed.most)
        if more := planner.if_affordable({group: points}, "looking for rare events", statistics):
            return more
    return None


def _never_seen(output: ConstantOutput, assessment: Assessment) -> Decision:
    count, value = output.level.count, assessment.estimate[output.columns][0]
    where = f" of level {output.level.level}" * assessment.statistics.is_ladder
    chance = min(RULE_OF_THREE / count, 1)
    relative = not assessment.tolerance[assessment.criteria.of_output(output.name)].all()
    remedy = "Add tolerance.absolute" if relative else "Loosen the tolerance or allow more samples"
    return unconverged(
        f"{output.name} was {value:g} in all {count:,} samples{where}. That "
        f"shows only that the chance of another value is below {number(chance, 2)}, at "
        f"95% confidence. {remedy}; or, if it is a constant, leave it out with tolerance.outputs."
    )


def with_verdict(planner: Planner, assessment: Assessment) -> Decision:
    """The planner's decision, once what it takes for converged has been examined."""
    unbounded = replace(assessment, constants=()) if assessment.constants else assessment
    decision = planner.decide(unbounded)
    return confirmed(planner, assessment) if decision is CONVERGED else decision
