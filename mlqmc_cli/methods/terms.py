"""An estimate that is a sum of independent terms: its error, and the next counts for its terms.

The methods beyond one ladder of levels share this. Each decides which terms there are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.frontier import Frontier, VarianceModel
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.bias import estimate_bias
from mlqmc_cli.statistics.goal import Goal, ratio, student_over_normal
from mlqmc_cli.statistics.guards import Guarded, guard
from mlqmc_cli.statistics.levels import LevelStatistics

# Early variances are poor, so a round multiplies the cost by at most this.
_MOST_GROWTH = 4.0
# A plan that would more than double the cost is first taken to this share, and then made anew.
_SHARE_BEFORE_LAST = 0.6
# Aiming a little below the tolerance saves a string of tiny last rounds.
_MARGIN = 1.03
# A budget counts as spent when what it still buys is below this share of the cost so far.
_LEAST_WORTH_SPENDING = 0.01
# Halving the noise of the last corrections must leave at most this share of the bias.
_SHARPENED_BIAS = 0.75
# What a new group's variance is assumed to fall as, with QMC points.
QMC_DECAY = 1.4


@dataclass(frozen=True)
class Term:
    have: float  # points per replication; 0 for a new term
    points: float  # the fewest that it may have
    variance: Floats  # by column, of its mean at `points`
    decay: float
    sample_cost: float

    @classmethod
    def of(cls, level: LevelStatistics, guarded: Guarded, column: int) -> "Term":
        decay = float(guarded.decay[column])
        return cls(level.points, level.points, guarded.error_variance, decay, level.cost)


def fewest_points(setting: Setting, samples: float = tuning.FEWEST_SAMPLES) -> int:
    return min(setting.allowed.up(samples / setting.replications), setting.allowed.most)


def of_values(group: Group, values: Floats, setting: Setting) -> LevelStatistics:
    """The statistics of numbers (sample, column) that belong to a group's first samples."""

    def chunks() -> Iterator[Chunk]:
        yield Chunk(SampleRange(group.fine_alone, 0, len(values)), values=(values,))

    points = len(values) // setting.replications
    return LevelStatistics.of_chunks(group, points, setting.replications, setting.iid, chunks)


def guarded_term(
    level: LevelStatistics,
    setting: Setting,
    jump: Floats | float = 0.0,
    missed: Floats | float = 0.0,
) -> Guarded:
    """With the default method's guards.

    `jump` is the square of a step that may yet be unseen. `missed` is variance that the samples
    are known to be too few to show.
    """
    term = level.term
    seen = level.count / term.kurtosis  # about the number of jumps among the samples
    rare = (term.kurtosis > tuning.KURTOSIS_OF_RARE_JUMPS) * np.exp((1 - seen) / 2)
    size = np.maximum(rare * term.squared_jump, jump)
    hidden = np.maximum(tuning.UNSEEN_JUMPS * size / level.count, missed)
    return guard(level, hidden, setting.steepest, setting.rates.lambda_)


def pooled(guarded: Sequence[Guarded], goal: Goal) -> tuple[list[Guarded], Floats]:
    """The terms as they count, and the standard errors in a bound.

    The degrees of freedom are Welch and Satterthwaite's. For a root-mean-square error, the
    variances are widened so that twice the error is a 95% interval.
    """
    variance = np.array([each.error_variance for each in guarded])
    shares = ratio(variance, variance.sum(axis=0))
    inverse = (shares**2 / np.array([each.degrees_of_freedom for each in guarded])).sum(axis=0)
    freedom = np.maximum(1 / np.maximum(inverse, 1e-6), 2)
    factor = student_over_normal(1.96, freedom) ** 2 if goal.confidence is None else 1.0
    widened = [replace(each, error_variance=each.error_variance * factor) for each in guarded]
    return widened, goal.quantile(freedom)


def bias_beyond(
    means: Floats, noise: Floats, setting: Setting, finest: int | None = None
) -> Floats:
    """An upper estimate of what further corrections add, from those so far (correction, column)."""
    positions = () if finest is None else setting.positions_for(finest, len(means))
    tail = estimate_bias(means, noise, alpha=setting.rates.alpha, positions=positions)
    if setting.goal.confidence is None:
        return np.asarray(tail.upper_rms[0])
    return np.asarray((tail.centre + tail.spread)[0])


def noise_makes_bias(means: Floats, noise: Floats, setting: Setting) -> bool:
    """Whether more samples of the last corrections would lower the bias, without a new level."""
    now, sharper = (bias_beyond(means, each, setting).max() for each in (noise, noise / 2))
    return bool(sharper < _SHARPENED_BIAS * now)


