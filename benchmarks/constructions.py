"""The cost of the fast constructions: `python -m benchmarks.constructions`.

Times are process CPU time: the median of the rounds, then their range. Cost that grows as N log N
keeps the last column level, once the fixed cost of a step has faded; a plain search over all
candidates would multiply it by almost 4 a row.
"""

import time
from collections.abc import Callable

from benchmarks.figures import spread
from mlqmc_cli.points import Weights
from mlqmc_cli.points.vectors import build_interlaced, build_lattice

DIMENSION = 100
ROUNDS = 3
EXPONENTS = (10, 12, 14, 16, 18)
REFERENCE = 14


def seconds(build: Callable[[int], object], bits: int) -> float:
    began = time.process_time()
    build(bits)
    return time.process_time() - began


def report(title: str, build: Callable[[int], object]) -> None:
    build(4)
    rounds = [{bits: seconds(build, bits) for bits in EXPONENTS} for _ in range(ROUNDS)]
    print(f"\n{title}, s = {DIMENSION}")
    print(f" m  seconds                 time / (N log N), relative to m = {REFERENCE}")
    for bits in EXPONENTS:
        times = [each[bits] for each in rounds]
        growth = bits * 2**bits / (REFERENCE * 2**REFERENCE)
        ratios = [each[bits] / each[REFERENCE] / growth for each in rounds]
        print(bits, *(f" {spread(values, '.2f'):<22}" for values in (times, ratios)))


if __name__ == "__main__":
    report(
        "Interlaced polynomial lattice, interlacing 2, SPOD weights (target: 10 s at m = 14)",
        lambda bits: build_interlaced(Weights("spod"), DIMENSION, bits, 2),
    )
    report(
        "Embedded rank-1 lattice, POD weights",
        lambda bits: build_lattice(Weights("pod"), DIMENSION, bits),
    )
