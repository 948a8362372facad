"""The inputs as an emulator sees them: features for its kernel, and weighted points to average."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.designs import key_of
from mlqmc_cli.points import PointSpec
from mlqmc_cli.points.inputs import Inputs
from mlqmc_cli.points.inputs.listed import ListedValue
from mlqmc_cli.points.inputs.recorded import variables_of
from mlqmc_cli.points.streams import open_stream

REPLICATIONS = 8
# The points from which each input's features are chosen.
_TYPICAL_POINTS = 2**10
# An input that is skewed by more than this may be taken by its logarithm.
_SKEWED = 0.05
# Beyond this kurtosis, an input's tails are drawn in, so that they do not decide the lengths.
_LONG_TAILED = 6.0
# In a list of up to so many numbers, one with less than this chance gets a feature of its own.
_SHORT_LIST, _RARE = 8, 0.05
# The share of a cloud's points that go to such rare values.
_SHARE_FOR_RARE = 0.125


@dataclass(frozen=True)
class Feature:
    """(g(x) - centre) / spread for one coordinate x, where `kind` names g."""

    coordinate: int
    kind: str  # "plain", "log", "asinh", "clipped" or "is"
    parameters: tuple[float, ...] = ()
    centre: float = 0.0
    spread: float = 1.0

    def of(self, x: Floats) -> Floats:
        values = x[:, self.coordinate]
        if self.kind == "log":
            values = np.log(np.maximum(values, np.finfo(float).tiny))
        elif self.kind == "asinh":
            values = np.arcsinh((values - self.parameters[0]) / self.parameters[1])
        elif self.kind == "clipped":
            values = values.clip(self.parameters[0], self.parameters[1])
        elif self.kind == "is":
            values = (values == self.parameters[0]).astype(float)
        return (values - self.centre) / self.spread

    def standardised(self, x: Floats) -> "Feature":
        values = self.of(x)
        spread = float(values.std()) if np.ptp(values) else 1.0
        return Feature(self.coordinate, self.kind, self.parameters, float(values.mean()), spread)


@dataclass(frozen=True)
class Cloud:
    """Points whose weighted mean is an expectation. Point k is in replication k % REPLICATIONS."""

    scores: Floats  # (point, coordinate), standard normal under the inputs' distribution
    weights: Floats  # they sum to 1

    @classmethod
    def of(cls, scores: Floats, weights: Floats) -> "Cloud":
        """From weights that sum to about 1. The largest make up the difference, not a tail's."""
        squares = weights**2
        weights = np.maximum(weights + (1 - weights.sum()) * squares / squares.sum(), 0)
        return cls(scores, weights / weights.sum())

    def __len__(self) -> int:
        return len(self.weights)

    def part(self, points: slice) -> "Cloud":
        weights = self.weights[points]
        return Cloud.of(self.scores[points], weights * len(self) / len(weights))


class InputSpace:
    is_focused = False  # if so, its clouds follow another distribution, such as a posterior
    fixed: Floats = np.zeros(0)  # the scores at which further inputs, after its own, are held

    def __init__(self, inputs: Inputs, dimension: int) -> None:
        self.inputs, self.dimension = inputs, dimension
        # Errors are largest in the tails, so points are spread wider than the inputs. With many
        # inputs, a little is enough to leave the usual distance from the centre.
        self.wider = 1 + 0.5 / max(dimension, 4) ** 0.5

    def at(self, scores: Floats) -> Floats:
        return self.inputs.at_scores(scores)

    def features_of(self, x: Floats) -> Floats:
        return np.column_stack([each.of(x) for each in self.features])

    def features_at(self, scores: Floats) -> Floats:
        if not len(scores):
            return np.zeros((0, len(self.features)))
        return self.features_of(self.at(scores))

    def without(self, scores: Floats, taken: Floats) -> Floats:
        """Each point once. Inputs with few values give one point for many scores."""
        if not len(scores):
            return scores
        first = np.unique(self.at(np.vstack([taken, scores])), axis=0, return_index=True)[1]
        return np.asarray(scores[np.sort(first[first >= len(taken)]) - len(taken)])

    @cached_property
    def rare_values(self) -> list[ListedValue]:
        return [each for each in self.inputs.listed_values if 0 < each.chance < _RARE]

    @cached_property
    def features(self) -> list[Feature]:
        typical = self.at(normal_scores(0, "typical", _TYPICAL_POINTS, self.dimension))
        centre = np.zeros((1, self.dimension))
        rare = [with_value(centre, value, np.array([0.5])) for value in self.rare_values]
        everything = np.vstack([typical, *map(self.at, rare)])
        variables = variables_of(self.inputs)["variables"]
        are_text = {j for each in variables if each["choices"] for j in range(*each["coordinates"])}
        return [
            feature
            for j in range(self.dimension)
            for feature in _features(j, typical, np.unique(everything[:, j]), j in are_text)
        ]

    def cloud(self, seed: int, purpose: str, points: int, spread: float = 1.0) -> Cloud:
        """Its scores are `spread` times as wide as the inputs', and rare values get more."""
        scores = normal_scores(seed, purpose, points, self.dimension)
        return cloud_of(scores, self.rare_values, spread)


