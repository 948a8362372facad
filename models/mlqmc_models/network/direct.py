"""Direct solution by banded Cholesky factorisation."""

import math

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models.network.system import Networks, SolverError


def solve_directly(networks: Networks) -> Floats:
    from scipy.linalg import cho_solve_banded, cholesky_banded

    box = networks.leak.shape[1:]
    pitches = [math.prod(box[axis + 1 :]) for axis in range(len(box))]
    solutions = np.empty_like(networks.source)
    for solution, links, leak, source in zip(solutions, *networks, strict=True):
        bands = np.zeros((pitches[0] + 1, leak.size), order="F")
        bands[0] = leak.ravel()
        for pitch, link in zip(pitches, links.reshape(len(box), -1), strict=True):
            bands[0] += link + np.roll(link, pitch)
            bands[pitch] -= link
        try:
            factor = cholesky_banded(bands, overwrite_ab=True, lower=True)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise SolverError(
                "the Cholesky factorisation failed: the coefficient is not finite, or varies too "
                "much for double precision; lower its variance"
            ) from error
        solution.flat = cho_solve_banded((factor, True), source.ravel(), check_finite=False)
    return solutions
