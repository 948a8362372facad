"""Compiled loops over Brownian paths, which are rows of `steps + 1` values starting at 0."""

import math

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel

# Unsigned indices spare numba's test for negative ones, which would double the time.
unsigned = np.uint64


@kernel(fastmath={"contract"})
def fill_bridges(x: Floats, duration: float, paths: Floats) -> None:
    steps = x.shape[1]
    first_steps = steps
    while first_steps % 2 == 0:
        first_steps //= 2
    stride = steps // first_steps
    for row in range(x.shape[0]):
        paths[row, 0] = 0.0
        paths[row, steps] = math.sqrt(duration) * x[row, 0]

    # An odd number of steps cannot be halved: walk towards the known end point.
    for k in range(1, first_steps):
        share = 1.0 / (first_steps - k + 1)
        spread = math.sqrt(duration / first_steps * (1.0 - share))
        for row in range(x.shape[0]):
            last = paths[row, (k - 1) * stride]
            paths[row, k * stride] = last + share * (paths[row, steps] - last) + spread * x[row, k]

    known = first_steps
    while known < steps:
        spread = 0.5 * math.sqrt(duration / known)
        half = stride // 2
        for row in range(x.shape[0]):
            left = 0.0
            for k in range(known):
                right = paths[row, unsigned((k + 1) * stride)]
                middle = 0.5 * (left + right) + spread * x[row, unsigned(known + k)]
                paths[row, unsigned(k * stride + half)] = middle
                left = right
        known, stride = 2 * known, half


@kernel()
def lowest_values(paths: Floats, stride: int, drift: float, volatility: float) -> Floats:
    """The minimum of `drift * k + volatility * W` over the times `k * stride`, from k = 1."""
    lowest = np.empty(paths.shape[0])
    for row in range(paths.shape[0]):
        low = math.inf
        for k in range(1, (paths.shape[1] - 1) // stride + 1):
            value = drift * k + volatility * paths[row, unsigned(k * stride)]
            low = value if value < low else low
        lowest[row] = low
    return lowest


@kernel(fastmath={"contract"})
def compound_growth(
    paths: Floats, stride: int, constant: float, linear: float, quadratic: float
) -> Floats:
    """The product of `constant + linear dW + quadratic dW²` over steps of `stride` times."""
    growth = np.empty(paths.shape[0])
    for row in range(paths.shape[0]):
        product, last = 1.0, 0.0
        for k in range(1, (paths.shape[1] - 1) // stride + 1):
            here = paths[row, unsigned(k * stride)]
            increment = here - last
            product *= constant + increment * (linear + quadratic * increment)
            last = here
        growth[row] = product
    return growth
