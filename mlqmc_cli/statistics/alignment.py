"""Maps that take an output's values on each resolution close to those of the answer.

Discretisation mostly shifts and stretches an output. A fine level's few samples show that well,
but they say little of a far quantile or a fourth power. So each resolution's values are mapped
before a statistic is taken of them. The sum over levels telescopes for any maps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.core.groups import Group, is_ladder
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.statistics.draws import Draws

# Spreads are matched where a line explains this share of the variance, on at least so many samples.
_LEAST_EXPLAINED, _FEWEST_SAMPLES = 0.9, 4
# The maps rest on the first samples: up to so many, and so many values, but no fewer than the last.
_MOST_ROWS, _MOST_VALUES, _FEWEST_ROWS = 2**15, 2**19, 64
# An atom has at least so many samples and this share of them. Fewer ties come from rounding.
_SAMPLES_IN_ATOM, _SHARE_IN_ATOM = 3, 1e-3
# Atoms are followed column by column, so in a wider output they stay where they are.
_MOST_COLUMNS_FOLLOWED = 256


@dataclass(frozen=True)
class Map:
    """By column: y -> image + stretch (y - origin), or y itself where it does not `move`.

    `atoms` has, for some of the latter columns, the values of the atoms and where they go.
    """

    origin: Floats
    image: Floats
    stretch: Floats
    moves: Flags | bool = True
    atoms: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    def __call__(self, values: Floats) -> Floats:
        if not (np.any(self.moves) or self.atoms):
            return values
        mapped = np.where(self.moves, self.image + self.stretch * (values - self.origin), values)
        for column, (source, target) in self.atoms.items():
            mapped[..., column] = _through(source, target, values[..., column])
        return mapped

    @property
    def inverse(self) -> "Map":
        atoms = {column: (target, source) for column, (source, target) in self.atoms.items()}
        return Map(self.image, self.origin, 1 / self.stretch, self.moves, atoms)


def _through(source: Floats, target: Floats, values: Floats) -> Floats:
    """The piecewise linear map that takes each of `source` exactly to its `target`."""
    place = np.minimum(np.searchsorted(source, values), len(source) - 1)
    between = values + np.interp(values, source, target - source)
    return np.where(source[place] == values, target[place], between)


@dataclass(frozen=True)
class Scatter:
    """The moments of a group's members that the maps are made from."""

    group: Group
    coefficients: Sequence[float]
    count: int
    means: Floats  # (member, column)
    covariance: Floats  # (member, member, column)

    @classmethod
    def of_values(cls, group: Group, term: Draws, values: Floats) -> "Scatter":
        deviations = values - values[:, :1]  # so that a constant's mean is exact
        means = deviations.mean(axis=1)
        deviations -= means[:, None]
        count = values.shape[1]
        covariance = np.einsum("asc,bsc->abc", deviations, deviations) / max(count - 1, 1)
        return cls(group, term.coefficients, count, values[:, 0] + means, covariance)

    def variance_of(self, weights: Floats) -> Floats:
        """Of the sum of the members with these weights, given as (member, column)."""
        variance = np.einsum("ac,abc,bc->c", weights, self.covariance, weights)
        return np.asarray(np.maximum(variance, 0))


