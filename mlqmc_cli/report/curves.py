"""An output's distribution function and density on a grid, and its atoms."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.alignment import Map
from mlqmc_cli.statistics.distribution import Distribution, interpolate
from mlqmc_cli.statistics.draws import std_error

# The grid leaves out this probability at each end, and smaller atoms are not listed.
LEAST_PROBABILITY = 0.001
CDF_POINTS = 101


def curves(distribution: Distribution, evaluations: int, line: Map) -> dict[str, Floats]:
    """By column: F at `x`, and the density in the bins between `edges`, after `line` moves them.

    F's error is no less than the weight of one of the model's `evaluations`.
    """
    knots, noise = distribution.knots, distribution.raw.noise
    bins = int(np.clip(1.1 * distribution.count ** (1 / 3), 10, 50))
    ends = np.tile([LEAST_PROBABILITY, 1 - LEAST_PROBABILITY], (len(knots), 1))
    low, high = distribution.quantile(ends).T
    x, edges = (np.linspace(low, high, count, axis=1) for count in (CDF_POINTS, bins + 1))
    moved = line(edges.T).T

    def density(cdf: Floats) -> Floats:
        without_atoms = np.cumsum(np.diff(cdf, prepend=0) * ~distribution.atoms, axis=-1)
        with np.errstate(all="ignore"):
            return np.diff(interpolate(edges, knots, without_atoms)) / np.diff(moved)

    return {
        "x": line(x.T).T,
        "cdf": np.maximum.accumulate(distribution.cdf(x), axis=-1),
        "cdf_std_error": np.hypot(std_error(interpolate(x, knots, noise)), 1 / evaluations),
        "edges": moved,
        "pdf": np.maximum(density(distribution.at_knots), 0),
        "pdf_std_error": std_error(density(noise)),
    }


def atoms(distribution: Distribution, line: Map) -> list[dict[str, float]]:
    """Of a scalar: the single values that hold several samples."""
    mass, values = np.diff(distribution.at_knots[0], prepend=0), line(distribution.knots.T)[:, 0]
    errors = std_error(np.diff(distribution.raw.noise[:, 0], prepend=0))
    return [
        {"value": values[k], "probability": mass[k], "std_error": errors[k]}
        for k in np.flatnonzero(distribution.atoms[0] & (mass >= LEAST_PROBABILITY))
    ]
