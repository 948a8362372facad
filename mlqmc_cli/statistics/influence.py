"""A functional of one output, as terms that an estimator sums and judges like those of a mean.

Each sample is replaced by its influence on the statistic, after its resolution has been mapped
onto the answer's (alignment.py). What the map changes in the statistic is added back as a constant,
so that each correction still has the statistic's own change as its mean, and shows its bias.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.statistics import tuning, unseen
from mlqmc_cli.statistics.alignment import Alignment
from mlqmc_cli.statistics.distribution import Distribution
from mlqmc_cli.statistics.draws import Draws
from mlqmc_cli.statistics.functionals import Functional, Influence, Linearisation, Moment
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.levels import LevelStatistics, Members, RunStatistics
from mlqmc_cli.statistics.output_fit import OutputFit, OutputFits
from mlqmc_cli.statistics.quantity import Quantity
from mlqmc_cli.statistics.surrogate import Coordinates
from mlqmc_cli.statistics.trials import members_of, unexpected, with_missed

# An estimator's terms for these levels and trials.
Combined = Callable[[Iterable[LevelStatistics], Iterable[LevelStatistics]], RunStatistics]

# No map is taken to leave less than this share of a correction's spread. A correction without any
# variance would be searched for jumps, as one that has never varied is.
_LEAST_RESIDUAL = 0.01


class AlignedOutput:
    """What all functionals of one output share: its maps, its fit and its distribution."""

    def __init__(
        self, statistics: RunStatistics, name: str, combined: Combined, fits: OutputFits | None
    ) -> None:
        self._statistics, self._own = statistics, statistics.layout.columns[name]
        base, width = statistics.levels[0], self._own.stop - self._own.start
        draws = {level.group: Draws.of_level(level, self._own) for level in statistics.all_levels}
        self.alignment = Alignment.of(draws, len(statistics.dropped), width)
        levels, maps = statistics.levels, self.alignment.maps
        if base.group.key:  # fidelities need weights that suit the mapped models
            levels = combined([self._mapped(lv, lambda y: y, {}) for lv in levels], ()).levels
        self._terms = [
            replace(
                draws[level.group].mapped([maps[member] for member in level.group]),
                coefficients=Draws.of_level(level, self._own).coefficients,
            )
            for level in levels
        ]
        self._fit = None
        # A fit is smooth, and would spread an atom out.
        if fits and len(base.group) == 1 and not self.alignment.has_atoms.any():
            fit = fits.of(name, base, draws[base.group], statistics.seed)
            self._fit = fit and fit.mapped(maps[base.group[0]])
        # The term that sees furthest into the tails. With fidelities, several have the reference.
        own = [k for k, level in enumerate(levels) if level.group[0] == base.group[0]]
        self._widest = max(own, key=lambda k: levels[k].count)
        self.evaluations = levels[self._widest].count

    @cached_property
    def distribution(self) -> Distribution:
        if (fit := self._fit) is None:
            return Distribution(self._terms)
        left = replace(
            self._terms[0],
            blocks=lambda: iter([(0, (fit.output, fit.fitted))]),
            coefficients=(1.0, -1.0),
            is_correction=True,
        )
        return Distribution([Draws.of_values(fit.free, fit.rules), left, *self._terms[1:]])

    @property
    def is_fitted(self) -> bool:
        return self._fit is not None

    def terms(self, functional: Functional, combined: Combined) -> RunStatistics:
        statistics, fit = self._statistics, self._fit
        linear = functional.linearised(self.distribution)
        offsets = self._offsets(linear)
        # A fit to the influence itself has an exact mean, which matters for a tight tolerance.
        has_own_fit = fit is None or functional in (Moment("variance"), Moment("std"))

        def of_level(level: LevelStatistics) -> LevelStatistics:
            if len(level.group) == 1 or level.group.key:
                found = self._mapped(level, linear.influence, offsets)
                return found if has_own_fit else replace(found, coordinates=None)
            found = self._mapped(level, linear.for_correction(level.count), offsets)
            # A smoothed member has another mean than on the level below, so it is no control.
            return replace(found, widened=linear.smoothed is not None)

        trials = (self._mapped(each, linear.influence, offsets) for each in statistics.trials)
        found = combined(map(of_level, statistics.all_levels), trials)
        found = found.with_levels(replace(level, widened=False) for level in found.all_levels)
        is_fitted = np.zeros(len(linear.share), bool)
        if fit:
            offset = offsets[statistics.levels[0].group[0]]
            found, is_fitted = _with_fit(found, fit, linear, offset)
        if linear.step is None:
            found = self._with_spikes_of_output(found, is_fitted)
            found = self._with_events_of_output(found, linear.influence)
        return self._with_unseen(found, linear, is_fitted)

    def _with_spikes_of_output(self, found: RunStatistics, is_fitted: Flags) -> RunStatistics:
        """A power makes spikes of ordinary samples, which the guards would take for an unstable
        solver. So they get the output's own kurtosis, and `Tails` answers for the rest.

        A correction that a fit explains keeps its long tail, but has no jumps that the output's
        correction lacks.
        """

        def capped(own: Quantity, output: Quantity, least: float = 1.0) -> Quantity:
            most = np.maximum(output.kurtosis[self._own], least)
            return replace(own, kurtosis=np.minimum(own.kurtosis, most))

        def like(level: LevelStatistics, output: LevelStatistics) -> LevelStatistics:
            fine = capped(level.fine, output.fine)
            if level.coarse and output.coarse:
                own, coarse = level.correction, capped(level.coarse, output.coarse)
                smooth = capped(own, output.correction, tuning.KURTOSIS_OF_RARE_JUMPS)
                correction = smooth.where(level.term.variance < own.variance, own)
                return replace(level, fine=fine, coarse=coarse, correction=correction)
            whole = capped(level.correction, output.fine).where(is_fitted, level.correction)
            return replace(level, fine=fine, correction=whole)

        return found.with_levels(map(like, found.all_levels, self._statistics.all_levels))

    def _with_events_of_output(self, found: RunStatistics, influence: Influence) -> RunStatistics:
        """At extreme inputs, a fit to a power is far off even where the output is as predicted.

        That counts by the chance of those inputs. Only what is unexpected in the output itself
        may be an event, which could be far likelier.
        """
        statistics = self._statistics
        if not (statistics.is_ladder and statistics.trials):
            return found
        outputs = {each.group: each for each in (*statistics.levels, *statistics.trials)}

        def largest_event(term: Group, trial: Group) -> Floats | float:
            if len(term) == 1:
                return np.inf
            line = self.alignment.maps[term[0]]
            y = members_of(outputs[trial])[trial.index(term[0])][:, self._own]
            shift = unexpected(outputs[term], outputs[trial])[:, self._own]
            with np.errstate(all="ignore"):
                changes = [influence(line(y + s)) - influence(line(y)) for s in (shift, -shift)]
            return np.asarray(np.nan_to_num(np.abs(changes)).max(axis=(0, 1)))

        unchecked = tuple(replace(level, missed=0.0) for level in found.levels)
        return with_missed(replace(found, levels=unchecked), largest_event)

    def _offsets(self, linear: Linearisation) -> dict[Resolution, Floats]:
        """By resolution: its statistic less the answer's."""
        levels = self._statistics.levels
        if levels[0].group.key:
            return {}
        before = {member: linear.before(each) for member, each in self.alignment.maps.items()}
        answer = sum(
            np.dot(term.coefficients, [before[member] for member in level.group])
            for level, term in zip(levels, self._terms, strict=True)
        )
        return {member: each - answer for member, each in before.items()}

    def _mapped(
        self, level: LevelStatistics, influence: Influence, offsets: dict[Resolution, Floats]
    ) -> LevelStatistics:
        maps = self.alignment.maps

        def function(members: Members) -> Members:
            # A trial may have resolutions that no term has. Their values are not used.
            return tuple(
                influence(maps.get(member, np.asarray)(y[:, self._own])) + offsets.get(member, 0)
                for member, y in zip(level.group, members, strict=True)
            )

        return level.transformed(function)

    @cached_property
    def _tails(self) -> unseen.Tails:
        return unseen.Tails(self._terms[self._widest], self.distribution.width)

    def _in_coarsest(self, linear: Linearisation, is_fitted: Flags) -> Floats:
        """The error variance that the model's own samples leave open in the tails."""
        count, fit = self.evaluations, self._fit
        spread, bearing = np.sqrt(self.distribution.moments.second), count * linear.share
        if fit:  # it is untested where no sample lies
            left = np.hypot((fit.output - fit.fitted).std(axis=0), spread * np.exp(-bearing / 2))
            spread = np.where(is_fitted, left, spread)
        variance = unseen.of_few_samples(linear, count, spread) / np.clip(bearing, 1 / count, 1)
        if linear.step is not None:  # one sample's weight: replications can agree by chance
            return np.asarray(variance + (linear.step / count) ** 2)
        trust = np.where(is_fitted, self._tails.trust_in(fit.output, fit.fitted), 0) if fit else 0
        unreached = np.hypot(*((1 - trust) * self._tails.unreached(linear.influence)))
        return np.asarray(variance + unreached**2)

    def _with_unseen(
        self, found: RunStatistics, linear: Linearisation, is_fitted: Flags
    ) -> RunStatistics:
        slope, spread = linear.sensitivity, np.sqrt(self.distribution.moments.second)
        if linear.step is not None:  # between atoms, a probability has no slope of its own
            slope = np.where(slope > 0, slope, linear.step / np.where(spread > 0, spread, np.inf))

        def widened(level: LevelStatistics) -> LevelStatistics:
            variance: Floats | float = 0.0
            if level is found.levels[self._widest]:
                variance = self._in_coarsest(linear, is_fitted)
            elif (residual := self.alignment.residuals.get(level.group)) is not None:
                variance = unseen.of_few_samples(linear, level.count, residual)
                least = _LEAST_RESIDUAL * slope * self.alignment.spreads[level.group]
                level = _plus_variance(level, least**2 / level.count)
            return replace(level, missed=level.missed + level.count * variance)

        return found.with_levels(map(widened, found.all_levels))


