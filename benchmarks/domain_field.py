"""One sample of a random field at 10^6 points, beside GSTools: `python -m benchmarks.domain_field`.

The field is Matérn with smoothness 3/2 and length 0.2 on an L-shaped part of the unit square. Times
are process CPU time, set-up included. The covariance error is the root mean square over pairs of
500 points. GSTools draws new wave numbers for each seed, so its error averages out over samples;
the figure here is that of one draw of them.
"""

import resource
import sys
import time

import numpy as np
from mlqmc_models.domain_field import DomainField
from scipy.spatial.distance import cdist

POINTS, LENGTH, TERMS, MODES = 10**6, 0.2, 256, 1000


def main() -> None:
    rng = np.random.default_rng(0)
    points = rng.random((2 * POINTS, 2))
    points = points[points.min(axis=1) < 0.5][:POINTS]
    probes = points[-500:]
    r = np.sqrt(3) * cdist(probes, probes) / LENGTH
    truth = (1 + r) * np.exp(-r)

    def report(name: str, seconds: float, terms: np.ndarray) -> None:
        error = np.sqrt(np.mean((terms.T @ terms - truth) ** 2))
        print(f"{name}: {seconds:.1f} s, covariance error {error:.2g}")

    began = time.process_time()
    field = DomainField(points[:20_000], LENGTH, TERMS)
    field.at(points)(rng.standard_normal(TERMS))
    report(f"mlqmc, {TERMS} terms", time.process_time() - began, field.at(probes)(np.eye(TERMS)))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"  peak memory {peak / 1e6:.0f} MB, variance left out {field.omitted_variance:.2%}")

    import gstools

    began = time.process_time()
    # GSTools scales the distance by the root of nu, where the usual form has that of 2 nu.
    model = gstools.Matern(dim=2, nu=1.5, len_scale=LENGTH / np.sqrt(2))
    peer = gstools.SRF(model, mode_no=MODES, seed=0)
    peer(points.T)
    seconds, phases = time.process_time() - began, peer.generator._cov_sample.T @ probes.T
    waves = np.vstack([np.cos(phases), np.sin(phases)]) / np.sqrt(MODES)
    report(f"GSTools, {MODES} modes", seconds, waves)


if __name__ == "__main__":
    main()
