"""Calibration by sampling: each level's prior samples are weighted by their likelihood.

That is the multilevel ratio estimator of `weighted_mean`. The likelihood is computed here, from
the stored outputs, so other data or another noise level reuses every sample.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.auto.planner import AutoPlanner
from mlqmc_cli.methods.calibration.posterior import (
    Posterior,
    goal_with_means,
    measured_columns,
    short_outputs,
    with_means,
)
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.method import Method, MethodFactory
from mlqmc_cli.methods.planner import Decision, Forecast
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.derived import EFFECTIVE_SAMPLES, Derived, extended_layout, weighted_mean
from mlqmc_cli.statistics.distribution import Distribution
from mlqmc_cli.statistics.emulator.tails import resampled
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.measurements import Calibration

# The draws come from the finest level whose weights are worth so many equal ones, if any are.
_ENOUGH_FOR_DRAWS = 500
_DRAWS_FOR_READINGS = 256
# The data may fix a listed value exactly. Its spread then counts as this share of its prior's std.
_LEAST_SPREAD = 1e-6


@dataclass(frozen=True, kw_only=True)
class WeightedStatistics(RunStatistics):
    posterior: Posterior  # its means and their errors are left to the assessment


class _Weighted:
    """One level's samples as rows of outputs, calibrated inputs, scores and the log-likelihood."""

    def __init__(self, calibration: Calibration, statistics: RunStatistics) -> None:
        self._calibration, self._columns = calibration, measured_columns(calibration, statistics)
        width, inputs = statistics.layout.width, len(calibration.free)
        self.outputs, self.inputs = slice(0, width), slice(width, width + inputs)
        self.scores = slice(width + inputs, -1)

    def chunks(self, level: LevelStatistics) -> Iterator[Chunk]:
        assert level.coordinates is not None
        calibration = self._calibration
        for chunk in level.chunks():
            points = np.zeros((chunk.span.size, calibration.unknowns))
            points[:, : len(calibration.free)] = level.coordinates(chunk.span).normal.T[
                :, : len(calibration.free)
            ]
            both = [
                each[:, : len(calibration.free)] for each in (calibration.values_at(points), points)
            ]
            members = (np.column_stack([y, *both, self._log_likelihood(y)]) for y in chunk.values)
            yield Chunk(chunk.span, values=tuple(members))

    def squares(self, outputs: Floats) -> Floats:
        """(sample, unknown noise level): the sum of the squared misses."""
        squares = (self._calibration.values - outputs[:, self._columns]) ** 2
        sums = [squares[:, own].sum(axis=1) for own in self._calibration.unknown.values()]
        return np.reshape(sums, (-1, len(outputs))).T

    def _log_likelihood(self, outputs: Floats) -> Floats:
        """An unknown noise level is integrated out, which leaves squares^(-readings / 2)."""
        calibration = self._calibration
        noise = np.array([each.noise or np.inf for each in calibration.readings])
        known = (((calibration.values - outputs[:, self._columns]) / noise) ** 2).sum(axis=1)
        counts = np.array(list(map(len, calibration.unknown.values())))
        least = counts * calibration.unknown_noise(np.full((1, len(counts)), -np.inf)) ** 2
        return np.asarray(-(known + np.log(np.maximum(self.squares(outputs), least)) @ counts) / 2)

    def weights(self, level: LevelStatistics) -> Floats:
        logs = np.concatenate([chunk.values[0][:, -1] for chunk in self.chunks(level)])
        weights = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
        return np.asarray(weights / weights.sum())

    def drawn(self, level: LevelStatistics, weights: Floats) -> Floats:
        chosen, start, rows = resampled(weights, Posterior.KEPT), 0, []
        for chunk in self.chunks(level):
            own = chosen[(chosen >= start) & (chosen < start + chunk.span.size)]
            rows.append(chunk.values[0][own - start])
            start += chunk.span.size
        return np.random.default_rng(0).permutation(np.vstack(rows))

    def means(
        self, level: LevelStatistics, of: Callable[[Floats], Floats], variance: Floats
    ) -> LevelStatistics:
        """The level's term in the posterior mean of a function of the rows."""

        def chunks() -> Iterator[Chunk]:
            for chunk in self.chunks(level):
                members = (np.hstack([of(rows), rows[:, -1:]]) for rows in chunk.values)
                skipped = np.isnan(chunk.values[0][:, :1])
                yield Chunk(chunk.span, values=tuple(np.where(skipped, np.nan, v) for v in members))

        own, log_weight = slice(0, len(variance)), slice(len(variance), len(variance) + 1)
        return weighted_mean(replace(level, chunks=chunks), own, log_weight, variance)