class ConditionalSpace(InputSpace):
    """The first inputs of a space, with the last ones held at the scores `fixed`."""

    def __init__(self, whole: InputSpace, fixed: Floats) -> None:
        self.fixed, self._free = fixed, whole.dimension - len(fixed)
        # If none is free, one coordinate that changes nothing stands in.
        super().__init__(whole.inputs, max(self._free, 1))
        self.features, self.is_focused = whole.features, not self._free
        self.rare_values = [each for each in whole.rare_values if max(each.direction) < self._free]

    def completed(self, scores: Floats) -> Floats:
        """The same points in the whole space."""
        return np.hstack([scores[:, : self._free], np.tile(self.fixed, (len(scores), 1))])

    def at(self, scores: Floats) -> Floats:
        return super().at(self.completed(scores))


def cloud_of(normal: Floats, rare: list[ListedValue], spread: float = 1.0) -> Cloud:
    """From standard normal points, of which the last few are moved to the `rare` values."""
    scores, points = spread * normal, len(normal)
    excess = np.ones(points)  # the density, over that of the wide scores
    if values := rare[: round(_SHARE_FOR_RARE * points / REPLICATIONS)]:
        each = round(_SHARE_FOR_RARE * points / REPLICATIONS / len(values)) * REPLICATIONS
        for position, value in enumerate(values):
            own = slice(points - (position + 1) * each, points - position * each)
            scores[own] = with_value(scores[own], value, (np.arange(each) + 0.5) / each)
        excess -= each * len(values) / points
        for value in values:
            narrowing = spread * np.exp(_along(scores, value) ** 2 * (spread**-2 - 1) / 2)
            excess += each / points * has_value(scores, value) * narrowing / value.chance
    weights = np.exp((scores**2).sum(axis=1) * (spread**-2 - 1) / 2) / excess
    return Cloud(scores, weights / weights.sum())


def normal_scores(seed: int, purpose: str, points: int, dimension: int) -> Floats:
    """Scrambled Sobol' points, whatever the study's sampler."""
    spec = PointSpec("sobol", seed, REPLICATIONS)
    return open_stream(spec, key_of("emulator", purpose), dimension).normal(0, points)


def _direction(value: ListedValue, dimension: int) -> Floats:
    return np.array([value.direction.get(j, 0.0) for j in range(dimension)])


def _along(scores: Floats, value: ListedValue) -> Floats:
    return scores @ _direction(value, scores.shape[1])


def has_value(scores: Floats, value: ListedValue) -> Flags:
    chances = ndtr(_along(scores, value))
    return np.asarray((value.low <= chances) & (chances < value.high))


def with_value(scores: Floats, value: ListedValue, shares: Floats) -> Floats:
    """The points, moved into the value's slab, to these shares of the way through it."""
    move = ndtri(value.low + shares * value.chance) - _along(scores, value)
    return scores + np.outer(move, _direction(value, scores.shape[1]))


def _features(coordinate: int, typical: Floats, distinct: Floats, is_text: bool) -> list[Feature]:
    column = typical[:, coordinate]

    def indicators(values: Floats) -> list[Feature]:
        return [Feature(coordinate, "is", (each,), 0.25, 0.5) for each in values.tolist()]

    if is_text:
        return indicators(distinct[:1] if len(distinct) == 2 else distinct)
    if len(distinct) <= _SHORT_LIST:
        is_rare = (column[:, None] == distinct).mean(axis=0) < _RARE
        usual = distinct[~is_rare]
        clipped = Feature(coordinate, "clipped", (usual[0], usual[-1]))
        kept = clipped if is_rare.any() else Feature(coordinate, "plain")
        return [kept.standardised(typical), *indicators(distinct[is_rare])]
    found = Feature(coordinate, "plain").standardised(typical)
    if distinct[0] > 0 and (skewness := np.mean(found.of(typical) ** 3)) > _SKEWED:
        logarithm = Feature(coordinate, "log").standardised(typical)
        found = logarithm if abs(np.mean(logarithm.of(typical) ** 3)) < skewness else found
    if found.kind == "plain" and np.mean(found.of(typical) ** 4) > _LONG_TAILED:
        low, middle, high = np.quantile(column, [0.1, 0.5, 0.9]).tolist()
        if high > low:
            return [Feature(coordinate, "asinh", (middle, high - low)).standardised(typical)]
    return [found]
