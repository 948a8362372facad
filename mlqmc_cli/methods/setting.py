"""All that a method knows of the study and the model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from mlqmc_cli.core.counts import AllowedCounts
from mlqmc_cli.core.groups import Counts, Group
from mlqmc_cli.points.inputs.listed import ListedValue
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.rates import Rates
from mlqmc_cli.statistics.refinement import Meshes

if TYPE_CHECKING:
    from mlqmc_cli.statistics.emulator.space import InputSpace
    from mlqmc_cli.statistics.measurements import Calibration

ASSUMED_LAMBDA = 0.75  # for QMC points, until it can be fitted
# A level is taken to cost so many times the one before, until it has been timed.
ASSUMED_GROWTH = 4.0


@dataclass(frozen=True)
class Emulation:
    """What a run needs to begin with an emulator."""

    space: "InputSpace"
    seed: int
    are_meshes: bool  # if not, the levels are unlike models
    has_listed_levels: bool  # the study or the model says which level is the last
    may_drop: bool  # the coarsest levels
    most_runs: float = math.inf
    most_cost: float = math.inf
    batch: int = 1  # the fewest runs in a round
    reused: Counts = field(default_factory=dict)  # the groups that the run has copied
    limits: tuple[tuple[str, float], ...] = ()  # values that these outputs must be able to reach


@dataclass(frozen=True)
class Setting:
    goal: Goal
    allowed: AllowedCounts
    replications: int
    iid: bool
    coarsest: int
    last: int  # the finest level that may be used
    exact_levels: bool = False  # use all levels up to `last`; the target is that level's mean
    beyond_last: str = "Raise levels.max"  # how to get more levels
    drop_coarse: bool = False
    step: int = 1  # from one level in use to the next
    pooled: int = 1  # so many corrections count as one for the bias, where each refines too little
    estimator: str = "plain"
    keeps_samples: bool = True  # or only their moments
    any_inputs: bool = False  # any levels can be evaluated together, at inputs of our choice
    warmup: int | None = None
    fixed_points: tuple[float, ...] = ()
    rates: Rates = field(default_factory=Rates)
    interlacing: int = 1
    bayesian: bool = False
    derived: tuple[Derived, ...] = ()
    fidelity_names: tuple[str, ...] = ()  # of the levels in use, if they serve as fidelities
    axis_ends: tuple[int | None, ...] = ()  # of a model with axes: the last level of each, if any
    # Each input's coordinates, if a coordinate is the same input on every level; else None.
    inputs: Mapping[str, Sequence[int]] | None = None
    # By coordinate: the probabilities of an input's few listed values.
    listed: Mapping[int, tuple[float, ...]] = field(default_factory=dict)
    listed_values: tuple[ListedValue, ...] = ()  # those that no run may miss
    dimension: Callable[[int], int] | None = None  # of a level
    emulation: Emulation | None = None
    calibration: "Calibration | None" = None
    cost: Callable[[Group], float] | None = None  # of one sample, if declared
    positions: tuple[float, ...] = ()  # of `ladder`, if its levels refine unevenly
    meshes: Meshes | None = None  # from level 0, as `levels.size` and `levels.order` state them
    likely_meshes: Meshes | None = None  # or else as `per_level` suggests them

    @property
    def ladder(self) -> tuple[int, ...]:
        """The levels that may be used. If the last one is the target, the first step gives way."""
        if self.exact_levels:
            return self.coarsest, *range(self.last, self.coarsest, -self.step)[::-1]
        return tuple(range(self.coarsest, self.last + 1, self.step))

    @property
    def uses_indices(self) -> bool:
        """Axes are refined separately by default, unless the study needs a ladder's features."""
        is_smooth = all(each.statistic in ("ratio", "variance", "std") for each in self.derived)
        is_plain = self.keeps_samples and self.allowed.extensible and not self.bayesian
        by_default = len(self.axis_ends) > 1 and is_smooth and is_plain and not self.goal.rarest
        return self.estimator == "multi-index" or (self.estimator == "auto" and by_default)

    def finer_than(self, level: int) -> tuple[int, ...]:
        return tuple(each for each in self.ladder if each > level)

    @property
    def levels_to_extrapolate(self) -> int:
        """The fewest that give two corrections, and so a rate."""
        return 2 * self.pooled + 1

    def lacking_to_extrapolate(self, levels: list[int]) -> list[int]:
        """The next finer levels that these need for that, as far as the ladder has them."""
        return list(self.finer_than(levels[-1])[: max(self.levels_to_extrapolate - len(levels), 0)])

    @property
    def learns(self) -> bool:
        """Whether the estimator may adapt itself to the samples."""
        # Folds must be independent of each other, and a rule's error shown by its own first points.
        has_folds = self.iid or self.replications > 1
        return self.estimator == "auto" and has_folds and self.allowed.extensible

    @property
    def fits(self) -> bool:
        """Whether it fits control variates and weights, for which it reads the samples again."""
        return self.learns and self.keeps_samples

    @property
    def events(self) -> frozenset[str]:
        """The outputs that are known to be probabilities."""
        return frozenset(each.name for each in self.derived if each.threshold is not None)

    @property
    def steepest(self) -> float:
        """The fastest that a rule's variance is taken to fall with its points."""
        return 2 * self.interlacing + 0.25

    def positions_for(self, finest: int, corrections: int) -> tuple[float, ...]:
        """From the first level of so many corrections, which end at `finest`."""
        return self.positions[(finest - self.coarsest) // self.step - corrections :]

    def meshes_for(self, finest: int, corrections: int, pooled: int = 1) -> Meshes | None:
        """From the first level of so many corrections, of which each `pooled` count as one."""
        if self.meshes is None:
            return None
        steps = range(finest - corrections * self.step, finest, self.step)
        below = [max(level, self.coarsest) for level in steps]  # the first step may be short
        levels = [*below, finest, *self.finer_than(finest)][::pooled]
        return replace(self.meshes, positions=tuple(self.meshes.positions[lv] for lv in levels))

    def working_lambda(self, fitted: float | None) -> float:
        """The rate to plan with: as given, or else as fitted, within what the points can reach."""
        if self.iid:
            return 0.5
        return self.rates.lambda_ or min(max(fitted or ASSUMED_LAMBDA, 0.5), self.interlacing)
