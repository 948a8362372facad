"""What the automatic method does when no allowed level or count is predicted to be enough."""

from dataclasses import replace

import numpy as np

from mlqmc_cli.estimate.goal import ratio
from mlqmc_cli.estimate.planners.base import Decision, unconverged
from mlqmc_cli.estimate.planners.prospects import Prospects, warmup_points
from mlqmc_cli.estimate.planners.stages import take
from mlqmc_cli.estimate.rates import decay
from mlqmc_cli.wording import number

# Corrections may stay flat this long before a model resolves its features.
_FLAT_CORRECTIONS = 6
# Above this kurtosis, a few samples' variance is too noisy to show a trend.
_SPIKY = 20
# With this many points, the rate at which the error falls is no longer in doubt.
_SURE_OF_DECAY = 2**20


def at_dead_end(prospects: Prospects) -> Decision:
    planner, evidence, assessment = prospects.planner, prospects.evidence, prospects.assessment
    size, bias = assessment.criteria.size, assessment.biases()
    room = planner.goal.allowed_std_error(bias[-1], prospects.tolerance, prospects.quantile)
    stuck = ((room <= 0) & (bias[-1] > 0)) | np.isnan(size(assessment.bias))
    flat = corrections_do_not_decay(prospects)
    stuck[assessment.worst] |= flat is not None
    if not stuck.any():
        if max(evidence.points.values()) >= min(_SURE_OF_DECAY, planner.counts.most):
            return planner.out_of_points(assessment)
        further = prospects.most_accurate(assessment.biases(1.0), 7 * evidence.spent)
        return take(further.purchase.points, prospects, "approaching")

    criterion = int(np.argmax(np.where(stuck, ratio(bias[-1], prospects.tolerance), -1)))
    finest = evidence.levels[-1].level
    if finest < planner.setting.last and not flat:
        cost = planner.sample_cost(finest + 1, evidence) / evidence.levels[0].cost
        points = {**evidence.points, finest + 1: warmup_points(planner, cost)}
        return take(points, prospects, "the bias needs more levels")
    if not flat and (more := _measure_bias(prospects, criterion)):
        return more
    # The sampling error is still brought down, as far as it matters beside the bias.
    useful = np.maximum(0.7 * prospects.tolerance, bias[0] / 16)
    relaxed = replace(prospects, tolerance=np.where(stuck, useful, prospects.tolerance))
    option = relaxed.cheapest(np.where(stuck, 0, bias[0])[None])
    if option and option.purchase.cost > 0:
        return take(option.purchase.points, prospects, "finishing", option.purchase.cost)
    return flat or planner.out_of_levels(assessment, criterion)


def _measure_bias(prospects: Prospects, criterion: int) -> Decision | None:
    """Samples for the finest levels, while the bias may only look large for their noise."""
    assessment, counts = prospects.assessment, prospects.planner.counts
    finest, tolerance = prospects.levels[1:][-3:], prospects.tolerance[criterion]
    if assessment.noise is None or not finest or assessment.biases(1.0)[0, criterion] > tolerance:
        return None
    noise = assessment.criteria.size(assessment.noise[-len(finest) :])[:, criterion]
    more = {
        level.level: counts.up(4 * level.points)
        for level, own in zip(finest, noise, strict=True)
        if own > tolerance / 10 and 4 * level.points <= counts.most
    }
    if not more:
        return None
    return take({**prospects.evidence.points, **more}, prospects, "measuring the bias")


def corrections_do_not_decay(prospects: Prospects) -> Decision | None:
    """Judged on the worst output, by the corrections' means where their noise allows."""
    corrections, assessment = prospects.evidence.corrections, prospects.assessment
    at_last_level = prospects.levels[-1].level == prospects.planner.setting.last
    if assessment.noise is None or len(corrections) < (3 if at_last_level else _FLAT_CORRECTIONS):
        return None
    criteria, worst = assessment.criteria, assessment.worst
    series = [level.correction for level in corrections[-_FLAT_CORRECTIONS:]]
    sizes = criteria.size(np.array([each.mean for each in series]))[:, worst]
    if not (sizes > 6 * criteria.size(assessment.noise[-_FLAT_CORRECTIONS:])[:, worst]).all():
        spiky = max(each.kurtosis[assessment.worst_column] for each in series) > _SPIKY
        if spiky or assessment.biases(1.0)[0, worst] == 0:
            return None
        sizes = criteria.size(np.sqrt([each.mean**2 + each.variance for each in series]))[:, worst]
    # Both over the window and at its end: a bias that changes sign has a hump in between.
    rates = [decay(range(len(part)), part) for part in (sizes, sizes[-3:])]
    if any(rate is None or rate > 0.1 for rate in rates):
        return None
    if assessment.biases()[0, worst] < prospects.tolerance[worst]:
        return None
    return unconverged(
        f"The corrections of {criteria.label(worst)} do not decay (the last are "
        f"{', '.join(number(size) for size in sizes[-4:])}), so the bias cannot be bounded. "
        "Check the model's convergence with `mlqmc check`; if it sets in later, raise "
        "levels.coarsest; or set levels.finest to aim at one level's mean."
    )
