"""What a row and a pool of rows must meet, and the recorded costs that they are compared with."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import stats

from validation.rows import geometric_mean

# The cost of each seed's run, by row.
RECORDED_COSTS = Path(__file__).with_name("costs.json")

LEAST_COVERAGE = 0.94
MOST_RMSE = 1.05  # over the one asked for
MOST_COST = 1.3  # over the recorded one
MOST_COST_OF_ANY_SEED = 3.0  # over that of the row that it `costs_like`
# A method may say that it missed, as the unbiased one does after drawing an unlikely level.
MOST_UNCONVERGED = 0.01
RUNAWAY_COST = 10.0  # over the largest recorded one
OVERSHOOT = 0.3  # an RMSE this far inside the tolerance has been paid for needlessly
# The chance that a screen fails a row which just meets its target. There are hundreds of rows.
FALSE_ALARM = 1e-3
# With fewer seeds or runs than these, a cost or a pooled coverage is only screened.
SEEDS_FOR_COST, RUNS_FOR_COVERAGE = 16, 300
# The median row's standard deviation of log(cost), which a few seeds often understate.
USUAL_SPREAD = 0.36


def recorded_costs():
    return json.loads(RECORDED_COSTS.read_text())


def record_costs(results):
    costs = recorded_costs()
    for result in results:
        if result.row.has_tolerance and not (result.row.costs_like or result.row.recorded_as):
            costs[result.row.name] = [float(f"{cost:.3g}") for cost in result.of_each("cost")]
    lines = (f"{json.dumps(name)}: {json.dumps(costs[name])}" for name in sorted(costs))
    RECORDED_COSTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def cost_cap(row, recorded):
    return RUNAWAY_COST * max(recorded.get(row.costs_like or row.record, [np.inf]))


def cost_ratio(result, recorded):
    """The geometric mean of the costs over that recorded for the same seeds, or NaN if none is."""
    if like := result.row.costs_like:
        return result.cost / geometric_mean(recorded.get(like, [np.nan]))
    return result.cost / geometric_mean(recorded.get(result.row.record, [np.nan])[: result.runs])


def pooled_cost_ratio(results, recorded):
    """Of the rows that are compared with their own record."""
    ratios = [
        cost_ratio(each, recorded)
        for each in results
        if each.row.has_tolerance and not each.row.costs_like
    ]
    return geometric_mean(ratios or [np.nan])


def pooled_coverage(results):
    return np.average([each.coverage for each in results], weights=[each.runs for each in results])


def faults_of_row(result, recorded):
    faults = [
        f"{count} {status}"
        for status, count in Counter(result.unfinished).items()
        if status != "unconverged" or count > MOST_UNCONVERGED * result.runs
    ]
    if not result.row.is_known_limit:
        faults += _faults_of_accuracy(result)
    return faults + _faults_of_cost(result, recorded)


def faults_of_pool(results, recorded):
    """Of the rows of one study, or of all."""
    faults, runs = [], sum(result.runs for result in results)
    coverage = pooled_coverage(results)
    is_settled = runs >= RUNS_FOR_COVERAGE or _is_clearly_uncovered(coverage, runs)
    if coverage < LEAST_COVERAGE and is_settled:
        faults.append(f"pooled coverage {coverage:.1%}")
    ratio = pooled_cost_ratio(results, recorded)
    if ratio > MOST_COST and len(results) > 1 and runs >= SEEDS_FOR_COST:
        faults.append(f"pooled cost {ratio:.2f} times the recorded")
    return faults


def _is_clearly_uncovered(coverage, runs):
    return stats.binom.cdf(round(coverage * runs), runs, LEAST_COVERAGE) < FALSE_ALARM


def _faults_of_accuracy(result):
    faults, runs = [], result.runs
    # With normal errors, runs * (RMSE / true RMSE)^2 is chi-squared.
    most_rmse = MOST_RMSE * np.sqrt(stats.chi2.isf(FALSE_ALARM, runs) / runs)
    if result.row.has_tolerance and not result.rmse <= most_rmse:
        faults.append(f"RMSE {result.rmse:.2f} times the tolerance")
    if _is_clearly_uncovered(result.coverage, runs):
        faults.append(f"coverage {result.coverage:.0%}")
    if result.row.is_unbiased and runs > 1:
        misses = result.of_each("misses").ravel()
        if stats.ttest_1samp(misses, 0).pvalue < FALSE_ALARM:
            faults.append(f"a bias of {misses.mean():.2g}")
    return faults


def _faults_of_cost(result, recorded):
    if not result.row.has_tolerance:
        return []
    ratio, costs = cost_ratio(result, recorded), result.of_each("cost")
    if np.isnan(ratio):
        return ["no recorded cost"]
    if like := result.row.costs_like:
        worst = ratio * costs.max() / result.cost
        return [f"a run costs {worst:.1f} times '{like}'"] * bool(worst > MOST_COST_OF_ANY_SEED)
    # The standard error of the ratio's logarithm, if the two sets of runs were independent.
    spread = max(np.std(np.log(costs)), np.std(np.log(recorded[result.row.record])), USUAL_SPREAD)
    noise = spread * np.sqrt(2 / result.runs)
    allowed = MOST_COST * (1 if result.runs >= SEEDS_FOR_COST else np.exp(3 * noise))
    fault = f"cost {ratio:.2f} times the recorded, uncertain by up to {noise:.0%}"
    return [fault] * bool(ratio > allowed)
