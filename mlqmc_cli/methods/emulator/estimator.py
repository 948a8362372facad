"""From an emulator's runs to every output and derived output, each with its error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.emulator.training import TrainingSet, fitted, levels_in_use
from mlqmc_cli.methods.extrapolation import extrapolation
from mlqmc_cli.methods.fidelities.entry import Comparison
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics import diagnosis
from mlqmc_cli.statistics.constant_outputs import constant_outputs
from mlqmc_cli.statistics.derived import Derived, extended_layout
from mlqmc_cli.statistics.emulator.emulator import Emulator
from mlqmc_cli.statistics.emulator.ladder import Ladder
from mlqmc_cli.statistics.emulator.questions import Answer, Questioner
from mlqmc_cli.statistics.emulator.runs import LevelRuns
from mlqmc_cli.statistics.emulator.tails import Tail
from mlqmc_cli.statistics.emulator.term import shares_beyond
from mlqmc_cli.statistics.functionals import Probability
from mlqmc_cli.statistics.goal import Criteria, Goal
from mlqmc_cli.statistics.levels import LevelStatistics, RunStatistics
from mlqmc_cli.statistics.quantity import Quantity
from mlqmc_cli.statistics.rates import fit_rates

# With fewer runs than this on the first level, no error is stated.
FEWEST_FOR_AN_ERROR = 4
# An error that rests on estimated hyperparameters has tails like Student's t with this freedom.
_DEGREES_OF_FREEDOM = 12.0
# Averaging over the inputs need be no more accurate than this share of the tolerance.
_INTEGRATION_SHARE = 0.15
# With more inputs, the runs cannot look in every direction for a region of failure.
MOST_INPUTS_FOR_A_TAIL = 10
# A jump matters from this share of the spread on.
_LARGE_JUMP = 0.3
# A region of failure matters if it has this share of a tail's chance.
_REGION_THAT_MATTERS = 0.1
# An output takes a few separate values if this share of its runs repeat an earlier one exactly.
_REPEATED = 0.4
# n random runs leave 2 / (n + 1) of an input beyond their range. If reused runs leave so much more,
# the emulator extrapolates where none of them could test it.
_MOST_BEYOND_RUNS = 0.1


@dataclass(frozen=True, kw_only=True)
class EmulatorAssessment(Assessment):
    training: TrainingSet
    questioner: Questioner
    answer: Answer  # by column, derived outputs included

    @property
    def emulator(self) -> Emulator:
        return self.questioner.emulator

    @property
    def estimate(self) -> Floats:
        return self.answer.value

    @property
    def unextrapolated(self) -> Floats:
        if self.setting.exact_levels:
            return self.estimate
        return np.asarray(self.answer.on_levels[-1])

    @property
    def ladder(self) -> None:
        return None

    @cached_property
    def stepping_outputs(self) -> list[str]:
        return stepping_outputs(self.emulator)

    @property
    def sources(self) -> list[str]:
        """The model's outputs that the tolerance binds, or that a bound derived output is of."""
        derived = {each.name: (each.of, each.over) for each in self.setting.derived}
        names = (each for name in self.criteria.names for each in derived.get(name, (name,)))
        return list(dict.fromkeys(filter(None, names)))

    @cached_property
    def tails(self) -> dict[int, Tail]:
        """By column, for the probabilities and quantiles that the tolerance binds."""
        columns, found = self.statistics.layout.columns, {}
        for each in self.setting.derived:
            if each.functional and each.name in self.criteria.names:
                found[columns[each.name].start] = self.questioner.tail(
                    each.functional, columns[each.of]
                )
        return {column: tail for column, tail in found.items() if tail}

    @cached_property
    def far_chances(self) -> dict[Tail, float]:
        """For each far tail, the chance of a further region in it that would change the answer."""
        found = {}
        for column, tail in self.tails.items():
            if not tail.is_far:
                continue
            if not isinstance(tail.functional, Probability):
                chance = tail.functional.probability
                found[tail] = _REGION_THAT_MATTERS * min(chance, 1 - chance)
                continue
            chance = min(self.estimate[column], 1 - self.estimate[column]) + self.std_error[column]
            criterion = int(np.flatnonzero(self.criteria.columns == column)[0])
            absolute = self.criteria.by_column(self.criteria.absolute)[criterion]
            found[tail] = float(absolute or _REGION_THAT_MATTERS * np.nan_to_num(chance))
        return found

    @cached_property
    def source_ladders(self) -> dict[Ladder, str]:
        """Those of `sources`, each with the name of its output."""
        columns, blocks = self.emulator.layout.columns, self.emulator.blocks
        return {
            ladder: name
            for name in self.sources
            for block in blocks
            if ((columns[name].start <= block.columns) & (block.columns < columns[name].stop)).any()
            for ladder in block.ladders[:1]
        }

    @property
    def jumping_outputs(self) -> list[str]:
        """Those that jumped in the last batch, by a good part of their whole spread."""
        return [
            name
            for ladder, name in self.source_ladders.items()
            if max(term.largest_jump for term in ladder.terms) > _LARGE_JUMP * ladder.terms[0].scale
        ]

    @cached_property
    def beyond_reused_runs(self) -> tuple[str, float] | None:
        """An input with too large a share of its distribution outside the runs' range, if any."""
        if not len(self.training.reused_scores):
            return None
        emulator, space = self.emulator, self.emulator.space
        tried = emulator.runs.x[emulator.runs.levels[emulator.levels[0]].points]
        x = space.at(emulator.cloud.scores)
        shares, usual = shares_beyond(tried, x, emulator.cloud.weights)
        worst = int(np.argmax(shares))
        if shares[worst] <= _MOST_BEYOND_RUNS + usual:
            return None
        return space.inputs.labels(space.dimension)[worst], float(shares[worst])

    @property
    def has_too_wide_a_tail(self) -> bool:
        return self.emulator.space.dimension > MOST_INPUTS_FOR_A_TAIL and bool(self.far_chances)

    def source_column(self, column: int) -> int:
        """The column of the model's outputs that this one is about."""
        columns = self.statistics.layout.columns
        for each in self.setting.derived:
            if (own := columns[each.name]).start <= column < own.stop:
                source = columns[each.of]
                return int(source.start + (column - own.start) % (source.stop - source.start))
        return column

    def details(self) -> dict[str, Any]:
        """With fidelities, the models side by side. One that was dropped has no correlation."""
        names, emulator = self.setting.fidelity_names, self.emulator
        if not names:
            return {}
        levels = range(self.setting.coarsest, self.setting.coarsest + len(names))
        is_used = np.isin(levels, emulator.levels)
        column = self.source_column(self.worst_column)
        correlation = np.full((len(names), len(names)), np.nan)
        correlation[np.ix_(is_used, is_used)] = self.questioner.level_correlations(column)
        runs = emulator.runs.levels
        found: Comparison = {
            "names": list(names),
            "cost": np.array([self.statistics.run_costs.get(level, np.nan) for level in levels]),
            "evaluations": np.array([len(runs[level]) if level in runs else 0 for level in levels]),
            "correlation": correlation,
            "useful": is_used.tolist(),
            "output": emulator.layout.label(column),
            "words": "",
        }
        return {"fidelities": found}

    def mesh_errors(self) -> dict[str, float | None]:
        used, setting = self.emulator.levels, self.setting
        # The corrections between neighbouring levels, up to the finest.
        count = next((n for n in (2, 1) if used[-n - 1 :] == list(setting.ladder[-n - 1 :])), 0)
        if len(used) < 2 or not count:
            return {}
        terms = [level.term for level in self.statistics.levels[1:][-count:]]
        means = np.array([term.mean for term in terms])
        sizes = np.abs(means[-1])
        if len(terms) > 1:
            noise = np.sqrt(np.nan_to_num([term.error_variance for term in terms]))
            unlimited = replace(setting, exact_levels=False, goal=Goal())
            found = extrapolation(unlimited, setting.last, means, noise)
            sizes = np.abs(found.tail)
        diverging = diagnosis.diverging(self.statistics)
        return {
            name: None if name in diverging else float(sizes[own].max())
            for name, own in self.statistics.layout.columns.items()
        }


