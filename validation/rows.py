"""A row is a study whose answer is known. It is run with several seeds and its errors measured."""

import re
import time
import zlib
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.sampling.loop import Listener
from mlqmc_cli.study.loading import load_study

Z_95 = 1.96
# Stops a runaway whose row has no recorded cost yet. The largest row takes about a million.
MOST_SOLVER_RUNS = 3e7


@dataclass(frozen=True)
class Outcome:
    """Of one run. Misses and half-widths have one number for each entry of the output."""

    misses: list[float]
    half_widths: list[float]  # of the run's own 95% intervals
    cost: float
    solver_runs: int
    status: str
    rounds: int = 0


class Runaway(Exception):
    pass


@dataclass(frozen=True)
class CostCap(Listener):
    """Ends a run before a round that would pass the cap. A budget would change the run's plan."""

    most_cost: float

    def round_finished(self, loop, step):
        coming = step.decision.counts or {}
        if loop.spent(coming) > self.most_cost or sum(loop.evaluations(coming)) > MOST_SOLVER_RUNS:
            raise Runaway(step, loop)


@dataclass(frozen=True)
class Row:
    name: str
    study: dict
    exact: float | list
    rmse: float  # the root-mean-square error asked for; for a bound at 95%, the bound over 1.96
    output: str | None = None  # by default, the first entry of the first output
    is_known_limit: bool = False  # the manual says that its tolerance may be missed
    is_unbiased: bool = False
    costs_like: str | None = None  # the row whose recorded cost is its target
    recorded_as: str | None = None  # the row whose recorded costs stand for its own

    @property
    def record(self):
        return self.recorded_as or self.name

    @property
    def has_tolerance(self):
        return "tolerance" in self.study

    def seeds(self, count):
        """Each row has seeds of its own, so that one unlucky seed cannot count twice."""
        first = 10_000 * zlib.crc32(self.name.encode())
        return range(first, first + count)

    def outcomes(self, seeds, most_cost):
        simulation = load_model(loaded := load_study(self.study))
        for seed in seeds:
            try:
                step, loop = run_in_memory(loaded, simulation, seed, CostCap(most_cost))
                status = step.decision.status
            except Runaway as runaway:
                (step, loop), status = runaway.args, "runaway"
            found, coming = step.assessment, step.decision.counts or {}
            own = step.statistics.layout.columns[self.output] if self.output else slice(1)
            is_bound = found.goal.confidence is not None
            yield Outcome(
                misses=(found.estimate[own] - np.ravel(self.exact)).tolist(),
                half_widths=(found.error[own] * (1 if is_bound else Z_95)).tolist(),
                cost=float(loop.spent(coming) if coming else step.statistics.spent),
                solver_runs=sum(loop.evaluations(coming)),
                status=status,
                rounds=len(loop.sampler.rounds),
            )


@dataclass(frozen=True)
class Result:
    row: Row
    outcomes: list[Outcome]
    cpu_seconds: float = 0.0

    def of_each(self, name):
        """A field of the outcomes, with the seeds on the first axis."""
        return np.array([getattr(outcome, name) for outcome in self.outcomes])

    @property
    def runs(self):
        return len(self.outcomes)

    @property
    def rmse(self):
        """The worst entry's root-mean-square error, over the one asked for."""
        return float(np.sqrt(np.mean(self.of_each("misses") ** 2, axis=0)).max() / self.row.rmse)

    @property
    def stated_error(self):
        """The median of the runs' own largest errors, over the one asked for."""
        return float(np.median(self.of_each("half_widths").max(axis=1)) / Z_95 / self.row.rmse)

    @property
    def coverage(self):
        """The share of the 95% intervals that hold the exact answer, rounding aside."""
        rounding = 1e-12 * np.abs(self.row.exact).max()
        excess = np.abs(self.of_each("misses")) - self.of_each("half_widths")
        return float(np.mean(excess <= rounding))

    @property
    def cost(self):
        return geometric_mean(self.of_each("cost"))

    @property
    def solver_runs(self):
        return geometric_mean(self.of_each("solver_runs"))

    @property
    def unfinished(self):
        """The statuses of the runs that did not end as asked."""
        good = "converged" if self.row.has_tolerance else "complete"
        return [outcome.status for outcome in self.outcomes if outcome.status != good]


def in_words(class_name):
    return re.sub("(?<=.)(?=[A-Z])", " ", class_name).lower()


def geometric_mean(values):
    """Steadier than a median where counts come in doublings."""
    return float(np.exp(np.mean(np.log(values))))


def measure(row, seeds, most_cost=np.inf):
    began = time.process_time()
    outcomes = list(row.outcomes(seeds, most_cost))
    return Result(row, outcomes, time.process_time() - began)