@dataclass(frozen=True)
class Alignment:
    maps: Mapping[Resolution, Map]
    # By correction, in the answer's units: the standard deviation of the correction itself, and the
    # root mean square of what the maps leave of it.
    spreads: Mapping[Group, Floats]
    residuals: Mapping[Group, Floats]
    has_atoms: Flags

    @classmethod
    def of(cls, terms: Mapping[Group, Draws], dropped: int, width: int) -> "Alignment":
        """The first so many terms are corrections below the coarsest level in use."""
        rows, groups = int(np.clip(_MOST_VALUES // width, _FEWEST_ROWS, _MOST_ROWS)), list(terms)
        leading = [term.leading(rows) for term in terms.values()]
        scatters = list(map(Scatter.of_values, groups, terms.values(), leading))
        atoms = _has_atoms(leading[dropped][0])
        if groups[0].key:
            return cls(_of_fidelities(scatters[0], ~atoms), {}, {}, atoms)
        found = cls.by_lines(scatters, dropped, atoms)
        if is_ladder(groups) and width <= _MOST_COLUMNS_FOLLOWED:
            for column in np.flatnonzero(atoms).tolist():
                found._follow_atoms(column, groups, [each[..., column] for each in leading])
        return found

    def _follow_atoms(self, column: int, groups: list[Group], leading: list[Floats]) -> None:
        """Adds a column's atoms to the maps, if they move with the level."""
        path, seen = _path_of_atoms(groups, leading)
        last = path[groups[-1][0]]
        if all((atoms == last).all() for atoms in path.values()):
            return
        for level, atoms in path.items():
            self.maps[level].atoms[column] = atoms, last
        for group, members in zip(groups, leading, strict=True):
            if len(group) > 1:
                fine, coarse = (_through(path[group[k]], last, members[k]) for k in (0, -1))
                whole, left = self.residuals[group][column], np.sqrt(np.mean((fine - coarse) ** 2))
                self.spreads[group][column] = whole
                self.residuals[group][column] = max(left, whole * (1 - seen[group]))

    @classmethod
    def by_lines(cls, scatters: Sequence[Scatter], dropped: int, atoms: Flags) -> "Alignment":
        """For levels or indices, of which the first so many are no part of the sum.

        Each resolution is first matched to the coarsest, through those just below it. The answer's
        scale then follows from theirs by the same sum that gives the answer.
        """
        centre, ones = scatters[dropped].means[0], np.ones(len(atoms))
        down, moves = {scatters[0].group[-1]: Map(centre, centre, ones)}, np.zeros(len(atoms), bool)
        spreads, residuals, last = {}, {}, np.zeros(len(atoms))
        for each in sorted((s for s in scatters if len(s.group) > 1), key=lambda s: s.group):
            for member in each.group[1:]:
                down.setdefault(member, down[each.group[-1]])
            down[each.group[0]], changes, spread, left = _matched(each, down, ~atoms)
            # Samples that all lie in an atom show nothing of the correction beside it.
            last = np.where(atoms & (left == 0), last, left)
            spreads[each.group], residuals[each.group], moves = spread, last, moves | changes
        up = [
            _combination([down[member].inverse for member in each.group], each.coefficients, centre)
            for each in scatters[dropped:]
        ]
        image, stretch = sum(each.image for each in up), sum(each.stretch for each in up)
        answer = Map(centre, np.asarray(image), np.where(stretch > 0, stretch, 1))
        maps = {
            member: Map(each.origin, answer(each.image), answer.stretch * each.stretch, moves)
            for member, each in down.items()
        }
        spreads = {group: moves * answer.stretch * each for group, each in spreads.items()}
        residuals = {group: answer.stretch * each for group, each in residuals.items()}
        return cls(maps, spreads, residuals, atoms)


def _combination(lines: Sequence[Map], weights: Sequence[float], origin: Floats) -> Map:
    images, stretches = [each(origin) for each in lines], [each.stretch for each in lines]
    return Map(origin, np.dot(weights, images), np.dot(weights, stretches))


def _matched(
    scatter: Scatter, down: Mapping[Resolution, Map], allowed: Flags
) -> tuple[Map, Flags, Floats, Floats]:
    """The line that gives a group's first member the mean and spread that the others predict.

    Also where that differs from the line which they imply, and the standard deviation and the root
    mean square of the correction with the implied line and with this one.
    """
    lines, (mean, *means) = [down[member] for member in scatter.group[1:]], scatter.means
    weights = -np.array(scatter.coefficients[1:]) / scatter.coefficients[0]
    implied = _combination(lines, list(weights), mean)
    slopes = weights[:, None] * [each.stretch for each in lines]
    predicted = np.dot(weights, [line(each) for line, each in zip(lines, means, strict=True)])

    def variance_left(stretch: Floats) -> Floats:
        return scatter.variance_of(np.vstack([-stretch, slopes]))

    own, of_prediction = scatter.covariance[0, 0], variance_left(0 * mean)
    covariance = (slopes * scatter.covariance[0, 1:]).sum(axis=0)
    is_linear = covariance > np.sqrt(_LEAST_EXPLAINED * own) * np.sqrt(of_prediction)
    before, shift = variance_left(implied.stretch), predicted - implied.image
    stretches = allowed & is_linear & (before > 0) & (scatter.count >= _FEWEST_SAMPLES)
    shifts = stretches | (allowed & (shift**2 > before))
    matching = np.sqrt(of_prediction / np.where(stretches, own, 1))
    stretch = np.where(stretches, matching, np.where(implied.stretch > 0, implied.stretch, 1))
    line = Map(mean, np.where(shifts, predicted, implied.image), stretch)
    return line, shifts, np.sqrt(before), np.sqrt(variance_left(stretch) + ~shifts * shift**2)


def _of_fidelities(pilot: Scatter, allowed: Flags) -> dict[Resolution, Map]:
    """Each model gets the reference's mean, spread and sign, on the samples that all share."""
    maps = {}
    for k, model in enumerate(pilot.group):
        reference, own = pilot.covariance[0, 0], pilot.covariance[k, k]
        moves = allowed & (reference > 0) & (own > 0) & (k > 0)
        size = np.sqrt(np.divide(reference, own, np.ones_like(own), where=moves))
        stretch = np.copysign(size, pilot.covariance[0, k])
        maps[model] = Map(pilot.means[k], pilot.means[0], stretch, moves)
    return maps


def _samples_in_atom(count: int) -> int:
    return max(_SAMPLES_IN_ATOM, int(_SHARE_IN_ATOM * count))


def _has_atoms(values: Floats) -> Flags:
    """By column of (sample, column): whether some value has a probability of its own, below 1."""
    ordered, apart = np.sort(values, axis=0), _samples_in_atom(len(values)) - 1
    return np.asarray(
        (ordered[apart:] == ordered[:-apart]).any(axis=0) & (ordered[0] < ordered[-1])
    )


def _path_of_atoms(
    groups: Sequence[Group], leading: Sequence[Floats]
) -> tuple[dict[Resolution, Floats], dict[Group, float]]:
    """Where the coarsest level's atoms lie on each level, and the share that each group shows.

    Each moves as the samples in it do, or like the others if it has none. One that has stayed, as a
    cap or a payoff of 0 often does, is taken to stay unless several samples go to one new value.
    """
    values, counts = np.unique(leading[0][-1], return_counts=True)
    atoms = values[counts >= _samples_in_atom(counts.sum())]
    path, shown, stays = {groups[0][-1]: atoms}, {}, np.zeros(len(atoms), bool)
    for group, (fine, *others) in zip(groups, leading, strict=True):
        if not others:
            continue
        moves, moved, is_new = np.zeros_like(stays), atoms.copy(), ~np.isin(fine, atoms)
        for k, atom in enumerate(atoms):
            partners, counts = np.unique(fine[is_new & (others[-1] == atom)], return_counts=True)
            moves[k] = atom not in fine and counts.max(initial=0) > stays[k]
            stays[k] = atom in fine or (stays[k] and not moves[k])
            moved[k] = partners[counts.argmax()] if moves[k] else atom
        if moves.any():
            slope = np.ptp(moved[moves]) / np.ptp(atoms[moves]) if moves.sum() > 1 else 1
            guess = moved[moves][0] + slope * (atoms - atoms[moves][0])
            atoms = np.sort(np.where(moves | stays, moved, guess))
        path[group[0]], shown[group] = atoms, float((moves | stays).mean())
    return path, shown
