"""How much of the study's [budget] is left."""

import math
import time

from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.store.record import Record
from mlqmc_cli.study.schema import BudgetTable

# Workers are never all busy all the time.
_EFFICIENCY = 0.9
# A run without a tolerance spends at least this share of its budget: counts may have to double.
LEAST_SHARE_SPENT = 0.5


class OutOfTime(Exception):
    """The budget in seconds is spent."""


class Budget:
    def __init__(
        self, limits: BudgetTable, dispatcher: Dispatcher, earlier_seconds: float, record: Record
    ) -> None:
        self.limits, self._dispatcher, self._earlier_seconds = limits, dispatcher, earlier_seconds
        self._started: float | None = None
        self._record = record

    @property
    def runs(self) -> float:
        """The most solver runs for samples. Every further pool repeats a new level's first run."""
        if self.limits.runs is None:
            return math.inf
        further_pools = len(self._dispatcher.topology.pools) - 1
        return self.limits.runs - self._record.repeated_runs - further_pools

    @property
    def seconds(self) -> float:
        """Spent so far. The clock starts with the first sample, after loading and compiling."""
        return self._earlier_seconds + (time.monotonic() - self._started if self._started else 0.0)

    def check(self) -> None:
        if self._started is None and self._dispatcher.replies:
            self._started = time.monotonic()
        if self.seconds > (self.limits.seconds or math.inf):
            raise OutOfTime

    def allowance(self, spent: float, seconds_per_cost: float) -> float:
        """What may still be spent, in units of cost, under both limits."""
        allowance = self.limits.cost - spent if self.limits.cost else math.inf
        if self.limits.seconds:
            left = (self.limits.seconds - self.seconds) * self._dispatcher.executor.capacity
            allowance = min(allowance, _EFFICIENCY * left / max(seconds_per_cost, 1e-300))
        return max(allowance, 0.0)
