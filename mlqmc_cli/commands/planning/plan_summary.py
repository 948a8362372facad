"""The summary of a plan, in the form of a run's."""

import math
from collections.abc import Mapping
from dataclasses import replace

from mlqmc_cli.commands.planning.wall_time import Speeds, add_schedule
from mlqmc_cli.commands.setting_up.setup import Setup
from mlqmc_cli.commands.summarising import summary as summaries
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.summary import Summary
from mlqmc_cli.methods.planner import Forecast
from mlqmc_cli.sampling.costs import runs_by_level


def plan_summary(
    setup: Setup,
    seed: int | None,
    forecast: Forecast,
    costs: Mapping[Group, float],
    speeds: Speeds | None,
) -> Summary:
    replications = setup.setting.replications
    reason = "Predicted from the warm-up, which a run reuses. A run refines it as it goes."
    summary = summaries.blank_summary(setup, seed, "planned", reason)
    levels = []
    for group, count in forecast.counts.items():
        levels.append(entry := summaries.level_entry(group, count, setup.setting, costs[group]))
        entry["optimal"] = forecast.unrounded[group]
        if setup.setting.emulation and all(len(each) == 1 for each in forecast.counts):
            runs = round(count * replications)  # single ones, which fill no whole points
            entry.update({"points": runs, "replications": 1, "samples": runs, "optimal": runs})
        summary["total_cost"] += entry["samples"] * costs[group]
    summaries.add_levels(summary, levels)
    summary["evaluations"] = runs_by_level(
        (g, int(replications * n)) for g, n in forecast.counts.items()
    )
    summary["warnings"] += [forecast.note] if forecast.note else []
    summary["split"] = summaries.split_in_words(setup.setting.goal, forecast.theta)
    summary.update({"wall_time": None, "predicted_seconds": None, "efficiency": None})
    summary.update({"cost_range": None, "seconds_range": None})
    if speeds:
        if not setup.planner.adapts:
            speeds = replace(speeds, lambda_=math.inf)
        add_schedule(summary, forecast, replications, speeds)
    return summary