def stepping_outputs(emulator: Emulator) -> list[str]:
    """Those of the model's that take a few separate values, as a flag or a count does."""
    values = emulator.terms[0][0].values
    repeats = (np.diff(np.sort(values, axis=0), axis=0) == 0).sum(axis=0)
    steps = (repeats >= _REPEATED * len(values)) & (np.ptp(values, axis=0) > 0)
    return [name for name, own in emulator.layout.columns.items() if steps[own].mean() > 0.5]


class Emulating:
    """Keeps the latest fit, since a run assesses the same runs again at each checkpoint."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._latest: EmulatorAssessment | None = None

    def assess(self, statistics: RunStatistics) -> EmulatorAssessment:
        latest = self._latest
        if latest is None or latest.statistics.counts != statistics.counts:
            latest = self._latest = self._assess_anew(statistics)
        described = latest.statistics
        levels = tuple(
            replace(level, cost=(cost := statistics.run_costs[level.level]), fine_cost=cost)
            for level in described.levels
        )
        statistics = replace(statistics, layout=described.layout, levels=levels)
        with np.errstate(all="ignore"):
            rates = replace(fit_rates(statistics, latest.worst_column), lambda_=None)
        return replace(latest, statistics=statistics, rates=self._setting.rates.or_else(rates))

    def _assess_anew(self, statistics: RunStatistics) -> EmulatorAssessment:
        return assessed(self._setting, statistics, *self._fit(statistics))

    def _fit(self, statistics: RunStatistics) -> tuple[TrainingSet, Emulator]:
        setting, layout = self._setting, statistics.layout
        assert setting.emulation is not None
        training = TrainingSet(statistics.training, setting.emulation.space)
        levels = levels_in_use(training.runs, setting, layout)
        return training, fitted(training.runs, levels, setting, layout)


def assessed(
    setting: Setting, statistics: RunStatistics, training: TrainingSet, emulator: Emulator
) -> EmulatorAssessment:
    questioner, layout = Questioner(emulator), extended_layout(statistics.layout, setting.derived)
    answer = answers(questioner, setting, layout)
    return assessment_of(setting, replace(statistics, layout=layout), training, questioner, answer)


def assessment_of(
    setting: Setting,
    statistics: RunStatistics,
    training: TrainingSet,
    questioner: Questioner,
    answer: Answer,
) -> EmulatorAssessment:
    """The layout of `statistics` is that of the answer."""
    own, levels, layout = questioner.emulator.layout, questioner.emulator.levels, statistics.layout
    criteria = Criteria(setting.goal, layout)
    variance = answer.variance * np.where(answer.shares.any(axis=0), answer.shares, 1 / len(levels))
    if len(questioner.emulator.terms[0][0]) < FEWEST_FOR_AN_ERROR:
        variance *= np.nan
    described = tuple(_described(questioner, answer, variance, setting))
    statistics = replace(statistics, levels=described)
    constants = constant_outputs(statistics, criteria, setting.events)
    is_bias_known = len(levels) > 1 or setting.exact_levels
    return EmulatorAssessment(
        setting,
        statistics,
        criteria,
        variance,
        answer.bias if is_bias_known else np.full(layout.width, np.nan),
        setting.goal.quantile(np.full(layout.width, _DEGREES_OF_FREEDOM)),
        # The emulator bounds a probability by how far its threshold is, and not by counting runs.
        constants=tuple(each for each in constants if each.name in own.columns),
        training=training,
        questioner=questioner,
        answer=answer,
    )


def answers(questioner: Questioner, setting: Setting, layout: Layout) -> Answer:
    """For the model's outputs and then the derived ones, as in `layout`."""
    own, criteria = questioner.emulator.layout, Criteria(setting.goal, layout)
    # A relative tolerance is not known yet, and an output that none binds needs little accuracy.
    enough = np.full(layout.width, np.inf if setting.derived else 0.0)
    enough[criteria.columns] = _INTEGRATION_SHARE * criteria.by_column(criteria.absolute) / 2
    relative = np.zeros(layout.width)
    relative[criteria.columns] = _INTEGRATION_SHARE * criteria.by_column(criteria.relative) / 2
    means = questioner.means(np.inf)
    least = np.maximum(enough[: own.width], relative[: own.width] * np.abs(means.value))
    means = questioner.means(least)

    def derived(each: Derived) -> Answer:
        columns, its = own.columns[each.of], layout.columns[each.name]
        least = float(enough[its].min())
        if each.over:
            return means.of_columns(columns).over(means.of_columns(own.columns[each.over]))
        if each.functional is None:
            return questioner.sobol_indices(setting.inputs or {}, columns, least)
        rough = questioner.functional(each.functional, columns, np.inf)
        least = max(least, float((relative[its] * np.abs(rough.value)).min()))
        return questioner.functional(each.functional, columns, least)

    return Answer.joined([means, *map(derived, setting.derived)])


