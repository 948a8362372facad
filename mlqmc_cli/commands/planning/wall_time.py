"""How long a plan's samples take on given workers, and on which pool they fall."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.summary import Summary
from mlqmc_cli.core.wording import duration
from mlqmc_cli.execute.scheduling import pool_balance
from mlqmc_cli.execute.scheduling.dispatcher import COORDINATION_SECONDS
from mlqmc_cli.execute.scheduling.strategies import share_out
from mlqmc_cli.execute.topology import DEFAULT_POOL, Topology
from mlqmc_cli.methods.planner import Forecast


@dataclass(frozen=True)
class Speeds:
    topology: Topology
    seconds: Floats  # a sample's work, by level and pool
    # What the counts are optimal for. Fixed counts have an infinite lambda.
    weights: Floats
    lambda_: float


def add_schedule(summary: Summary, forecast: Forecast, replications: int, speeds: Speeds) -> None:
    """Adds a plan's times and each pool's share, and a warning if most workers would be idle."""
    topology, seconds = speeds.topology, speeds.seconds
    counts = forecast.counts
    samples = [int(replications * count) for count in counts.values()]
    optimal = replications * np.array(list(forecast.unrounded.values()))
    workers = [len(pool.workers) for pool in topology.pools]
    cores = [topology.cores(group.level) for group in counts]
    times = seconds / workers
    ideal, wall_time = pool_balance.balanced_split(optimal, times)
    fits = np.array(cores)[:, None] <= workers
    whole = pool_balance.whole_split(samples, np.where(fits, seconds, np.inf), workers, cores)
    if topology.full:
        predicted = _full_makespan(topology, dict(zip(counts, samples, strict=True)), seconds)
    else:
        predicted = pool_balance.whole_makespan(whole, seconds, workers, cores)
    work = float(np.sum(whole * np.where(whole > 0, seconds, 0)))
    # Even a short run sends each worker a first batch, and reads its last.
    predicted += COORDINATION_SECONDS * min(topology.size, sum(samples))
    efficiency = work / (topology.size * predicted)
    summary.update({"workers": topology.size, "wall_time": wall_time})
    summary.update({"predicted_seconds": predicted, "efficiency": efficiency})
    if len(topology.pools) > 1 or topology.pools[0].name != DEFAULT_POOL:
        split = pool_balance.rounded_split(np.where(optimal[:, None] > 0, ideal, whole), samples)
        price = pool_balance.prices(speeds.weights, times)
        alone = [
            pool_balance.time_alone(optimal, price, column, speeds.lambda_) for column in times.T
        ]
        summary["pools"] = [
            {
                "name": pool.name,
                "workers": workers[position],
                "samples": split[:, position],
                "optimal": ideal[:, position],
                "cost": seconds[:, position],
                "wall_time_alone": alone[position],
                "saving": 1 - wall_time / alone[position]
                if 0 < alone[position] < math.inf
                else None,
            }
            for position, pool in enumerate(topology.pools)
        ]
    if predicted > max(2 * wall_time, 60) and efficiency < 0.5 and not topology.full:
        summary["warnings"].append(
            f"Whole samples stretch the run from {duration(wall_time)} to {duration(predicted)}, "
            "with most workers idle. Use fewer workers, or resources.cores_per_sample."
        )


def _full_makespan(topology: Topology, samples: Mapping[Group, int], seconds: Floats) -> float:
    """The wall time under strategy = "full", which runs all levels at once."""
    left = dict(samples)
    cores = {group: topology.cores(group.level) for group in left}
    each = {group: float(row[0]) / cores[group] for group, row in zip(left, seconds, strict=True)}
    if given := topology.workers_per_level:
        ends = np.zeros(len(given))
        for group, count in left.items():
            position = topology.position(group.level, given)
            teams = (
                given[position] * topology.cores(topology.first_level + position) // cores[group]
            )
            ends[position] += math.ceil(count / teams) * each[group]
        return float(ends.max())
    total = 0.0
    while left:
        shares = share_out(
            topology.size, {group: left[group] * each[group] for group in left}, cores, left
        )
        total += max(
            math.ceil(left.pop(group) / count) * each[group] for group, count in shares.items()
        )
    return total
