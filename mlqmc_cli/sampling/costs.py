"""What a sample costs: as declared, as measured, or as the pools that share the work make it."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.execute.scheduling import pool_balance
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.execute.topology import WorkerPool
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.setting import ASSUMED_GROWTH, Setting
from mlqmc_cli.statistics.levels import RunStatistics

_UNTIMED = 1e-9  # seconds, so that no cost is zero


def distinct_samples(spans: Iterable[SampleRange]) -> Iterator[tuple[Group, int]]:
    """Each group's number of samples, less those that a larger group at the same points holds."""
    sizes: dict[tuple[Group, int], int] = {}
    for span in spans:
        sizes[span.group, span.start] = max(sizes.get((span.group, span.start), 0), span.size)
    for (group, start), size in sorted(sizes.items()):
        larger = (
            n for (g, s), n in sizes.items() if s == start and g != group and g.contains(group)
        )
        yield group, max(size - max(larger, default=0), 0)


def runs_by_level(samples: Iterable[tuple[Group, int]]) -> list[int]:
    """The solver runs that so many samples of each group take, for each level from 0 on."""
    runs: Counter[int] = Counter()
    for group, count in samples:
        for level in group.levels:
            runs[level] += count
    return [runs[level] for level in range(max(runs, default=-1) + 1)]


class Costs:
    """The cost of a sample: the declared one, or else its measured time.

    With several pools it is in seconds of an average worker, so that the total cost over the number
    of workers is the wall time.
    """

    def __init__(
        self, setting: Setting, dispatcher: Dispatcher, pools: Sequence[WorkerPool]
    ) -> None:
        self._setting, self._throughputs = setting, dispatcher.throughputs
        self._pools = pools if len(pools) > 1 else dispatcher.topology.pools[:1]
        self._workers = np.array([len(pool.workers) for pool in self._pools])
        self.has_pools = len(self._pools) > 1
        # The pools' shares of a price, and the rate that they are optimal for.
        self.weights: Floats = self._workers / self._workers.sum()
        self.lambda_ = setting.working_lambda(None)

    def of(self, group: Group) -> float:
        if self._setting.cost:
            return self._setting.cost(group)
        timed = self._shared_price(group, declared=True) or self.measured(group)
        return timed or (self._guessed(group.level) if group.is_reused else _UNTIMED)

    def _guessed(self, level: int) -> float:
        """The seconds of a run on a level that has only reused ones, from the nearest timed."""
        timed = {lv: t for lv in self._setting.ladder if (t := self.measured(Group.of(lv)))}
        nearest = min(timed, key=lambda each: abs(each - level), default=self._setting.coarsest)
        steps = (level - nearest) / self._setting.step
        return float(timed.get(nearest, 1.0) * ASSUMED_GROWTH**steps)

    def measured(self, group: Group) -> float | None:
        """The seconds that one sample takes, summed over the workers that share it."""
        shared = self._shared_price(group, declared=False)
        own = shared or self._throughputs.seconds(self._pools[0].number, group)
        return own or self._throughputs.seconds_on_any_pool(group)

    def seconds_by_pool(self, group: Group, declared: bool) -> Floats:
        """One sample's seconds on each pool; infinite where the pool is barred or untimed.

        With `declared`, a pool's own figure in the study comes before its measured time.
        """

        def seconds(pool: WorkerPool) -> float | None:
            given = pool.declared_seconds(group, self._setting.coarsest)
            measured = self._throughputs.seconds(pool.number, group)
            return (given or measured) if declared else (measured or given)

        return np.array([(p.allows(group.level) and seconds(p)) or math.inf for p in self._pools])

    def _shared_price(self, group: Group, declared: bool) -> float | None:
        if not self.has_pools:
            return None
        times = self.seconds_by_pool(group, declared) / self._workers
        price = float(pool_balance.prices(self.weights, times) * self._workers.sum())
        return price if math.isfinite(price) else None

    def rebalance(self, assessment: Assessment) -> None:
        """Sets the pools' weights for the variances that `assessment` shows."""
        levels = assessment.statistics.levels
        seconds = np.array([self.seconds_by_pool(level.group, declared=True) for level in levels])
        if np.isfinite(seconds.min(axis=1)).all():
            self.lambda_ = self._setting.working_lambda(assessment.rates.lambda_)
            variance = np.nan_to_num(assessment.level_variance[:, assessment.worst_column])
            variance = variance * np.array([level.points for level in levels]) ** (2 * self.lambda_)
            self.weights = pool_balance.pool_weights(
                variance, seconds / self._workers, self.lambda_
            )

    def total(self, spans: Iterable[SampleRange]) -> float:
        return sum((count * self.of(group) for group, count in distinct_samples(spans)), 0.0)

    def seconds_per_cost(self, statistics: RunStatistics) -> float:
        """Measured seconds per unit of cost, over all samples so far."""
        counts = statistics.counts
        if not statistics.is_emulated:
            counts = {level.group: level.points for level in statistics.levels}
        seconds = sum(count * (self.measured(group) or 0) for group, count in counts.items())
        return seconds / sum(count * self.of(group) for group, count in counts.items())
