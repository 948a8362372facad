"""The compiled loops of the multigrid solver.

Red cells touch only black ones, so they are eliminated exactly and conjugate gradients runs on
the black half. Its preconditioner is a symmetric V-cycle with red-black Gauss-Seidel smoothing
and piecewise constant transfers.

A large grid's time goes into fetching it from memory. So consecutive sweeps go through it together
as a wavefront, each a plane behind the one before, and find their data in the cache.

These kernels stay in one file because numba's cache does not notice a change in another.
"""

import math

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.jit import kernel
from mlqmc_models.network.layout import BLACK, RED, Layout, Vector, Vectors

# Unsigned indices spare numba's test for negative ones, which prevents vectorisation.
at = np.uint64
Links = tuple[Vector, ...]

# Nothing here allocates, and counting references would cost more than a sweep of a small grid.
_OPTIONS = {"_nrt": False, "fastmath": {"contract", "reassoc", "nsz"}, "no_cfunc_wrapper": True}
_inner = kernel(no_cpython_wrapper=True, **_OPTIONS)
_inlined = kernel(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)

# Summed conductances make a coarse grid twice as stiff as the problem discretised on it.
_COARSE_SCALE = 0.5
# Red-black sweeps before and after the coarse correction. More cost less than the iterations
# that they save, above all on the coarser grids.
_FINE_SWEEPS, _COARSE_SWEEPS = 2, 3
_FRONT = 512  # cells of one colour by which a wavefront advances
_ROUNDING = 4 * float(np.finfo(np.float64).eps)
_MAX_REFINEMENTS = 8


@_inlined
def _inflow(links: Links, u: Vector, i: int, distance: int, row: int, plane: int) -> float:
    """Σ_j link_ij u_j over the neighbours of cell i."""
    ahead, behind = i + distance, i + distance - 1
    total: float = links[-1][at(i)] * u[at(ahead)] + links[-1][at(behind)] * u[at(behind)]
    total += links[-2][at(i)] * u[at(ahead + row)]
    total += links[-2][at(behind - row)] * u[at(behind - row)]
    if len(links) == 3:
        total += links[0][at(i)] * u[at(ahead + plane)]
        total += links[0][at(behind - plane)] * u[at(behind - plane)]
    return total


@_inlined
def _lag(span: Ints) -> int:
    """By which a sweep follows the one whose results it needs: a plane, in whole cache lines."""
    return int(span[4] + 17) // 16 * 16


@_inlined
def _part(span: Ints, front: int, stage: int) -> tuple[int, int]:
    """The cells of `span` for a stage of the wavefront."""
    start = span[0] + front - stage * _lag(span)
    return max(start, span[0]), min(start + _FRONT, span[1])


@_inlined
def _end(span: Ints, stages: int) -> int:
    """Where the front stands when its last stage is done."""
    return int(span[1] - span[0]) + (stages - 1) * _lag(span)


@_inner
def _relax(
    links: Links, inverse: Vector, source: Vector, u: Vector, span: Ints, part: tuple[int, int]
) -> None:
    """Solve the equations of one colour, given the other."""
    distance, row, plane = span[2], span[3], span[4]
    for i in range(part[0], part[1]):
        u[at(i)] = inverse[at(i)] * (source[at(i)] + _inflow(links, u, i, distance, row, plane))


@_inner
def _residual(work: Vectors, span: Ints, part: tuple[int, int]) -> None:
    links, diagonal, _, source, u, residual = work
    distance, row, plane = span[2], span[3], span[4]
    for i in range(part[0], part[1]):
        inflow = _inflow(links, u, i, distance, row, plane)
        residual[at(i)] = source[at(i)] + inflow - diagonal[at(i)] * u[at(i)]


@_inner
def _smooth(work: Vectors, spans: Ints, first: int, count: int, stages: int) -> None:
    """Relax `count` colours in turn from `first` on. A further stage finds the next's residual."""
    links, _, inverse, source, u, _ = work
    for front in range(0, _end(spans[0], stages), _FRONT):
        for stage in range(stages):
            span = spans[(first + stage) % 2]
            if stage < count:
                _relax(links, inverse, source, u, span, _part(span, front, stage))
            else:
                _residual(work, span, _part(span, front, stage))


