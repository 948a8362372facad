"""What the automatic method does when no allowed level or count is predicted to be enough."""

import numpy as np

from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.allocation import Allocator, Option
from mlqmc_cli.methods.auto.predictions import Predictions
from mlqmc_cli.methods.growth import stay_flat
from mlqmc_cli.methods.planner import Decision, unconverged
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.goal import ratio


def at_dead_end(predictions: Predictions, flat: Decision | None = None) -> Decision:
    """`flat` is the verdict of `corrections_do_not_decay`."""
    planner, assessment = predictions.planner, predictions.assessment
    statistics, bias, tolerance = assessment.statistics, assessment.biases(), assessment.aim
    room = predictions.allocator.room_beside(bias[-1])
    stuck = ((room <= 0) & (bias[-1] > 0)) | np.isnan(assessment.criteria.size(assessment.bias))
    if flat and (more := _measure_decay(predictions)):
        return more
    stuck[assessment.worst] |= flat is not None
    if not stuck.any():  # the points seem too few, but the error may yet fall faster
        if max(statistics.points.values()) >= min(tuning.SURE_OF_DECAY, planner.allowed.most):
            return planner.out_of_points(assessment)
        ahead = min(tuning.MOST_GROWTH * statistics.spent, statistics.allowance)
        plan = predictions.most_accurate(assessment.biases(1.0), ahead)
        return predictions.round_of(plan, "approaching")

    criterion = int(np.argmax(np.where(stuck, ratio(bias[-1], tolerance), -1)))
    if not flat and planner.setting.finer_than(statistics.levels[-1].level):
        return predictions.beyond_any_plan() or predictions.spend_budget()
    if not flat and (more := _measure_bias(predictions, criterion)):
        return more
    # The sampling error is still brought down, as far as it matters beside the bias.
    useful = np.maximum(tuning.USEFUL_ERROR[0] * tolerance, tuning.USEFUL_ERROR[1] * bias[0])
    relaxed = Allocator(assessment, tolerance=np.where(stuck, useful, tolerance))
    useful_plan = relaxed.cheapest([Option(predictions.present, np.where(stuck, 0, bias[0]))])
    if useful_plan and useful_plan.cost > statistics.allowance:
        return predictions.spend_budget()
    if useful_plan and useful_plan.cost > 0:
        return predictions.round_of(useful_plan, "finishing")
    return flat or planner.out_of_levels(assessment, criterion)


def _measure_bias(predictions: Predictions, criterion: int) -> Decision | None:
    """Samples for the finest levels, while the bias may only look large for their noise."""
    assessment, allowed = predictions.assessment, predictions.planner.allowed
    finest, tolerance = predictions.statistics.levels[1:][-3:], assessment.aim[criterion]
    if assessment.noise is None or not finest or assessment.biases(1.0)[0, criterion] > tolerance:
        return None
    noise = assessment.criteria.size(assessment.noise[-len(finest) :])[:, criterion]
    more = {
        level.group: allowed.up(4 * level.points)
        for level, own in zip(finest, noise, strict=True)
        if own > tolerance / 10 and 4 * level.points <= allowed.most
    }
    return predictions.planner.if_affordable(more, "measuring the bias", predictions.statistics)


def _measure_decay(predictions: Predictions) -> Decision | None:
    """Samples for the finest levels, while the corrections may only look flat for their noise.

    One column decides even for a field, since a norm has no simple standard error.
    """
    planner, finest = predictions.planner, predictions.statistics.levels[-3:]
    column = predictions.assessment.worst_column
    means = np.array([level.correction.mean[column] for level in finest])
    variances = np.array([level.correction.variance[column] for level in finest])
    sizes = np.sqrt(means**2 + variances)
    std_errors = np.sqrt(variances / [level.samples for level in finest])
    margins = tuning.DEVIATIONS_TO_CALL_FLAT * std_errors
    flat_ratio = 2 ** (-2 * tuning.FLAT_RATE / planner.setting.pooled)
    if sizes[-1] - margins[-1] >= flat_ratio * (sizes[0] + margins[0]):
        return None
    points = planner.allowed.up(tuning.SAMPLES_TO_CALL_FLAT / finest[0].replications)
    more = {
        level.group: points for level in finest if level.points < points <= planner.allowed.most
    }
    return predictions.planner.if_affordable(more, "measuring the decay", predictions.statistics)


def corrections_do_not_decay(predictions: Predictions) -> Decision | None:
    """Judged on the worst output, by the corrections' means where their noise allows."""
    corrections, assessment = predictions.statistics.corrections, predictions.assessment
    at_last_level = not predictions.planner.setting.finer_than(
        predictions.statistics.levels[-1].level
    )
    pooled = predictions.planner.setting.pooled
    fewest = 3 if at_last_level else tuning.FLAT_CORRECTIONS * pooled
    if assessment.noise is None or len(corrections) < fewest:
        return None
    criteria, worst = assessment.criteria, assessment.worst
    last = corrections[-tuning.FLAT_CORRECTIONS :]
    quantities = [level.correction for level in last]
    sizes = criteria.size(np.array([level.term.mean for level in last]))[:, worst]
    if not (
        sizes
        > tuning.CLEAR_OF_NOISE
        * criteria.size(assessment.noise[-tuning.FLAT_CORRECTIONS :])[:, worst]
    ).all():
        spiky = (
            max(each.kurtosis[assessment.worst_column] for each in quantities)
            > tuning.KURTOSIS_WITHOUT_TREND
        )
        if spiky or assessment.biases(1.0)[0, worst] == 0:
            return None
        sizes = criteria.size(np.sqrt([each.mean**2 + each.variance for each in quantities]))[
            :, worst
        ]
    if not stay_flat(sizes, pooled, has_finer_levels=not at_last_level):
        return None
    if assessment.biases()[0, worst] < assessment.aim[worst]:
        return None
    return unconverged(
        f"The corrections of {criteria.label(worst)} do not decay (the last are "
        f"{', '.join(number(size) for size in sizes[-4:])}), so the bias cannot be bounded. "
        "Check the model's convergence with `mlqmc check`; if it sets in later, raise "
        "levels.coarsest; or set levels.finest to aim at one level's mean."
    )
