"""How long a plan's samples take on a given crew, and on which pool they fall."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.estimate import pools
from mlqmc_cli.estimate.planners.base import Forecast
from mlqmc_cli.execute.crew import DEFAULT_POOL, Crew
from mlqmc_cli.execute.dispatcher import COORDINATION_SECONDS
from mlqmc_cli.execute.strategies import share_out
from mlqmc_cli.store.record import Json
from mlqmc_cli.wording import duration


@dataclass(frozen=True)
class Speeds:
    crew: Crew
    seconds: Floats  # a sample's work, by level and pool
    # What the counts are optimal for. Fixed counts have an infinite lambda.
    weights: Floats
    lambda_: float


def schedule(forecast: Forecast, replications: int, speeds: Speeds) -> tuple[Json, list[str]]:
    """A plan's entries on time and pools, and its warnings."""
    crew, seconds = speeds.crew, speeds.seconds
    samples = [replications * count for count in forecast.points.values()]
    optimal = replications * np.array([forecast.optimal[level] for level in forecast.points])
    workers = [len(team.workers) for team in crew.teams]
    cores = [crew.cores(level) for level in forecast.points]
    times = seconds / workers
    ideal, wall_time = pools.balanced_split(optimal, times)
    fits = np.array(cores)[:, None] <= workers
    whole = pools.whole_split(samples, np.where(fits, seconds, np.inf), workers, cores)
    if crew.full:
        predicted = _full_makespan(crew, dict(zip(forecast.points, samples, strict=True)), seconds)
    else:
        predicted = pools.whole_makespan(whole, seconds, workers, cores)
    work = float(np.sum(whole * np.where(whole > 0, seconds, 0)))
    # Even a short run sends each worker a first batch, and reads its last.
    predicted += COORDINATION_SECONDS * min(crew.size, sum(samples))
    entries: Json = {
        "workers": crew.size,
        "wall_time": wall_time,
        "predicted_seconds": predicted,
        "efficiency": work / (crew.size * predicted),
    }
    if len(crew.teams) > 1 or crew.teams[0].name != DEFAULT_POOL:
        split = pools.rounded_split(np.where(optimal[:, None] > 0, ideal, whole), samples)
        price = pools.prices(speeds.weights, times)
        alone = [pools.time_alone(optimal, price, column, speeds.lambda_) for column in times.T]
        entries["pools"] = [
            {
                "name": team.name,
                "workers": workers[pool],
                "samples": split[:, pool],
                "optimal": ideal[:, pool],
                "cost": seconds[:, pool],
                "wall_time_alone": alone[pool],
                "saving": 1 - wall_time / alone[pool] if 0 < alone[pool] < math.inf else None,
            }
            for pool, team in enumerate(crew.teams)
        ]
    warnings = []
    if predicted > max(2 * wall_time, 60) and entries["efficiency"] < 0.5 and not crew.full:
        warnings.append(
            f"Whole samples stretch the run from {duration(wall_time)} to {duration(predicted)}, "
            "with most workers idle. Use fewer workers, or resources.cores_per_sample."
        )
    return entries, warnings


def _full_makespan(crew: Crew, samples: Mapping[int, int], seconds: Floats) -> float:
    left = {(level, True): count for level, count in samples.items()}
    cores = {key: crew.cores(key[0]) for key in left}
    each = {key: float(row[0]) / cores[key] for key, row in zip(left, seconds, strict=True)}
    if given := crew.workers_per_level:
        ends = np.zeros(len(given))
        for key, count in left.items():
            seat = crew.position(key[0], given)
            groups = given[seat] * crew.cores(crew.first_level + seat) // cores[key]
            ends[seat] += math.ceil(count / groups) * each[key]
        return float(ends.max())
    total = 0.0
    while left:
        shares = share_out(crew.size, {key: left[key] * each[key] for key in left}, cores, left)
        total += max(math.ceil(left.pop(key) / count) * each[key] for key, count in shares.items())
    return total
