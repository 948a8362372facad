"""From an emulator's runs to the posterior, its numerical error, and predictions under it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.methods.calibration import spaces
from mlqmc_cli.methods.calibration.errors import NumericalErrors, numerical_errors
from mlqmc_cli.methods.calibration.likelihood import EmulatedLikelihood
from mlqmc_cli.methods.calibration.posterior import (
    Posterior,
    goal_with_means,
    measured_columns,
    short_outputs,
    with_means,
)
from mlqmc_cli.methods.calibration.smc import Mixture, Particles
from mlqmc_cli.methods.emulator.estimator import (
    Emulating,
    EmulatorAssessment,
    answers,
    assessment_of,
)
from mlqmc_cli.methods.emulator.training import TrainingSet, fitted, levels_in_use
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.derived import Derived, extended_layout
from mlqmc_cli.statistics.emulator.emulator import Draws, Emulator
from mlqmc_cli.statistics.emulator.questions import Answer, Questioner
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.measurements import Calibration

_PARTICLES = 1024
# The chains go on until their own error is this share of the tolerance, within these counts.
_SHARE_OF_TOLERANCE, _FEWEST_DRAWS, _MOST_DRAWS = 0.3, 2**13, 2**18
# Measured entries are emulated one by one up to so many. More share components, output by output.
_MOST_ALONE = 12
# No short output lies in a block with more columns than this.
_LONG_BLOCK = 2**12


@dataclass(frozen=True, kw_only=True)
class CalibratedAssessment(EmulatorAssessment):
    """Its columns are the predictions, and then the posterior means."""

    posterior: Posterior
    errors: NumericalErrors
    likelihood: EmulatedLikelihood  # extrapolated from the corrections where the posterior lies
    overall: EmulatedLikelihood  # and from those over the whole prior
    sampling_error: Floats  # of the means, from the finite number of draws

    @property
    def calibration(self) -> Calibration:
        return self.likelihood.calibration

    @cached_property
    def sources(self) -> list[str]:
        measured = [each.output for each in self.calibration.readings]
        bound = [name for name in super().sources if name in self.emulator.layout.columns]
        return list(dict.fromkeys([*measured, *bound]))

    def source_column(self, column: int) -> int:
        if column < len(self.estimate) - len(self.posterior.labels):
            return super().source_column(column)
        return int(self.calibration.readings[0].column_in(self.emulator.layout))


class Calibrating(Emulating):
    def _assess_anew(self, statistics: RunStatistics) -> CalibratedAssessment:
        return _calibrated(self._setting, statistics)


def _calibrated(setting: Setting, statistics: RunStatistics) -> CalibratedAssessment:
    calibration, emulation, own = setting.calibration, setting.emulation, statistics.layout
    assert calibration is not None and emulation is not None
    columns = measured_columns(calibration, statistics)
    training, seed = TrainingSet(statistics.training, emulation.space), emulation.seed
    levels = levels_in_use(training.runs, setting, own)
    emulator = fitted(training.runs, levels, setting, own, _apart(columns, own))
    mesh_factor, seeds = float(setting.goal.quantile()), (seed, training.batches)

    # The mesh's error is judged where the posterior lies, which takes a first look at it.
    overall = EmulatedLikelihood(emulator, calibration, mesh_factor)
    first = Particles(overall, Mixture.prior(calibration.unknowns), _PARTICLES, (*seeds, 0))
    near = spaces.FocusedSpace(
        emulator.space, lambda count: calibration.in_turn(first.draws(count))
    )
    likelihood = EmulatedLikelihood(emulator.within(near), calibration, mesh_factor)
    particles = Particles(likelihood, first.mixture, _PARTICLES, (*seeds, 1))

    scores, values, sampling_error = _enough_draws(particles, calibration)
    few = scores[: spaces.PATH_POINTS]
    errors, predicted = numerical_errors(likelihood, few), likelihood.predicted(few)

    most = _MOST_DRAWS if setting.goal.has_tolerance else len(scores)
    space = spaces.under_posterior(
        emulator.space, calibration.fixed, lambda count: particles.draws(min(count, most)), seed
    )
    questioner, layout = Questioner(emulator.within(space)), extended_layout(own, setting.derived)
    predictions = answers(questioner, setting, layout)
    moved = _moved_by_posterior(questioner.emulator, setting.derived, errors.weights)
    predictions = replace(predictions, integration=predictions.integration + moved)
    posterior = Posterior(
        calibration.labels,
        values.mean(axis=0),
        values.std(axis=0) * (np.ptp(values, axis=0) > 0),
        np.hypot(errors.of_mean, sampling_error) * (np.ptp(values, axis=0) > 0),
        values,
        scores,
        short_outputs(
            own,
            _best(
                questioner.emulator, space.cloud(seed, "values", Posterior.KEPT).scores, _LONG_BLOCK
            ),
        ),
        predicted.values,
        predicted.doubts,
        calibration.noise_at(few),
    )

    answer = Answer.joined([predictions, _as_answer(posterior, errors, predictions)])

    # The tolerance of the means is a root-mean-square error, whatever that of the outputs is.
    tolerances = calibration.tolerance * posterior.std * mesh_factor
    goal = goal_with_means(setting.goal, layout, posterior.labels, tolerances)
    found = assessment_of(
        replace(setting, goal=goal),
        replace(statistics, layout=with_means(layout, posterior.labels)),
        training,
        questioner,
        answer,
    )
    return CalibratedAssessment(
        **{each.name: getattr(found, each.name) for each in fields(found)},
        posterior=posterior,
        errors=errors,
        likelihood=likelihood,
        overall=overall,
        sampling_error=sampling_error,
    )


def _apart(columns: Ints, layout: Layout) -> list[Ints]:
    """The measured columns get blocks of their own, so that no other output costs them accuracy."""
    columns, found = np.unique(columns), []
    for own in layout.columns.values():
        its = columns[(columns >= own.start) & (columns < own.stop)]
        found += list(its[:, None]) if len(its) <= _MOST_ALONE else [its]
    return found


def _enough_draws(particles: Particles, calibration: Calibration) -> tuple[Floats, Floats, Floats]:
    """Their scores, their values, and the error of their mean."""
    count = _FEWEST_DRAWS
    most = min(_MOST_DRAWS, max(4 * _FEWEST_DRAWS, 100 / calibration.tolerance**2))
    while True:
        values = calibration.values_at(scores := particles.draws(count))
        error = particles.error_of_mean(values)
        aim = _SHARE_OF_TOLERANCE * calibration.tolerance * values.std(axis=0)
        if (error <= aim).all() or 2 * count > most:
            return scores, values, error
        count *= 2


def _best(emulator: Emulator, scores: Floats, most_entries: float = np.inf) -> Floats:
    """All columns. Those of longer blocks are left at 0."""
    features = emulator.space.features_of(emulator.space.at(scores))
    values = np.zeros((len(scores), emulator.layout.width))
    for block in (each for each in emulator.blocks if len(each.columns) <= most_entries):
        values[:, block.columns] = block.expanded(Draws(block, features).best)
    return values


def _moved_by_posterior(
    emulator: Emulator, derived: tuple[Derived, ...], weights: Floats
) -> Floats:
    """By column: the variance that the posterior's own error gives a prediction."""
    values = _best(emulator, emulator.cloud.scores)
    weights, columns = np.vstack([emulator.cloud.weights, weights]), emulator.layout.columns
    parts = [means := weights @ (values - values[0])]
    for each in derived:
        own = columns[each.of]
        if functional := each.functional:
            parts.append(np.array([functional.of_draws(values[:, own], w, True) for w in weights]))
        else:
            whole = means + values[0]
            with np.errstate(all="ignore"):
                parts.append(np.nan_to_num(whole[:, own] / whole[:, columns[str(each.over)]]))
    found = np.hstack(parts)
    return np.asarray(((found[1:] - found[0]) ** 2).mean(axis=0))


def _as_answer(posterior: Posterior, errors: NumericalErrors, like: Answer) -> Answer:
    """Its variance is the whole error, the mesh's included."""
    nothing, total = np.zeros(len(posterior.labels)), errors.by_term.sum(axis=0)
    return Answer(
        posterior.mean,
        posterior.mean + errors.on_levels,
        np.zeros((len(like.deviations), len(nothing))),
        errors.by_term / np.where(total > 0, total, np.inf),
        posterior.error**2,
        nothing,
        np.zeros((len(like.bias_ahead), len(nothing))),
    )