def _described(
    questioner: Questioner, answer: Answer, variance: Floats, setting: Setting
) -> Iterator[LevelStatistics]:
    """The runs as the terms of a telescoping sum, with the emulator's mean of each as its term.

    The points were chosen, so the variances are the emulator's too, and not those of the runs.
    """
    emulator, (of_levels, of_terms) = questioner.emulator, questioner.level_variances()
    steps, own = np.diff(answer.on_levels, axis=0, prepend=0), emulator.layout.width
    is_event = np.zeros(len(answer.value), bool)
    layout = extended_layout(emulator.layout, setting.derived)
    for name in setting.events:
        is_event[layout.columns[name]] = True

    def quantity(values: Floats, of_derived: Floats, emulated: Floats) -> Quantity:
        offsets = values - values[0]
        spread = emulated * (offsets.any(axis=0) | (len(values) == 1))
        of_events = np.abs(of_derived) * (1 - np.abs(of_derived))
        others = np.where(is_event, of_events, answer.variance * len(values))[own:]
        variance = np.r_[spread, others]
        mean = np.r_[values[0] + offsets.mean(axis=0), of_derived[own:]]
        return Quantity(mean, variance, np.full(len(mean), 3.0), variance / len(values), 0)

    for position, (runs, below) in enumerate(emulator.terms):
        group = Group(reversed(emulator.levels[max(position - 1, 0) : position + 1]))
        fine = correction = quantity(runs.values, answer.on_levels[position], of_levels[position])
        coarse = None
        if below is not None:
            coarse = quantity(below, answer.on_levels[position - 1], of_levels[position - 1])
            correction = quantity(runs.values - below, steps[position], of_terms[position])
        tried = len(emulator.runs.levels[group.level])
        failed = tried - len(emulator.runs.levels[group.level].solved)
        yield LevelStatistics(
            group,
            points=len(runs) + failed,
            replications=1,
            iid=False,
            count=len(runs),
            correction=correction,
            fine=fine,
            coarse=coarse,
            chunks=_reader(group, runs, below),
            controlled=replace(correction, mean=steps[position], error_variance=variance[position]),
        )


def _reader(group: Group, runs: LevelRuns, below: Floats | None) -> Any:
    values = (runs.values,) if below is None else (runs.values, below)
    return lambda: iter([Chunk(SampleRange(group, 0, len(runs)), values=values)])