@_inner
def _arrange(values: Vector, target: Vector, slots: Vector, side: int) -> None:
    """From C order to the layout's, in which a row's even and odd cells each lie together."""
    for first in range(0, len(values), side):
        even, odd = slots[at(first)], slots[at(first + min(side - 1, 1))]
        for k in range(side // 2):
            target[at(even + k)] = values[at(first + 2 * k)]
            target[at(odd + k)] = values[at(first + 2 * k + 1)]
        target[slots[at(first + side - 1)]] = values[at(first + side - 1)]


@_inner
def _round(values: Vector, target: Vector, start: int, stop: int) -> None:
    for i in range(start, stop):
        target[at(i)] = values[at(i)]


@_inner
def _complete_diagonal(work: Vectors, spans: Ints) -> None:
    """Add each cell's links to its leak, which `diagonal` holds on entry."""
    links, diagonal, inverse = work.links, work.diagonal, work.inverse_diagonal
    for colour in range(2):
        span = spans[colour]
        behind, row, plane = span[2] - 1, span[3], span[4]
        for i in range(span[0], span[1]):
            total = diagonal[at(i)] + links[-1][at(i)] + links[-1][at(i + behind)]
            total += links[-2][at(i)] + links[-2][at(i + behind - row)]
            if len(links) == 3:
                total += links[0][at(i)] + links[0][at(i + behind - plane)]
            diagonal[at(i)] = total
            inverse[at(i)] = np.float32(1) / total if total != 0 else np.float32(0)


@_inner
def _coarsen(work: Vectors, layout: Layout, grid: int) -> None:
    """Form the links and leaks of the next coarser grid."""
    axes, children = len(work.links), layout.children[grid]
    for p in range(layout.first_parent[grid], layout.first_parent[grid + 1]):
        parent, first = layout.parents[at(p), 0], layout.parents[at(p), 1]
        total = 0.0
        for child in range(1 << axes):
            total += work.diagonal[at(first + children[child])]
        work.diagonal[parent] = _COARSE_SCALE * total
        for axis in range(axes):
            links, total = work.links[axis], 0.0
            for child in range(1 << axes):
                if child >> (axes - 1 - axis) & 1:
                    total += links[at(first + children[child])]
            links[parent] = _COARSE_SCALE * total


@_inner
def _precondition(work: Vectors, layout: Layout) -> None:
    """One V-cycle, from a source on the finest black cells and its first relaxation there."""
    links, _, inverse, source, u, residual = work
    spans, parents, coarsest = layout.spans, layout.parents, len(layout.spans) - 1
    for grid in range(coarsest):
        # The last sweep is black, so only red equations have a residual.
        first, count = (BLACK, 2 * _COARSE_SWEEPS - 1) if grid else (RED, 2 * _FINE_SWEEPS - 2)
        _smooth(work, spans[grid], first, count, count + 1)
        row, plane = spans[grid, RED, 3] + 1, spans[grid, RED, 4] + 1
        for p in range(layout.first_parent[grid], layout.first_parent[grid + 1]):
            parent, i = parents[at(p), 0], parents[at(p), 1]
            total = residual[i] + residual[at(i + row)]
            if len(links) == 3:
                total += residual[at(i + plane)] + residual[at(i + row + plane - 1)]
            source[parent] = total
            u[parent] = inverse[parent] * total

    for grid in range(coarsest - 1, -1, -1):
        # Only red cells need the correction: the sweep that follows overwrites the black ones.
        row, plane = spans[grid, RED, 3] + 1, spans[grid, RED, 4] + 1
        for p in range(layout.first_parent[grid], layout.first_parent[grid + 1]):
            correction, i = u[parents[at(p), 0]], parents[at(p), 1]
            u[i] += correction
            u[at(i + row)] += correction
            if len(links) == 3:
                u[at(i + plane)] += correction
                u[at(i + row + plane - 1)] += correction
        count = 2 * _COARSE_SWEEPS if grid else 2 * _FINE_SWEEPS - 1
        _smooth(work, spans[grid], BLACK, count, count)


@_inner
def _conjugate_gradients(
    work: Vectors, layout: Layout, direction: Vector, result: Vector, goal: float, limit: int
) -> bool:
    """Solve for the black `result`, and say whether the scaled residual's norm reached `goal`."""
    links, diagonal, inverse, residual, smoothed, image = work
    red, black = layout.spans[0, RED], layout.spans[0, BLACK]
    start, stop = black[0], black[1]
    real = diagonal.dtype.type
    for i in range(start, stop):
        direction[at(i)] = result[at(i)] = 0
        smoothed[at(i)] = inverse[at(i)] * residual[at(i)]
    previous = real(1)
    for _ in range(limit):
        _precondition(work, layout)
        product = real(0)
        for i in range(start, stop):
            product += residual[at(i)] * smoothed[at(i)]
        carry, previous = product / previous, product
        distance, row, plane = black[2], black[3], black[4]
        energy = real(0)
        for front in range(0, _end(black, 3), _FRONT):
            part = _part(black, front, 0)
            for i in range(part[0], part[1]):
                direction[at(i)] = smoothed[at(i)] + carry * direction[at(i)]
            # The red residual is always 0.
            _relax(links, inverse, residual, direction, red, _part(red, front, 1))
            part = _part(black, front, 2)
            for i in range(part[0], part[1]):
                here, inflow = direction[at(i)], _inflow(links, direction, i, distance, row, plane)
                image[at(i)] = outflow = diagonal[at(i)] * here - inflow
                energy += here * outflow
        if not energy > 0:
            break

        step, squares = product / energy, real(0)
        for i in range(start, stop):
            result[at(i)] += step * direction[at(i)]
            remainder = residual[at(i)] - step * image[at(i)]
            scaled = inverse[at(i)] * remainder
            residual[at(i)], smoothed[at(i)] = remainder, scaled
            squares += scaled * scaled
        if squares <= goal * goal:
            return True
    return False


@kernel(**_OPTIONS)
def solve_rows(
    links: Floats,
    leak: Floats,
    source: Floats,
    solutions: Floats,
    first_row: int,
    end_row: int,
    layout: Layout,
    exact: Vectors,
    rough: Vectors,
    direction: Vector,
    correction: Vector,
    tolerance: float,
    reduction: float,
    iterations: int,
) -> int:
    """Refine the guesses in `solutions`. Returns the first row that fails, or `end_row`."""
    slots, red, black = layout.slots, layout.spans[0, RED], layout.spans[0, BLACK]
    u, inverse, side = exact.solution, exact.inverse_diagonal, layout.row_length
    for row in range(first_row, end_row):
        for axis in range(len(exact.links)):
            _arrange(links[row, axis], exact.links[axis], slots, side)
            _round(exact.links[axis], rough.links[axis], red[0], black[1])
        _arrange(leak[row], exact.diagonal, slots, side)
        _round(exact.diagonal, rough.diagonal, red[0], black[1])
        _arrange(source[row], exact.source, slots, side)
        _arrange(solutions[row], u, slots, side)
        _complete_diagonal(exact, layout.spans[0])
        for grid in range(len(layout.spans)):
            if grid + 1 < len(layout.spans):
                _coarsen(rough, layout, grid)
            _complete_diagonal(rough, layout.spans[grid])

        source_squares = 0.0
        for i in range(red[0], black[1]):
            source_squares += (inverse[at(i)] * exact.source[at(i)]) ** 2
        for refinement in range(_MAX_REFINEMENTS + 1):
            squares = solution_squares = 0.0
            for front in range(0, _end(black, 2), _FRONT):
                _relax(exact.links, inverse, exact.source, u, red, _part(red, front, 0))
                part = _part(black, front, 1)
                _residual(exact, black, part)
                for i in range(part[0], part[1]):
                    squares += (inverse[at(i)] * exact.scratch[at(i)]) ** 2
                    solution_squares += u[at(i)] ** 2
            norm = math.sqrt(squares)
            goal = math.sqrt(tolerance**2 * source_squares + _ROUNDING**2 * solution_squares)
            if norm <= goal < math.inf:
                break
            if refinement == _MAX_REFINEMENTS:
                return row

            # A unit residual keeps small numbers within the range of single precision.
            scale = 1 / norm
            for i in range(black[0], black[1]):
                rough.source[at(i)] = scale * exact.scratch[at(i)]
            aim = max(0.9 * goal * scale, reduction)
            if not _conjugate_gradients(rough, layout, direction, correction, aim, iterations):
                return row
            for i in range(black[0], black[1]):
                u[at(i)] += norm * correction[at(i)]

        for cell in range(len(slots)):
            solutions[row, cell] = u[slots[cell]]
    return end_row
