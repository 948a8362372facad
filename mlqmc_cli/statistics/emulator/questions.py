"""Statistics of an emulator's outputs, each with the parts of its error.

The value comes from the best function on many points. Its error comes from the same statistic of
each path on fewer points, less that of the best function on those.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.statistics.emulator.emulator import CLOUD_POINTS, Block, Draws, Emulator
from mlqmc_cli.statistics.emulator.space import REPLICATIONS, Cloud, cloud_of, normal_scores
from mlqmc_cli.statistics.emulator.tails import Tail
from mlqmc_cli.statistics.functionals import Functional, Moment, Probability, Quantile, TailMean

# From values (..., point, column) and the points' weights to (..., column).
Statistic = Callable[[Floats, Floats], Floats]

MEAN = Moment("mean")
# The best function is averaged over so many points at first, and over four times as many until
# that error is below this share of the emulator's, up to so many points times runs.
_FEWEST_POINTS, _SHARE_OF_INTEGRATION, _MOST_WORK = 2**12, 0.3, 2**25
# Where no tolerance asks for more, it takes at most so many points.
_MOST_UNASKED = 2**16
_FEW_INPUTS = 4
# Arrays of paths are expanded to columns in parts of about so many numbers.
_VALUES_AT_ONCE = 2**22
# Where a statistic needs every entry of a long array, it takes fewer points, down to this.
_MOST_VALUES, _POINTS_FOR_LONG_ARRAYS = 2**27, 128
# Sobol' indices take each point once for every input, so they compare the paths on fewer.
_POINTS_FOR_INDICES = 256


@dataclass(frozen=True)
class Answer:
    """The last axis of each is the column."""

    value: Floats
    on_levels: Floats  # (level, column): without extrapolation
    deviations: Floats  # (path, column): what the value may be off by, but for the mesh
    shares: Floats  # (term, column): of their variance
    integration: Floats  # the variance from averaging over finitely many points
    bias: Floats  # the doubt about the mesh
    bias_ahead: Floats  # (more levels, column): what those, with enough runs, would leave of it

    @property
    def variance(self) -> Floats:
        return np.asarray((self.deviations**2).mean(axis=0) + self.integration)

    def of_columns(self, columns: slice | Ints) -> "Answer":
        return Answer(*(getattr(self, each.name)[..., columns] for each in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["Answer"]) -> "Answer":
        def whole(name: str) -> Floats:
            return np.concatenate([getattr(part, name) for part in parts], axis=-1)

        return cls(*(whole(each.name) for each in fields(cls)))

    def over(self, other: "Answer") -> "Answer":
        """The ratio, to first order."""
        below = np.where(other.value != 0, other.value, np.finfo(float).tiny ** 0.25)
        value = self.value / below
        # Both may be off in step or against each other, which paths drawn apart do not show.
        own, others = np.sqrt(self.variance), np.abs(value) * np.sqrt(other.variance)
        deviations = self.deviations - value * other.deviations
        deviations *= (own + others) / np.maximum(np.hypot(own, others), np.finfo(float).tiny)
        return Answer(
            value,
            self.on_levels / np.where(other.on_levels != 0, other.on_levels, below),
            deviations / below,
            (self.shares + other.shares) / 2,
            (self.integration + value**2 * other.integration) / below**2,
            (self.bias + np.abs(value) * other.bias) / np.abs(below),
            (self.bias_ahead + np.abs(value) * other.bias_ahead) / np.abs(below),
        )


@dataclass(frozen=True)
class _Question:
    value: Statistic
    for_paths: Statistic  # a smoothed form, which shows small differences on few points
    cloud: Callable[[int], Cloud]  # of so many points
    points_for_paths: int
    is_linear: bool = False


class Questioner:
    """Keeps the draws on each cloud, so that several questions share them."""

    def __init__(self, emulator: Emulator, shares: bool = True) -> None:
        """Only a planner needs the terms' `shares`, which take most of an answer's time."""
        self.emulator, self._shares = emulator, shares
        self._clouds: dict[tuple[str, int], tuple[Cloud, Floats]] = {
            ("paths", CLOUD_POINTS): (emulator.cloud, emulator.cloud_features)
        }
        self._tails: dict[tuple[Functional, int], Tail] = {}
        self._draws: dict[tuple[int, str, int], Draws] = {}

    def means(self, enough: Floats | float = 0.0) -> Answer:
        """Of all columns. Integration is refined no further than to the error `enough`."""
        return self.functional(MEAN, slice(0, self.emulator.layout.width), enough)

    def functional(
        self,
        functional: Functional,
        columns: slice,
        enough: Floats | float = 0.0,
        proposal: tuple[str, Callable[[int], Cloud]] | None = None,
    ) -> Answer:
        """A `proposal` is a named cloud in place of the inputs' own. A far tail gets one."""
        if proposal is None and (tail := self.tail(functional, columns)) and tail.is_far:
            proposal = f"{functional} of {tail.column}", tail.cloud
        name, cloud = proposal or ("values", self._cloud_for_values)
        of_paths = partial(functional.of_draws, smoothed=True)
        question = _Question(functional.of_draws, of_paths, cloud, CLOUD_POINTS, functional == MEAN)
        answer = self._answer(question, columns, (name, name if proposal else "paths"), enough)[0]
        if not isinstance(functional, Probability):
            return answer
        # Plain points show nothing of an event that none of them meets.
        is_unseen = (answer.integration == 0) & (proposal is None)
        integration = np.where(is_unseen, _FEWEST_POINTS**-2.0, answer.integration)
        return replace(answer, value=answer.value.clip(0, 1), integration=integration)

    def _cloud_for_values(self, points: int) -> Cloud:
        """Wider points tame the tails, while the inputs are few enough for even weights."""
        space = self.emulator.space
        is_wider = space.inputs.unbounded and space.dimension <= _FEW_INPUTS
        return space.cloud(self.emulator.seed, "values", points, space.wider if is_wider else 1.0)

    def level_variances(self) -> Floats:
        """Of each level's values and of each term, as (2, level, column), noise included."""
        emulator, weights = self.emulator, self.emulator.cloud.weights
        found = np.zeros((2, len(emulator.levels), emulator.layout.width))
        for block in emulator.blocks:
            values = self.draws(block).on_levels
            offsets = np.array([values, np.diff(values, axis=0, prepend=0)])
            offsets -= (weights @ offsets)[..., None, :]
            covariances = np.swapaxes(offsets, -1, -2) @ (weights[:, None] * offsets)
            for k, ladder in enumerate(block.ladders):
                size = float(weights @ values[0, :, k]) if ladder.transform.sign else 1.0
                noise = np.square([size * term.noise for term in ladder.terms])
                covariances[..., k, k] += [np.full_like(noise, noise[0]), noise]
            found[..., block.columns] = (covariances @ block.basis * block.basis).sum(axis=-2)
        return found.clip(0)

    def level_correlations(self, column: int) -> Floats:
        """Between the levels' values of one column. NaN for a level on which it is constant."""
        emulator = self.emulator
        values = np.zeros((len(emulator.levels), len(emulator.cloud.weights)))
        for block in emulator.blocks:
            if column in block.columns:
                values = self.draws(block).on_levels @ block.basis[:, block.columns == column][:, 0]
        covariance = np.atleast_2d(np.cov(values, aweights=emulator.cloud.weights))
        spreads = np.sqrt(np.diag(covariance))
        with np.errstate(invalid="ignore"):
            return np.asarray(covariance / np.outer(spreads, spreads))

    def tail(self, functional: Functional, columns: slice) -> Tail | None:
        """For a probability, a quantile or a CVaR of one number."""
        is_of_a_tail = isinstance(functional, Probability | Quantile | TailMean)
        if not is_of_a_tail or columns.stop - columns.start > 1 or self.emulator.space.is_focused:
            return None
        if (key := (functional, columns.start)) not in self._tails:
            self._tails[key] = Tail(self.emulator, columns.start, functional)
        return self._tails[key]

    def sobol_indices(
        self, inputs: Mapping[str, Sequence[int]], columns: slice, enough: Floats | float = 0.0
    ) -> Answer:
        """Its columns run through (first order or total, input, entry)."""
        cloud = partial(_pick_freeze_cloud, self.emulator, list(inputs.values()))
        statistic = partial(_sobol_indices, len(inputs))
        name = f"indices {list(inputs.values())}"
        question = _Question(statistic, statistic, cloud, _POINTS_FOR_INDICES)
        answer, entries = self._answer(question, columns, (name, name), enough)
        # A smooth function may credit a jump to the wrong input, and all its paths may agree.
        unpredicted = self._unpredicted_shares()[entries]
        answer = replace(answer, integration=answer.integration + unpredicted**2)
        kinds = _rank_among_equals(entries)
        return answer.of_columns(np.lexsort((entries, kinds)))

    def _unpredicted_shares(self) -> Floats:
        """By column, the share of its variance that is missed when each run is left out."""
        found = np.zeros(self.emulator.layout.width)
        for block in self.emulator.blocks:
            firsts = [ladder.terms[0] for ladder in block.ladders]
            shares = np.square([term.typical_miss / (term.scale or 1) for term in firsts])
            parts = self.draws(block).best.var(axis=0)[:, None] * block.basis**2
            whole = np.maximum(parts.sum(axis=0), np.finfo(float).tiny)
            found[block.columns] = shares.clip(max=1) @ parts / whole
        return found

    def draws(self, block: Block, name: str = "paths", points: int = CLOUD_POINTS) -> Draws:
        key = int(block.columns[0]), name, points
        if key not in self._draws:
            self._draws[key] = Draws(block, self._clouds[name, points][1])
        return self._draws[key]

    def _on(self, block: Block, question: _Question, name: str, points: int) -> tuple[Draws, Cloud]:
        if (name, points) not in self._clouds:
            space, cloud = self.emulator.space, question.cloud(points)
            self._clouds[name, points] = cloud, space.features_of(space.at(cloud.scores))
        return self.draws(block, name, points), self._clouds[name, points][0]

    def _answer(
        self, question: _Question, columns: slice, names: tuple[str, str], enough: Floats | float
    ) -> tuple[Answer, Ints]:
        """Also the column of the outputs that each of its columns is about."""
        parts, about = [], []
        enough = np.broadcast_to(enough, columns.stop - columns.start)
        for block in self.emulator.blocks:
            own = np.flatnonzero((block.columns >= columns.start) & (block.columns < columns.stop))
            if own.size:
                least = enough[block.columns[own] - columns.start]
                parts.append(self._of_block(question, block, own, names, least))
                about.append(np.tile(block.columns[own], len(parts[-1].value) // len(own)))
        order = np.argsort(entries := np.concatenate(about), kind="stable")
        return Answer.joined(parts).of_columns(order), entries[order]

    def _of_block(
        self, question: _Question, block: Block, own: Ints, names: tuple[str, str], enough: Floats
    ) -> Answer:
        draws, cloud = self._on(block, question, names[1], question.points_for_paths)
        answer = _errors(question, block, own, draws, cloud, self._shares)
        most = np.inf if enough.any() else _MOST_UNASKED * question.points_for_paths // CLOUD_POINTS
        enough = np.tile(enough, len(answer.value) // len(own))
        error = np.sqrt(answer.variance + answer.bias**2)
        enough = np.maximum(enough, _SHARE_OF_INTEGRATION * error)
        copies = max(len(cloud) // question.points_for_paths, 1)
        work = copies * sum(len(term.values) for term in block.ladders[0].terms)
        work *= (
            len(block.ladders) if question.is_linear else max(len(own) // 16, len(block.ladders))
        )
        points = _FEWEST_POINTS * question.points_for_paths // CLOUD_POINTS
        while True:
            draws, cloud = self._on(block, question, names[0], points)
            of = partial(_applied, question.value, question.is_linear, block, own)
            parts = (slice(first, None, REPLICATIONS) for first in range(REPLICATIONS))
            replicates = np.array(
                [of(draws.best[each], cloud.part(each).weights) for each in parts]
            )
            # Doubled, since few replicates of a long tail tend to agree too well.
            integration = (replicates - replicates[0]).var(axis=0, ddof=1) / (REPLICATIONS / 2)
            if len(cloud) < points:  # a posterior has only so many draws
                break
            points *= 4
            if not (integration > enough**2).any() or points > min(most, _MOST_WORK / work):
                break
        return replace(
            answer,
            value=of(draws.best, cloud.weights) + answer.value,
            on_levels=of(draws.on_levels, cloud.weights),
            integration=answer.integration + integration,
        )


def _rank_among_equals(ordered: Ints) -> Ints:
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)


def _applied(
    statistic: Statistic,
    is_linear: bool,
    block: Block,
    own: Ints,
    components: Floats,
    weights: Floats,
    added: Floats | None = None,
) -> Floats:
    """The statistic of the block's columns `own`, with `added` to each of the block's columns."""
    added = np.zeros(len(block.columns)) if added is None else added
    if is_linear:
        return block.expanded(statistic(components, weights), own) + added[own]
    parts = np.array_split(own, -(-len(own) * components[..., 0].size // _VALUES_AT_ONCE))
    found = [
        statistic(block.expanded(components, part) + added[part], weights)
        for part in parts
        if part.size
    ]
    lead = found[0].shape[:-1]
    by_kind = [each.reshape(*lead, -1, len(part)) for each, part in zip(found, parts, strict=False)]
    return np.concatenate(by_kind, axis=-1).reshape(*lead, -1)


def _errors(
    question: _Question, block: Block, own: Ints, draws: Draws, cloud: Cloud, shares: bool
) -> Answer:
    """Its `value` is only what the paths add to the best function's, on average."""
    kept = slice(None)
    if not question.is_linear and question.points_for_paths == len(cloud):
        points = max(_MOST_VALUES // (CLOUD_POINTS * len(own)), _POINTS_FOR_LONG_ARRAYS)
        kept = slice(None, None, max(len(cloud) // points, 1))

    def of(components: Floats, added: Floats | None = None) -> Floats:
        statistic, weights = question.for_paths, cloud.part(kept).weights
        components = components[..., kept, :]
        return _applied(statistic, question.is_linear, block, own, components, weights, added)

    best, terms = of(draws.best), range(len(block.ladders[0].terms))
    changes = of(draws.paths(noisy=True)) - best
    by_term = np.ones((1, len(best)))
    if len(terms) > 1 and shares:
        by_term = np.array([((of(draws.paths(term)) - best) ** 2).mean(axis=0) for term in terms])
    doubts = np.abs(of(draws.with_mesh_doubts()) - best)
    ahead = np.hstack([ladder.doubt_ahead for ladder in block.ladders])
    # What the components leave out averages away in a mean, and may shift any other statistic.
    runs = len(block.ladders[0].terms[0].values)
    rest = (of(draws.best, block.rest) - best) ** 2 / (runs if question.is_linear else 1)
    shift = np.median(changes, axis=0)
    return Answer(
        shift,
        np.zeros((len(terms), len(best))),
        changes - shift,
        by_term / np.maximum(by_term.sum(axis=0), np.finfo(float).tiny),
        rest,
        doubts.sum(axis=0),
        ahead @ doubts,
    )


def _pick_freeze_cloud(emulator: Emulator, inputs: list[Sequence[int]], points: int) -> Cloud:
    """Blocks of points: A, B, and A with each input in turn taken from B."""
    dimension, rare = emulator.space.dimension, emulator.space.rare_values
    in_second = [
        replace(value, direction={j + dimension: part for j, part in value.direction.items()})
        for value in rare
    ]
    normal = normal_scores(emulator.seed, "indices", points, 2 * dimension)
    # Wider points tame a long tail, while the inputs are few enough for even weights.
    both = cloud_of(normal, rare + in_second, 1 + 0.5 / max(dimension, 2) ** 1.5)
    first, second = np.hsplit(both.scores, 2)
    mixed = [np.where(np.isin(np.arange(dimension), own), second, first) for own in inputs]
    blocks = [first, second, *mixed]
    return Cloud(np.vstack(blocks), np.tile(both.weights, len(blocks)) / len(blocks))


def _sobol_indices(inputs: int, values: Floats, weights: Floats) -> Floats:
    """By Saltelli's estimator of the first order and Jansen's of the total."""
    blocks = values.reshape(*values.shape[:-2], inputs + 2, -1, values.shape[-1])
    weights = weights[: blocks.shape[-2]] * (inputs + 2)
    blocks = blocks - blocks[..., :1, :1, :]  # so that a constant has no variance at all
    blocks -= (weights @ blocks[..., :2, :, :]).mean(axis=-2)[..., None, None, :]
    first, second, mixed = blocks[..., :1, :, :], blocks[..., 1:2, :, :], blocks[..., 2:, :, :]
    variance = weights @ (first**2 + second**2) / 2
    parts = [weights @ (second * (mixed - first)), weights @ (mixed - first) ** 2 / 2]
    indices = np.concatenate(parts, axis=-2) / np.where(variance > 0, variance, np.inf)
    return np.asarray(indices.reshape(*values.shape[:-2], -1))