class SampledEstimator(Estimator):
    def __init__(self, setting: Setting, on_one_ladder: MethodFactory) -> None:
        super().__init__(setting)
        self._on_one_ladder = on_one_ladder

    def assess(self, statistics: RunStatistics) -> Assessment:
        setting, own, calibration = self.setting, statistics.layout, self.setting.calibration
        assert calibration is not None
        samples, layout = _Weighted(calibration, statistics), extended_layout(own, setting.derived)
        weights = list(map(samples.weights, statistics.levels))
        worth = np.array([1 / (each @ each) for each in weights])
        best = int(np.flatnonzero(worth >= min(_ENOUGH_FOR_DRAWS, worth.max()))[-1])
        rows = samples.drawn(statistics.levels[best], weights[best])
        influences = [_influence(each, own, rows[:, samples.outputs]) for each in setting.derived]

        def columns(rows: Floats) -> Floats:
            y = rows[:, samples.outputs]
            return np.hstack([y, *(each(y) for each in influences), rows[:, samples.inputs]])

        first = next(samples.chunks(statistics.levels[0])).values[0]
        of_prior = np.nanvar(columns(first[~np.isnan(first[:, 0])]), axis=0)
        levels = [samples.means(level, columns, of_prior) for level in statistics.all_levels]
        found = replace(statistics.with_levels(levels), trials=())
        rows = _moved(samples, statistics, rows, found.estimate)
        posterior = _posterior(calibration, samples, own, rows)

        labels = calibration.labels[: len(calibration.free)]
        least = _LEAST_SPREAD * np.sqrt(of_prior[-len(labels) :])
        tolerances = calibration.tolerance * np.maximum(posterior.std[: len(labels)], least)
        if worth.max() < 2 * EFFECTIVE_SAMPLES:
            # A few samples have all the weight, so their spread says nothing: halve the error.
            variance = sum(np.nan_to_num(level.term.error_variance) for level in found.levels)
            tolerances = np.maximum(tolerances, np.sqrt(variance)[-len(labels) :] / 2)
        goal = goal_with_means(setting.goal, layout, labels, tolerances)
        parts = {each.name: getattr(found, each.name) for each in fields(RunStatistics)}
        found = WeightedStatistics(
            **parts | {"layout": with_means(layout, labels)},
            posterior=replace(posterior, error=posterior.std / worth[best] ** 0.5),
        )
        estimator = "extrapolated" if setting.estimator == "auto" else "plain"
        inner = replace(setting, goal=goal, derived=(), estimator=estimator)
        return self._on_one_ladder(inner).estimator.assess(found)


def _influence(derived: Derived, layout: Layout, drawn: Floats) -> Callable[[Floats], Floats]:
    """A function of the outputs whose posterior mean is the derived output, to first order."""
    own = layout.columns[derived.of]
    if functional := derived.functional:
        influence = functional.linearised(Distribution.of_values(drawn[:, own])).influence
        return lambda y: influence(y[:, own])
    over = layout.columns[str(derived.over)]
    below = np.where(mean := drawn[:, over].mean(axis=0), mean, np.finfo(float).tiny ** 0.25)
    value = drawn[:, own].mean(axis=0) / below
    return lambda y: value + (y[:, own] - value * y[:, over]) / below


def _moved(samples: _Weighted, statistics: RunStatistics, rows: Floats, means: Floats) -> Floats:
    """One level's draws, shifted and stretched to the means and spreads of all levels together."""
    outputs, inputs = samples.outputs, samples.inputs
    own = slice(0, inputs.stop)
    means = np.r_[means[outputs], means[inputs.start - inputs.stop :]]
    centre, spread = rows[:, own].mean(axis=0), rows[:, own].std(axis=0)

    def squares(rows: Floats) -> Floats:
        return (rows[:, own] - means) ** 2

    variance = sum(
        samples.means(lv, squares, 0 * means).correction.mean for lv in statistics.levels
    )
    stretch = np.sqrt(np.maximum(variance, 0)) / np.where(spread > 0, spread, np.inf)
    moved = means + stretch.clip(0.5, 2) * (rows[:, own] - centre)
    # A listed value stays one, and no input goes further out than some sample is.
    prior = np.vstack([next(samples.chunks(statistics.levels[0])).values[0], rows])[:, inputs]
    is_listed = np.array([len(np.unique(each)) < len(prior[: -len(rows)]) / 2 for each in prior.T])
    within = moved[:, inputs].clip(prior.min(axis=0), prior.max(axis=0))
    moved[:, inputs] = np.where(is_listed, rows[:, inputs], within)
    return np.hstack([moved, rows[:, inputs.stop :]])


def _posterior(
    calibration: Calibration, samples: _Weighted, layout: Layout, rows: Floats
) -> Posterior:
    counts, outputs = list(map(len, calibration.unknown.values())), rows[:, samples.outputs]
    chi_squares = np.random.default_rng(0).chisquare(counts, (len(rows), len(counts)))
    levels = np.sqrt(samples.squares(outputs) / chi_squares)
    draws, few = np.hstack([rows[:, samples.inputs], levels]), slice(_DRAWS_FOR_READINGS)
    predicted = outputs[few, calibration.columns_in(layout)]
    return Posterior(
        calibration.labels,
        draws.mean(axis=0),
        draws.std(axis=0),
        np.full(draws.shape[1], np.nan),
        draws,
        rows[:, samples.scores],
        short_outputs(layout, outputs),
        predicted,
        0 * predicted,
        calibration.noise_with(levels[few]),
    )


class SampledPlanner(AutoPlanner):
    """The tolerance follows the posterior's spread, so each assessment brings its own."""

    def decide(self, assessment: Assessment) -> Decision:
        return AutoPlanner(assessment.setting).decide(assessment)

    def forecast(self, assessment: Assessment) -> Forecast:
        return AutoPlanner(assessment.setting).forecast(assessment)

    def out_of_budget(self, assessment: Assessment) -> Decision:
        return AutoPlanner(assessment.setting).out_of_budget(assessment)


class SampledMethod(Method):
    def decide(self, assessment: Assessment) -> Decision:
        return Method(self.estimator, AutoPlanner(assessment.setting)).decide(assessment)
