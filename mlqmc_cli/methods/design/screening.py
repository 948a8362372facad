"""Quick estimates of the objective and the constraints at many designs, for a search.

Each statistic is taken on a few points, which are turned towards the direction in which the
output rises and are the same for every design. So it is a smooth function of the design. Its error
is the emulator's doubt at the points that bear most on it.

A probability P(y > t) is found from the quantile Q at a nearby probability p, as the normal score
Phi^-1(p) + (Q - t) / |grad y|. Unlike P, that still says how far off a very unsafe design is.
"""

import numpy as np
from scipy.special import ndtri

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.design.problem import Problem, Response
from mlqmc_cli.statistics.emulator.emulator import Draws, Emulator
from mlqmc_cli.statistics.emulator.space import Cloud, normal_scores
from mlqmc_cli.statistics.functionals import Functional, Moment, Probability, Quantile, TailMean

# A statistic is taken on so many points, and the doubt about a moment at so many of them.
_POINTS, _NODES = 64, 4
# Of a tail's points, this share stay spread around the centre, where they meet its other regions.
_AROUND_CENTRE, _WIDTH_AROUND_CENTRE = 0.25, 1.6
# The likeliest hyperparameters alone understate the doubt by about this factor.
_UNDERSTATED = 1.5
# Half the step of a central difference, in normal scores.
_HALF_STEP = 0.5
# A score beyond this is of no more use to a search than this one.
_FARTHEST_SCORE = 1e3


class Screening:
    def __init__(self, emulator: Emulator, problem: Problem, deviations: float) -> None:
        """An error is so many standard `deviations`."""
        self._emulator, self._problem = emulator, problem
        self._factor = _UNDERSTATED * deviations
        self._inputs = emulator.space.dimension - len(problem.variables)
        self._normal = normal_scores(emulator.seed, "screening", _POINTS, self._inputs + 1)
        # Near which probability an objective that is one is sought.
        self.expected_chance = 0.01

    def at(self, designs: Floats, response: Response) -> tuple[Floats, Floats]:
        """The scaled value at each design, and its error."""
        functional = response.functional
        if isinstance(functional, Probability):
            chance = response.limit or self.expected_chance
            quantile = Quantile(chance if functional.is_below else 1 - chance)
            value, error, slope = self._statistic(designs, response.source, quantile)
            excess = (functional.threshold - value) * (1 if functional.is_below else -1)
            slope = np.maximum(slope, (np.abs(excess) + error) / _FARTHEST_SCORE + 1e-300)
            return response.sign * (ndtri(chance) + excess / slope), error / slope
        value, error, _ = self._statistic(designs, response.source, functional)
        if response.over is not None:
            below, its_error, _ = self._statistic(designs, response.over, functional)
            below = np.where(below != 0, below, np.finfo(float).tiny ** 0.25)
            value, error = value / below, (error + np.abs(value / below) * its_error) / abs(below)
        return response.sign * value, error

    def _statistic(
        self, designs: Floats, column: int, functional: Functional
    ) -> tuple[Floats, Floats, Floats]:
        """Its value and error at each design, and the output's slope where it is decided."""
        is_tail, reach = False, 0.0
        if isinstance(functional, Quantile | TailMean):
            is_tail, reach = True, float(ndtri(functional.probability))
        direction, slope = np.zeros((len(designs), self._inputs)), np.zeros(len(designs))
        if functional != Moment("mean"):
            direction, slope = self._ascent(designs, column, direction)
        if is_tail:
            direction, slope = self._ascent(designs, column, reach * direction)
        cloud = self._cloud(reach)
        along, across = cloud.scores[:, 0], cloud.scores[:, 1:]
        scores = across + (along - direction @ across.T)[..., None] * direction[:, None]
        values = self._values(designs, scores, column)[0]
        value = functional.of_draws(values[..., None], cloud.weights, smoothed=True)[:, 0]
        nodes = reach * direction[:, None] if is_tail else scores[:, :: _POINTS // _NODES]
        best, doubtful = self._values(designs, nodes, column, with_doubts=True)
        error = self._factor * np.sqrt(((doubtful - best) ** 2).mean(axis=1))
        if functional == Moment("variance"):
            error = error * (2 * np.sqrt(value) + error)
        return value, error, slope

    def _cloud(self, reach: float) -> Cloud:
        """Its first coordinate is along the ascent, evenly spread around `reach` and the centre."""
        central = round(_AROUND_CENTRE * _POINTS) if reach else 0
        shifted, around = (ndtri((np.arange(n) + 0.5) / n) for n in (_POINTS - central, central))
        along = np.r_[reach + shifted, _WIDTH_AROUND_CENTRE * around]
        density = (_POINTS - central) * np.exp(-((along - reach) ** 2) / 2)
        density += (
            central * np.exp(-((along / _WIDTH_AROUND_CENTRE) ** 2) / 2) / _WIDTH_AROUND_CENTRE
        )
        # Paired by rank with a coordinate of the same rule, which keeps the points even.
        ranks = np.argsort(self._normal[:, 0])
        scores = np.column_stack([along, self._normal[ranks, 1:]])
        return Cloud.of(scores, np.exp(-(along**2) / 2) / density)

    def _ascent(self, designs: Floats, column: int, start: Floats) -> tuple[Floats, Floats]:
        """The gradient's direction and length in normal scores, at one point for each design."""
        if not self._inputs:
            return start, np.zeros(len(designs))
        steps = _HALF_STEP * np.eye(self._inputs)
        values = self._values(designs, start[:, None] + np.vstack([steps, -steps]), column)[0]
        gradient = np.subtract(*np.hsplit(values, 2)) / (2 * _HALF_STEP)
        length = np.hypot.reduce(gradient, axis=1, initial=0)
        return gradient / np.where(length > 0, length, 1)[:, None], length

    def _values(
        self, designs: Floats, scores: Floats, column: int, with_doubts: bool = False
    ) -> tuple[Floats, Floats]:
        """At scores (design, point, input): the output, and the same with its doubt added."""
        space, block = self._emulator.space, self._emulator.block_of(column)
        fixed = np.repeat(self._problem.scores_at(designs), scores.shape[1], axis=0)
        points = np.hstack([scores.reshape(len(fixed), -1), fixed])
        draws = Draws(block, space.features_at(points))
        own = np.flatnonzero(block.columns == column)
        best = doubtful = block.expanded(draws.best, own)[:, 0]
        if with_doubts:
            changes = block.expanded(draws.with_doubts(), own)[..., 0] - best
            doubtful = best + np.hypot.reduce(changes, axis=0, initial=0)
        return best.reshape(scores.shape[:2]), doubtful.reshape(scores.shape[:2])
