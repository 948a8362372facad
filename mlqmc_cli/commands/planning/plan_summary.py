"""The summary of a plan, in the form of a run's."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from mlqmc_cli.commands.planning.wall_time import Speeds, schedule
from mlqmc_cli.commands.setting_up.setup import Setup
from mlqmc_cli.commands.summarising import summary as summaries
from mlqmc_cli.core.groups import Group
from mlqmc_cli.methods.planner import Forecast
from mlqmc_cli.store.record import Json


def plan_summary(
    setup: Setup,
    seed: int | None,
    forecast: Forecast,
    costs: Mapping[Group, float],
    speeds: Speeds | None,
) -> Json:
    replications = setup.setting.replications
    reason = "Predicted from the warm-up, which a run reuses. A run refines it as it goes."
    summary = summaries.blank_summary(setup, seed, "planned", reason)
    levels = [
        summaries.level_entry(group, count, setup.setting, costs[group])
        | {"optimal": forecast.unrounded[group]}
        for group, count in forecast.counts.items()
    ]
    runs: Counter[int] = Counter()
    for group, count in forecast.counts.items():
        for level in group.levels:
            runs[level] += int(replications * count)
    summary = summaries.with_levels(summary, levels) | {
        "total_cost": sum(level["samples"] * level["cost"] for level in levels),
        "evaluations": [runs[level] for level in range(max(runs) + 1)],
        "warnings": summary["warnings"] + ([forecast.note] if forecast.note else []),
        "split": summaries.split_in_words(setup.setting.goal, forecast.theta),
        **dict.fromkeys(("wall_time", "predicted_seconds", "efficiency")),
    }
    if speeds:
        if not setup.planner.adapts:
            speeds = replace(speeds, lambda_=math.inf)
        entries, warnings = schedule(forecast, replications, speeds)
        summary |= {**entries, "warnings": summary["warnings"] + warnings}
    return summary
