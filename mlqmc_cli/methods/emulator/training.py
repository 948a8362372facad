"""An emulator's groups and their runs, and the levels that it is fitted on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.designs import Design, Training, key_of
from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.methods.extrapolation import extrapolation
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.emulator.emulator import Emulator
from mlqmc_cli.statistics.emulator.inverse import are_possible
from mlqmc_cli.statistics.emulator.runs import Batch, Runs
from mlqmc_cli.statistics.emulator.space import InputSpace

# A level does harm if it leaves this share of the next level's variance, on at least so many runs.
_UNEXPLAINED, _RUNS_TO_JUDGE = 0.5, 4
# Or if it failed at so many points that the next level solved.
_FAILURES_TO_DROP = 2


def training_group(
    setting: Setting,
    level: int,
    scores: Floats,
    batch: int,
    serves: Training = Training.CHOSEN,
    x: Floats | None = None,
) -> Counts:
    """The runs on one level at these points. Empty if there are none."""
    count = points_in(len(scores), setting.replications)
    return {designed_group(level, scores, batch, serves, x): count} if count else {}


def designed_group(
    level: int, scores: Floats, batch: int, serves: Training, x: Floats | None
) -> Group:
    """`x` are the points' inputs, where the scores do not give them to the last bit."""
    table = tuple(tuple(enumerate(row)) for row in scores.tolist())
    inputs = () if x is None else tuple(map(tuple, x.tolist()))
    design = Design(key_of("emulator"), serves, table=table, batch=batch, inputs=inputs)
    return Group.of(level).designed(design)


def scores_of(group: Group) -> Floats:
    assert group.design is not None
    return np.array(group.design.table)[..., 1]


def inputs_of(group: Group, space: InputSpace) -> Floats:
    assert group.design is not None
    return np.array(group.design.inputs) if group.design.inputs else space.at(scores_of(group))


@dataclass(frozen=True)
class TrainingSet:
    groups: Mapping[Group, Floats]  # the values of each one's runs
    space: InputSpace

    @cached_property
    def _x(self) -> dict[bytes, Floats]:
        """By the point's scores, so that it has the very same inputs on every level."""
        scores = np.unique(np.vstack(list(map(scores_of, self.groups))), axis=0)
        drawn = dict(zip(map(np.ndarray.tobytes, scores), self.space.at(scores), strict=True))
        return drawn | self._reused

    @cached_property
    def _reused(self) -> dict[bytes, Floats]:
        return {
            scores.tobytes(): x
            for group in self.groups
            if group.is_reused
            for scores, x in zip(scores_of(group), inputs_of(group, self.space), strict=True)
        }

    @cached_property
    def reused_scores(self) -> Floats:
        return np.reshape(list(map(np.frombuffer, self._reused)), (-1, self.space.dimension))

    def exact_inputs(self, scores: Floats) -> Floats | None:
        """For a new group at these points. None unless one is reused, and must be met exactly."""
        if not any(row.tobytes() in self._reused for row in scores):
            return None
        pairs = zip(scores, self.space.at(scores), strict=True)
        return np.array([self._x.get(row.tobytes(), x) for row, x in pairs])

    def possible(self, points: Ints) -> Ints:
        """Those that the study's inputs can take. A reused one may lie outside their support."""
        if not (self._reused and len(points)):
            return points
        return points[are_possible(self.space, self.scores_at(points), self.runs.x[points])]

    def _x_of(self, group: Group) -> Floats:
        scores = scores_of(group)[: len(self.groups[group])]
        return np.array([self._x[row.tobytes()] for row in scores])

    @cached_property
    def runs(self) -> Runs:
        runs = Runs.of(
            Batch(group.level, group.design.batch, self._x_of(group), values)
            for group, values in self.groups.items()
            if group.design
        )
        return replace(runs, has_reused=bool(self._reused))

    @property
    def batches(self) -> int:
        return 1 + max(int(level.batches.max()) for level in self.runs.levels.values())

    def scores_at(self, points: Ints) -> Floats:
        by_x = {(x + 0.0).tobytes(): np.frombuffer(scores) for scores, x in self._x.items()}
        rows = [by_x[x.tobytes()] for x in self.runs.x[points]]
        return np.reshape(rows, (len(points), self.space.dimension))

    @cached_property
    def extremes(self) -> Floats:
        """The scores of the extreme inputs that have been tried."""
        own = [scores_of(group) for group in self.groups if group.serves == Training.EXTREME]
        return max(own, key=len, default=np.zeros((0, self.space.dimension)))


