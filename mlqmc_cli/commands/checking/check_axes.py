"""`mlqmc check` for a model with axes: do its mixed differences fall as products?"""

import itertools

import numpy as np

from mlqmc_cli.methods.multi_index.grid import Grid, step
from mlqmc_cli.methods.terms import fewest_points
from mlqmc_cli.sampling.loop import Loop
from mlqmc_cli.store.record import Json

# The indices whose levels add up to at most this, with so many samples each.
_TOTAL, _SAMPLES = 3, 32
# Differences that keep this share from one level to the next do not fall.
_FLAT = 0.9


def mixed_differences(loop: Loop, samples: int | None, column: int) -> Json:
    """The low indices' mixed differences and any warnings. `loop` has the multi-index method."""
    grid, points = Grid.of(loop.setting), fewest_points(loop.setting, samples or _SAMPLES)
    taken = loop.take({grid.group(index): points for index in grid.up_to(_TOTAL)})
    levels = {grid.index(level.group.resolution): level for level in taken.statistics.levels}
    sizes = {
        index: float(np.hypot(lv.correction.mean[column], lv.correction.variance[column] ** 0.5))
        for index, lv in levels.items()
    }
    origin, findings = (0,) * len(grid.base), []
    for axis in grid.axes:
        line = [sizes.get(step(origin, axis, level)) for level in range(_TOTAL + 1)]
        if line[1] == 0:
            findings.append(f"Axis {axis} changes nothing. Does the model use level[{axis}]?")
        elif line[-1] and line[-2] and line[-1] > _FLAT * line[-2]:
            findings.append(f"The differences along axis {axis} do not fall by level {_TOTAL}.")
    for axis, other in itertools.permutations(grid.axes, 2):
        first, second = (sizes.get(step(step(origin, other), axis, level)) for level in (1, 2))
        if first and second and second > _FLAT * first and second > 1e-9 * sizes[origin]:
            findings.append(
                f"The mixed differences of axes {axis} and {other} do not fall along axis {axis}. "
                "If finer levels do not mend that, refining both together is cheaper: set "
                'method.estimator = "extrapolated".'
            )
    rows = [
        {
            "index": level.group.resolution,
            "samples": level.samples,
            "mean": level.correction.mean[column],
            "variance": level.correction.variance[column],
            "cost": level.cost,
        }
        for level in levels.values()
    ]
    return {"indices": rows, "findings": findings}
