"""Brownian paths by bridge construction, for multilevel and quasi-Monte Carlo models."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks


def brownian_bridge(x: Floats, duration: float = 1.0) -> Floats:
    """Brownian paths at `steps + 1` equidistant times from 0 to `duration`.

    `x` holds standard normal inputs of shape `(samples, steps)`. The first column sets the end
    point and later columns halve the steps, so the leading columns carry most of the variance.
    With an even number of steps, the leading half of the columns gives the same path at every
    second time: `brownian_bridge(x[:, : steps // 2])` is `brownian_bridge(x)[:, ::2]`. That is
    the coupling which the default `restrict` of a model expects.
    """
    from mlqmc_models.path_kernels import fill_bridges

    shape = np.shape(x)
    if len(shape) != 2 or shape[1] == 0:
        raise ValueError(f"x has shape {shape}; expected (samples, steps) with at least one step")
    paths = np.empty((shape[0], shape[1] + 1))
    fill_bridges(checks.batch(x, shape[1]), checks.positive("duration", duration), paths)
    return paths
