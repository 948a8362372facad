"""Point generation beside SciPy and QMCPy: `python -m benchmarks.points`.

A peer runs at the best of several batch sizes, and we at the size that a run uses: in turns, on one
thread, timed by process CPU time. A ratio is the peer's time over ours: the median of the rounds,
then their range.
"""

import re
import statistics
import time
import warnings
from collections import Counter
from collections.abc import Callable
from importlib.util import find_spec

import numba
import numpy as np
from mlqmc_models.darcy import FlowCell
from mlqmc_models.network.iteration import solve_rows
from mlqmc_models.separable_kernels import sum_axes
from scipy.special import ndtri
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from benchmarks.figures import spread
from benchmarks.recorded import figures
from mlqmc_cli.core.moment_kernels import central_moments
from mlqmc_cli.core.moments import moments_of
from mlqmc_cli.points import PointSpec, open_stream
from mlqmc_cli.points.kernels import digital, lattice, normal, pcg
from mlqmc_cli.points.spec import Kind

# Opens a generator, untimed, and returns its function from (start, stop) to points.
Contender = Callable[[], Callable[[int, int], object]]

DIMENSION = 256
BLOCK_VALUES = 2**16
PEER_BATCHES = (2**6, 2**8, 2**10, 2**12, 2**14)
ROUNDS = 21
SECONDS = 0.03
MOST_POINTS = 2**20
HOT_KERNELS = (
    *(digital.walk, lattice.fill_rows, pcg.draw, normal.invert),
    *(central_moments, sum_axes, solve_rows),
)
# On x86 and on ARM.
PACKED = r"\bv?(add|sub|max|div|sqrt|fmadd\d+)p[sd]\b|\bf(add|sub|max|div|sqrt)\S*\s+v\d"


def nanoseconds(contender: Contender, batch: int, dimension: int) -> float:
    """CPU time a coordinate, over consecutive batches of a new generator."""
    draw = contender()
    draw(0, batch)
    done, elapsed, began = batch, 0.0, time.process_time()
    while elapsed < SECONDS and 2 * done <= MOST_POINTS:
        for start in range(done, 2 * done, batch):
            draw(start, start + batch)
        done *= 2
        elapsed = time.process_time() - began
    return 1e9 * elapsed / ((done - batch) * dimension)


def ours(kind: Kind, method: str, dimension: int = DIMENSION, replications: int = 1) -> Contender:
    spec = PointSpec(kind, seed=1, replications=replications)
    # A small draw would leave the kernels to be loaded while a later one is timed.
    getattr(open_stream(spec, 0, DIMENSION), method)(0, 2**10)
    return lambda: getattr(open_stream(spec, 0, dimension), method)


def scipy_sobol(gaussian: bool) -> Contender:
    def contender() -> Callable[[int, int], object]:
        engine = qmc.Sobol(DIMENSION, seed=1)
        if gaussian:
            return lambda start, stop: ndtri(engine.random(stop - start))
        return lambda start, stop: engine.random(stop - start)

    return contender


def qmcpy_peers(name: str, orders: tuple[str, ...]) -> dict[str, Contender]:
    if find_spec("qmcpy") is None:
        return {}
    import qmcpy

    def contender(order: str) -> Contender:
        sampler = getattr(qmcpy, name)(DIMENSION, seed=1, order=order)

        def draw(start: int, stop: int) -> object:
            # Its natural orders take only ranges between powers of two.
            return sampler.gen_samples(stop - start, warn=False)

        return lambda: draw

    return {f"QMCPy {order.lower()}": contender(order) for order in orders}


def compare(work: str, mine: Contender, peers: dict[str, Contender], target: int) -> None:
    if not peers:
        print(f"{work:<22} skipped: QMCPy is not installed")
        return
    trials = [(name, batch) for name in peers for batch in PEER_BATCHES]
    name, batch = min(trials, key=lambda trial: nanoseconds(peers[trial[0]], trial[1], DIMENSION))
    rounds = [
        (
            nanoseconds(mine, BLOCK_VALUES // DIMENSION, DIMENSION),
            nanoseconds(peers[name], batch, DIMENSION),
        )
        for _ in range(ROUNDS)
    ]
    ratios = [theirs / own for own, theirs in rounds]
    own, theirs = map(statistics.median, zip(*rounds, strict=True))
    print(
        f"{work:<22} {own:5.2f} ns; {name}, batches of {batch}: {theirs:.2f} ns; ratio "
        f"{spread(ratios)}, target {target}"
    )
    figures.at_least(f"{work}: times faster", statistics.median(ratios), target)


def survey() -> None:
    dimensions = (1, 3, 8, 64, 256, 2048, 8192)
    print("\nns a coordinate, at d =   " + "".join(f"{d:>7}" for d in dimensions))
    kinds: tuple[Kind, ...] = ("sobol", "lattice", "halton", "iid")
    for kind in kinds:
        for method, replications in (("uniform", 1), ("uniform", 8), ("normal", 8)):
            times = [
                min(nanoseconds(contender, BLOCK_VALUES // d, d) for _ in range(2))
                for d in dimensions
                for contender in [ours(kind, method, d, replications)]
            ]
            print(f"{kind:<9}{method:<9}K = {replications:<4}", *(f"{t:6.2f}" for t in times))


def all_use_vector_instructions() -> bool:
    """numba keeps no assembly of cached kernels, so these are compiled again."""
    print("\nVector instructions in the hot kernels")
    moments_of(0, (np.zeros((2, 1)),), 1)
    FlowCell().evaluate(0, np.zeros((1, 2000)))
    vectorised = []
    for hot in HOT_KERNELS:
        fresh = numba.jit(**hot.targetoptions)(hot.py_func)
        fresh.compile(hot.signatures[0])
        assembly = fresh.inspect_asm(hot.signatures[0])
        found = Counter("".join(match) for match in re.findall(PACKED, assembly))
        print(f"{hot.py_func.__module__:<36}", dict(found) or "NONE")
        vectorised.append(bool(found))
    return all(vectorised)


def main() -> int:
    warnings.simplefilter("ignore")
    print(f"CPU time a coordinate at d = {DIMENSION}")
    sobol_peers = qmcpy_peers("DigitalNetB2", ("GRAY", "RADICAL INVERSE"))
    sobol_peers["SciPy"] = scipy_sobol(gaussian=False)
    compare("Scrambled Sobol'", ours("sobol", "uniform"), sobol_peers, 2)
    lattice_peers = qmcpy_peers("Lattice", ("GRAY", "RADICAL INVERSE", "LINEAR"))
    compare("Shifted lattice", ours("lattice", "uniform"), lattice_peers, 20)
    normal_peers = {"SciPy with ndtri": scipy_sobol(gaussian=True)}
    compare("Normal Sobol' inputs", ours("sobol", "normal"), normal_peers, 4)
    survey()
    figures.at_least("Hot kernels are vectorised", all_use_vector_instructions(), 1)
    return figures.exit_code()


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