def levels_in_use(runs: Runs, setting: Setting, layout: Layout) -> list[int]:
    """From the first that does no harm, up to the last whose correction has a solved run."""
    assert setting.emulation is not None
    levels = [level for level in runs.levels if setting.coarsest <= level <= setting.last]
    are_meshes = setting.emulation.are_meshes
    fewest = 1 if setting.exact_levels else 2
    for position in reversed(range(len(levels) - 1)):
        coarse, fine = levels[position : position + 2]
        was_left = not np.isin(runs.levels[fine].points, runs.levels[coarse].points).any()
        # Reused runs may lack a level, and a limit cannot be extrapolated across the gap.
        was_left |= not setting.exact_levels and fine - coarse > setting.step
        may_drop = setting.emulation.may_drop and len(setting.finer_than(coarse)) >= fewest
        if was_left or (may_drop and _does_harm(runs, coarse, fine, layout, are_meshes)):
            levels = levels[position + 1 :]
            break
    usable = [len(level) > 0 for level, _ in runs.terms(levels)] if levels else []
    count = usable.index(False) if False in usable else len(levels)
    if not count or (setting.exact_levels and levels[count - 1] < setting.last == levels[-1]):
        raise MlqmcError(
            f"Every run on level {levels[count] if levels else setting.coarsest} failed, which "
            "leaves none to go on with. `mlqmc report failures` lists them."
        )
    return levels[:count]


def _does_harm(runs: Runs, coarse: int, fine: int, layout: Layout, are_meshes: bool) -> bool:
    below, above = runs.levels[coarse], runs.levels[fine]
    failed = np.setdiff1d(below.points, below.solved.points)
    if np.isin(failed, above.solved.points).sum() >= _FAILURES_TO_DROP:
        return True
    if len(above.solved) > 2 * np.isin(above.points, below.points).sum():
        return True  # it was left behind, and most runs above it lack it
    upper, lower = runs.pairs(fine, coarse)
    if len(upper) < _RUNS_TO_JUDGE:
        return False
    y, x = (each - each.mean(axis=0) for each in (upper.values, lower))
    y, x = (each / np.maximum(np.abs(y).max(), np.finfo(float).tiny) for each in (y, x))
    whole, its_own = (y**2).sum(axis=0) * (np.ptp(upper.values, axis=0) > 0), (x**2).sum(axis=0)
    if are_meshes:
        # A fine mesh may show what a coarse one lacks. Only a coarse one's own excess is harm.
        left = ((y - x) ** 2).sum(axis=0) * (2 * its_own > whole) * (whole > 0)
    else:
        left = whole - (x * y).sum(axis=0) ** 2 / np.maximum(its_own, np.finfo(float).tiny)
    return any(left[own].sum() > _UNEXPLAINED * whole[own].sum() for own in layout.columns.values())


def fitted(
    runs: Runs, levels: list[int], setting: Setting, layout: Layout, apart: Sequence[Ints] = ()
) -> Emulator:
    emulation = setting.emulation
    assert emulation is not None
    extrapolate = None if setting.exact_levels else partial(extrapolation, setting, levels[-1])
    thresholds = [
        (each.of, each.threshold) for each in setting.derived if each.threshold is not None
    ]
    thresholds += [(name, limit) for name, limit in emulation.limits if name in layout.columns]
    space, seed = emulation.space, emulation.seed
    return Emulator(
        runs, levels, layout, space, seed, emulation.are_meshes, extrapolate, thresholds, apart
    )
