"""One flow-cell sample beside pyamg's Ruge-Stüben multigrid with conjugate gradients.

    python -m benchmarks.flow_cell [--sides 32 64 128] [--samples 5]

Our time is a whole sample: random field, assembly, set-up, solution and output. pyamg is handed
the assembled matrix and the same first guess, is timed for set-up and solution only, and stops
at the residual that we reached. Its fastest configuration on the smallest grid is used on all.
Times are processor time with one BLAS thread; ratios are median (least to greatest) over samples.
"""

import argparse
import math
import time
from functools import partial

import numpy as np
import pyamg
import scipy.sparse
from mlqmc_models.darcy import FlowCell
from threadpoolctl import threadpool_limits

from benchmarks.figures import spread
from validation.recorded import figures

TARGET = 15
ONE_WAY_SWEEPS = {
    "presmoother": ("gauss_seidel", {"sweep": "forward"}),
    "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
}
PYAMG_SETTINGS = {
    "defaults": {},
    "one-way sweeps": ONE_WAY_SWEEPS,
    "direct interpolation": {"interpolation": "direct"},
    "direct interpolation, one-way sweeps": {"interpolation": "direct", **ONE_WAY_SWEEPS},
}


def timed(function, at_least=0.0):
    """Seconds a call, repeating it until `at_least` seconds have passed, and its result."""
    start, calls = time.process_time(), 0
    while True:
        result = function()
        calls += 1
        if (elapsed := time.process_time() - start) >= at_least:
            return elapsed / calls, result


def sparse_matrix(links, leak):
    side = len(leak)
    pitches = [side**2, side, 1]
    bands = [axis.ravel()[:-pitch] for axis, pitch in zip(links, pitches, strict=True)]
    upper = scipy.sparse.diags(bands, pitches)
    coupling = upper + upper.T
    return (scipy.sparse.diags(leak.ravel() + coupling @ np.ones(leak.size)) - coupling).tocsr()


def solve_with_pyamg(matrix, source, guess, residual, settings):
    hierarchy = pyamg.ruge_stuben_solver(matrix, **settings)
    solution, failed = hierarchy.solve(source, guess, tol=residual, accel="cg", return_info=True)
    return None if failed else solution


def compare(model, side, x, settings):
    """Our seconds, pyamg's, and the relative residual, for one sample."""
    level = int(math.log2(side // 4))
    networks = model.assemble(level, x)
    pressure = model.solve(level, networks).ravel()
    matrix, source = sparse_matrix(networks.links[0], networks.leak[0]), networks.source.ravel()
    residual = np.linalg.norm(source - matrix @ pressure) / np.linalg.norm(source)
    guess = np.repeat(1 - (np.arange(side) + 0.5) / side, side**2)

    ours, _ = timed(partial(model.evaluate, level, x), at_least=0.2)
    theirs, solution = timed(partial(solve_with_pyamg, matrix, source, guess, residual, settings))
    if solution is None:
        return ours, math.inf, residual
    if (difference := np.abs(solution - pressure).max()) > 1e-5:
        raise SystemExit(f"The two solutions differ by {difference:.1e} on {side}³ cells.")
    return ours, theirs, residual


def compare_with_pyamg(model, sides, samples, rng):
    x = rng.standard_normal((samples, 1, model.dimension(0)))
    trials = {
        name: min(compare(model, min(sides), x[0], settings)[1] for _ in range(2))
        for name, settings in PYAMG_SETTINGS.items()
    }
    best = min(trials, key=trials.get)
    print(f"pyamg {pyamg.__version__}, {best}")
    print(f"{'cells':>6} {'ours ns/cell':>13} {'pyamg ns/cell':>14} {'residual':>9}  times faster")
    medians = []
    for side in sides:
        results = [compare(model, side, sample, PYAMG_SETTINGS[best]) for sample in x]
        ours, theirs, residuals = np.transpose(results)
        print(
            f"{side:>5}³ {1e9 * np.median(ours) / side**3:>13.0f}"
            f" {1e9 * np.median(theirs) / side**3:>14.0f} {np.median(residuals):>9.1e}"
            f"  {spread(theirs / ours)}",
            flush=True,
        )
        medians.append((np.median(ours), np.median(theirs), np.median(theirs / ours)))
    ours, theirs, ratios = np.transpose(medians)
    if len(sides) > 1:
        powers = [np.polyfit(3 * np.log(sides), np.log(each), 1)[0] for each in (ours, theirs)]
        print("Time grows as cells to the power {:.2f}; pyamg's, {:.2f}.".format(*powers))
    for side, ratio in zip(sides, ratios, strict=True):
        figures.at_least(
            f"Flow cell on {side} cells a side: times faster than pyamg", ratio, TARGET
        )


def compare_with_drawing_inputs(model, samples, rng):
    """On coarse grids the comparison is with NumPy drawing the sample's normal inputs."""
    draw = partial(rng.standard_normal, (32, model.dimension(0)))
    print(f"\n{'cells':>6} {'µs/sample':>13}  times the drawing of its inputs")
    for level in range(3):
        evaluate = partial(model.evaluate, level, draw())
        evaluate()
        pairs = [(timed(evaluate, 0.1)[0], timed(draw, 0.1)[0]) for _ in range(samples)]
        ours, drawing = np.transpose(pairs)
        print(f"{4 << level:>5}³ {1e6 * np.median(ours) / 32:>13.1f}  {spread(ours / drawing)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    sides = [16, 32, 64, 128]
    parser.add_argument("--sides", type=int, nargs="+", choices=sides, default=sides[1:])
    parser.add_argument("--samples", type=int, default=5)
    arguments = parser.parse_args()
    model, rng = FlowCell(), np.random.default_rng(0)
    with threadpool_limits(1):
        compare_with_pyamg(model, arguments.sides, arguments.samples, rng)
        compare_with_drawing_inputs(model, arguments.samples, rng)
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
