"""One flow-cell sample beside conjugate gradients with hypre's PFMG, and with pyamg's multigrid.

    python -m benchmarks.flow_cell [--sides 32 64 128] [--samples 5] [--peers hypre pyamg]

Our time is a whole sample: random field, assembly, set-up, solution and output. A peer is handed
the assembled matrix and the same first guess, is timed for set-up and solution only, and stops
at the residual that we reached. Its fastest configuration on the smallest grid is used on all.
Times are processor time on one thread; ratios are median (least to greatest) over samples.
hypre needs a C compiler, and Debian's libhypre-dev or the like.
"""

import argparse
import itertools
import math
import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyamg
import scipy.sparse
from mlqmc_models.darcy import FlowCell
from threadpoolctl import threadpool_limits

from benchmarks.figures import spread
from benchmarks.recorded import figures

TARGETS = {"hypre": 8, "pyamg": 15}
HIGHER_TARGETS = {("hypre", 128): 9}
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
HYPRE_SETTINGS = {
    f"relaxation {relax}, RAP type {rap}, skip {skip}, symmetric {half}": (relax, rap, skip, half)
    for relax, rap, skip, half in itertools.product((1, 2), (0, 1), (0, 1), (0, 1))
    if (relax, rap) != (2, 0)  # red-black smoothing needs the seven-point coarse operators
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


def solve_with_pyamg(settings, matrix, source, guess, residual):
    """Seconds, and the solution."""

    def solve():
        hierarchy = pyamg.ruge_stuben_solver(matrix, **settings)
        return hierarchy.solve(source, guess, tol=residual, accel="cg", return_info=True)

    seconds, (solution, failed) = timed(solve)
    return math.inf if failed else seconds, solution


def solve_with_hypre(program, settings, matrix, source, guess, residual):
    side = round(len(source) ** (1 / 3))
    bands = [(matrix.diagonal(pitch), pitch) for pitch in (1, side, side**2)]
    before = [np.pad(band, (pitch, 0)) for band, pitch in bands]
    after = [np.pad(band, (0, pitch)) for band, pitch in bands]
    file = program.with_name("system")
    np.array([matrix.diagonal(), *before, *after, source, guess]).tofile(file)
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    command = map(str, [program, file, side, residual, *settings])
    printed = subprocess.check_output(list(command), env=os.environ | as_root)
    return float(printed), np.fromfile(file)[-len(source) :]


def solvers_of(peer, folder):
    """By the name of their settings. None if the peer is not installed."""
    if peer == "pyamg":
        return {name: partial(solve_with_pyamg, each) for name, each in PYAMG_SETTINGS.items()}
    program, source = folder / "hypre_pfmg", Path(__file__).with_name("hypre_pfmg.c")
    build = 'cc -O2 -I/usr/include/hypre "$0" -o "$1" -lHYPRE $(pkg-config --cflags --libs mpi)'
    if subprocess.run(["sh", "-c", build, source, program], check=False).returncode:
        return None
    return {name: partial(solve_with_hypre, program, each) for name, each in HYPRE_SETTINGS.items()}


def compare(model, side, x, solver):
    """Our seconds, the peer's, and the relative residual, for one sample."""
    level = int(math.log2(side // 4))
    networks = model.assemble(level, x)
    pressure = model.solve(level, networks).ravel()
    matrix, source = sparse_matrix(networks.links[0], networks.leak[0]), networks.source.ravel()
    residual = np.linalg.norm(source - matrix @ pressure) / np.linalg.norm(source)
    guess = np.repeat(1 - (np.arange(side) + 0.5) / side, side**2)

    model.evaluate(level, x)
    ours, _ = timed(partial(model.evaluate, level, x), at_least=0.3)
    theirs, solution = solver(matrix, source, guess, residual)
    if theirs < math.inf and (difference := np.abs(solution - pressure).max()) > 1e-5:
        raise SystemExit(f"The two solutions differ by {difference:.1e} on {side}³ cells.")
    return ours, theirs, residual


def compare_with(peer, solvers, model, sides, x):
    trials = {name: compare(model, min(sides), x[0], each)[1] for name, each in solvers.items()}
    best = min(trials, key=trials.get)
    print(f"\n{peer}, {best}")
    print(f"{'cells':>6} {'ours ns/cell':>13} {'peer ns/cell':>14} {'residual':>9}  times faster")
    medians = []
    for side in sides:
        results = [compare(model, side, sample, solvers[best]) for sample in x]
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
        print("Time grows as cells to the power {:.2f}; the peer's, {:.2f}.".format(*powers))
    for side, ratio in zip(sides, ratios, strict=True):
        name = f"Flow cell on {side} cells a side: times faster than {peer}"
        figures.at_least(name, ratio, HIGHER_TARGETS.get((peer, side), TARGETS[peer]))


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
    parser.add_argument("--peers", nargs="+", choices=TARGETS, default=list(TARGETS))
    arguments = parser.parse_args()
    model, rng = FlowCell(), np.random.default_rng(0)
    x = rng.standard_normal((arguments.samples, 1, model.dimension(0)))
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        for peer in arguments.peers:
            if solvers := solvers_of(peer, Path(folder)):
                compare_with(peer, solvers, model, arguments.sides, x)
            else:
                print(f"{peer} is not installed, and is left out.")
        compare_with_drawing_inputs(model, arguments.samples, rng)
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
