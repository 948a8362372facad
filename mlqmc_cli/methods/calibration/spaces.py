"""The inputs as a calibration's emulator sees them: in the experiments, or under the posterior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.emulator.space import Cloud, InputSpace, normal_scores
from mlqmc_cli.statistics.measurements import Calibration

# Paths are compared on so many points. A posterior is small, so its errors vary little across it.
PATH_POINTS = 256


class FocusedSpace(InputSpace):
    """Its clouds are `points(count)`, which are scores of equal weight, and may be fewer."""

    is_focused = True

    def __init__(self, whole: InputSpace, points: Callable[[int], Floats]) -> None:
        super().__init__(whole.inputs, whole.dimension)
        self.features, self._points = whole.features, points

    def cloud(self, seed: int, purpose: str, points: int, spread: float = 1.0) -> Cloud:
        scores = self._points(min(points, PATH_POINTS) if purpose == "paths" else points)
        return Cloud(scores, np.full(len(scores), 1 / len(scores)))


def prior_points(calibration: Calibration, seed: int, purpose: str, count: int) -> Floats:
    return normal_scores(seed, purpose, count, calibration.unknowns)


def in_experiments(whole: InputSpace, calibration: Calibration, seed: int) -> InputSpace:
    """The prior, in the experiments' conditions. Those may lie far out in their distributions."""

    def points(count: int) -> Floats:
        return calibration.in_turn(prior_points(calibration, seed, "prior", count))

    space = FocusedSpace(whole, points)
    in_use = whole.cloud(seed, "in use", PATH_POINTS).scores
    x = whole.at(np.vstack([points(2 * PATH_POINTS), in_use]))
    space.features = [
        replace(each, centre=0.0, spread=1.0).standardised(x)
        if each.coordinate in calibration.fixed and each.kind != "is"
        else each
        for each in whole.features
    ]
    return space


def under_posterior(
    whole: InputSpace, fixed: list[int], draws: Callable[[int], Floats], seed: int
) -> InputSpace:
    """For predictions, in which the conditions, `fixed`, have their own distributions."""
    free = [j for j in range(whole.dimension) if j not in fixed]

    def points(count: int) -> Floats:
        drawn = draws(count)
        scores = normal_scores(seed, "predictions", len(drawn), whole.dimension)
        scores[:, free] = drawn[:, : len(free)]
        return scores

    return FocusedSpace(whole, points)