class Counting:
    """Chooses counts for terms, against the tolerance of all criteria or of some."""

    def __init__(self, assessment: Assessment, criteria: slice = slice(None)) -> None:
        self._setting, self._assessment, self._own = assessment.setting, assessment, criteria
        self._statistics, goal = assessment.statistics, assessment.goal
        size = assessment.criteria.size
        self.tolerance = assessment.error_scale[criteria]
        if goal.has_tolerance:
            given_up = assessment.indistinguishable_from_zero()
            no_limit = 1e3 * size(assessment.error)
            self.tolerance = np.where(given_up, no_limit, assessment.next_tolerance)[criteria]
        quantile = np.broadcast_to(assessment.quantile, assessment.estimate.shape)
        self._quantile = size(quantile)[criteria]

    def room(self, bias: Floats | None = None) -> Floats:
        """By criterion, the standard error that a bias by column leaves. 0 if it leaves none."""
        assessment, goal = self._assessment, self._setting.goal
        if not goal.has_tolerance:
            return self.tolerance
        left = np.nan_to_num(assessment.bias if bias is None else bias)
        size = assessment.criteria.size(left)[self._own]
        return goal.allowed_std_error(size, self.tolerance, self._quantile)

    def shares(self, variance: Floats, room: Floats) -> Floats:
        """Variances by column, as shares of what `room` allows each criterion."""
        return ratio(self._assessment.criteria.variance(variance)[..., self._own], room**2)

    def _frontier(self, terms: Sequence[Term], room: Floats) -> Frontier:
        parts = self.shares(np.array([term.variance for term in terms]), room)
        worst, total = parts.max(axis=1), parts.sum(axis=0).max()
        if total > 0:  # terms that different outputs drive would otherwise be counted in full
            worst = worst * (total / worst.sum())
        replications = self._setting.replications
        models = [
            VarianceModel(key, t.have, t.points, part, t.decay, t.sample_cost * replications)
            for key, (t, part) in enumerate(zip(terms, worst, strict=True))
        ]
        return Frontier(models, self._setting.allowed)

    def price(self, terms: Sequence[Term], points: Sequence[float]) -> float:
        new = (t.sample_cost * (count - t.have) for t, count in zip(terms, points, strict=True))
        return self._setting.replications * sum(new)

    def cost_to_finish(self, terms: Sequence[Term], room: Floats) -> float:
        """Infinite if there is no room, or too few points."""
        found = self._frontier(terms, room).cheapest(1.0) if (room > 0).all() else None
        return found.cost if found else np.inf

    def final_points(self, terms: Sequence[Term], room: Floats) -> list[float]:
        """Those that meet the tolerance, or else the best that the budget buys."""
        frontier, allowance = self._frontier(terms, room), self._statistics.allowance
        found = frontier.cheapest(1 / _MARGIN) if self._setting.goal.has_tolerance else None
        if found is None or found.cost > allowance:
            found = frontier.best_within(allowance, fill=True)
        return list(found.points.values())

    def next_points(self, terms: Sequence[Term], room: Floats) -> list[float] | None:
        """A stage on the way to `final_points`. None if the budget or the points are used up."""
        spent, allowance = self._statistics.spent, self._statistics.allowance
        points = self.final_points(terms, room)
        if (cost := self.price(terms, points)) > spent:
            stage = min(_SHARE_BEFORE_LAST * (spent + cost), _MOST_GROWTH * spent) - spent
            part = self._frontier(terms, room).best_within(stage).points.values()
            part_way = [min(each) for each in zip(part, points, strict=True)]
            if self.price(terms, part_way) > tuning.LEAST_ROUND * spent:
                points = part_way
            else:  # the best steps are too dear for a stage, but no term should leap
                most = (self._setting.allowed.up(_MOST_GROWTH * t.points) for t in terms)
                points = [min(each) for each in zip(most, points, strict=True)]
        elif cost == 0 and self._setting.goal.has_tolerance:
            points = self._smallest_step(terms, room)
        price = self.price(terms, points)
        is_futile = (
            allowance < _LEAST_WORTH_SPENDING * spent and not self._setting.goal.has_tolerance
        )
        return None if is_futile or not 0 < price <= allowance else points

    def _smallest_step(self, terms: Sequence[Term], room: Floats) -> list[float]:
        """For when the prediction says enough and the test does not, by a hair."""
        allowed, points = self._setting.allowed, [term.points for term in terms]
        parts = self.shares(np.array([term.variance for term in terms]), room).max(axis=1)
        best = int(np.argmax(parts / [term.points * term.sample_cost for term in terms]))
        points[best] = min(allowed.up(1.05 * points[best]), allowed.most)
        return points