def _plus_variance(level: LevelStatistics, added: Floats) -> LevelStatistics:
    """It dilutes the kurtosis, which for an exact map is only that of rounding errors."""

    def widened(own: Quantity) -> Quantity:
        found = own.plus_variance(added, level.points)
        share = ratio(own.variance, found.variance)
        return replace(found, kurtosis=np.maximum(own.kurtosis * share**2, 1))

    controlled = level.controlled and widened(level.controlled)
    return replace(level, correction=widened(level.correction), controlled=controlled)


def _with_fit(
    found: RunStatistics, fit: OutputFit, linear: Linearisation, offset: Floats
) -> tuple[RunStatistics, Flags]:
    """The fit's influence controls the coarsest level, in the columns where that is better."""
    base, *others = found.levels
    free = _quantity(base, linear.influence(fit.free), fit.rules, iid=False)
    near = linear.for_correction(base.count)
    left = near(fit.output) - near(fit.fitted) + free.mean + offset
    term = _quantity(base, left, base.replications, base.iid)
    term = term.plus_variance(free.error_variance, base.points)
    # A weighted level above has the coarsest level's present estimate in its own term.
    is_free = np.all([np.equal(level.slope + 0 * offset, 0) for level in found.levels], axis=0)
    # A few replications may agree by chance, so the other estimate must be clearly better.
    better = is_free & (tuning.WORTHWHILE_FIT * term.error_variance < base.term.error_variance)

    def control(points: Coordinates) -> Floats:
        other = base.control(points) if base.control else 0
        return np.where(better, linear.influence(fit.at(points)) - free.mean, other)

    if better.any():
        controlled, missed = term.where(better, base.term), np.where(better, 0, base.missed)
        fitted = replace(base, controlled=controlled, control=control, missed=missed)
        found = with_missed(replace(found, levels=(fitted, *others)))
    return found, better


def _quantity(level: LevelStatistics, values: Floats, replications: int, iid: bool) -> Quantity:
    def chunks() -> Iterator[Chunk]:
        yield Chunk(SampleRange(level.group, 0, len(values)), values=(values,))

    return level.of_chunks(level.group, len(values) // replications, replications, iid, chunks).fine
