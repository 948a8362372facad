"""The flow cell's random field, assembly and solver in JAX, for any device that JAX finds.

The solver is conjugate gradients with a multigrid V-cycle, in double precision. The equations are
those of `network.system.Networks`, for one sample; `vmap` makes the batch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.counts import fixed_size, in_fixed_sizes
from mlqmc_models.network.system import SolverError

_MOST_ITERATIONS = 2000
# Coarser grids than this would take longer to compile, and save no time.
_CELLS_SOLVED_DIRECTLY = 64
# One call holds at most so many cells, or one sample. A cell takes about 200 bytes.
_MOST_CELLS = 2**22


class _Network(NamedTuple):
    links: list[jax.Array]  # by axis, to the next cell
    leak: jax.Array
    diagonal: jax.Array


def _shifted(values: jax.Array, axis: int, by: int) -> jax.Array:
    """Each cell gets the value of the one `by` cells before it, or 0."""
    widths = [(by, -by, 0) if each == axis else (0, 0, 0) for each in range(values.ndim)]
    return jax.lax.pad(values, 0.0, widths)


def _network(links: list[jax.Array], leak: jax.Array) -> _Network:
    diagonal = sum((link + _shifted(link, axis, 1) for axis, link in enumerate(links)), leak)
    return _Network(links, leak, diagonal)


def _inflow(network: _Network, u: jax.Array) -> jax.Array:
    """Σ_j link_ij u_j."""
    total = jnp.zeros_like(u)
    for axis, link in enumerate(network.links):
        total += link * _shifted(u, axis, -1) + _shifted(link * u, axis, 1)
    return total


def _applied(network: _Network, u: jax.Array) -> jax.Array:
    return network.diagonal * u - _inflow(network, u)


def _in_blocks(values: jax.Array) -> jax.Array:
    """Axis 2a + 1 runs through a coarse cell's two children along axis a."""
    return values.reshape([size for side in values.shape for size in (side // 2, 2)])


def _summed(values: jax.Array) -> jax.Array:
    return _in_blocks(values).sum(axis=tuple(range(1, 2 * values.ndim, 2)))


def _coarsened(network: _Network) -> _Network:
    """The conductances across a coarse face add up, and act over twice the distance."""
    position = np.indices(network.leak.shape, sparse=True)
    links = [0.5 * _summed(link * (position[axis] % 2)) for axis, link in enumerate(network.links)]
    return _network(links, 0.5 * _summed(network.leak))


def _inverse(network: _Network) -> jax.Array:
    """Of its matrix."""
    cells = network.leak.size
    units = jnp.eye(cells).reshape(cells, *network.leak.shape)
    columns = jax.vmap(lambda unit: _applied(network, unit))(units)
    return jnp.asarray(jnp.linalg.inv(columns.reshape(cells, cells)))


def _v_cycle(networks: Sequence[_Network], last_inverse: jax.Array, source: jax.Array) -> jax.Array:
    """Symmetric: red and black Gauss-Seidel, the coarser grids, and then black and red."""
    network, *coarser = networks
    if not coarser:
        return (last_inverse @ source.ravel()).reshape(source.shape)
    is_red = sum(jnp.indices(source.shape, sparse=True)) % 2 == 0

    def relaxed(u: jax.Array, cells: jax.Array | bool) -> jax.Array:
        return jnp.where(cells, (source + _inflow(network, u)) / network.diagonal, u)

    u = relaxed(jnp.where(is_red, source / network.diagonal, 0.0), jnp.logical_not(is_red))
    correction = _v_cycle(coarser, last_inverse, _summed(source - _applied(network, u)))
    u = (_in_blocks(u) + jnp.expand_dims(correction, range(1, 2 * u.ndim, 2))).reshape(u.shape)
    return relaxed(relaxed(u, jnp.logical_not(is_red)), is_red)


class _Iterate(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    product: jax.Array  # of the last residual with its preconditioned form
    number: jax.Array


def _solved(
    network: _Network, source: jax.Array, guess: jax.Array, tolerance: float
) -> tuple[jax.Array, jax.Array]:
    """The solution, and whether it meets the tolerance as `solve_by_multigrid` measures it."""
    networks = [network]
    while networks[-1].leak.size > _CELLS_SOLVED_DIRECTLY:
        networks.append(_coarsened(networks[-1]))
    last_inverse = _inverse(networks[-1])
    limit = tolerance**2 * jnp.sum((source / network.diagonal) ** 2)

    def excess(state: _Iterate) -> jax.Array:
        return jnp.sum((state.residual / network.diagonal) ** 2) - limit

    def step(state: _Iterate) -> _Iterate:
        preconditioned = _v_cycle(networks, last_inverse, state.residual)
        product = jnp.vdot(state.residual, preconditioned)
        direction = preconditioned + product / state.product * state.direction
        image = _applied(network, direction)
        length = product / jnp.vdot(direction, image)
        solution, residual = state.solution + length * direction, state.residual - length * image
        return _Iterate(solution, residual, direction, product, state.number + 1)

    residual = source - _applied(network, guess)
    last = jax.lax.while_loop(
        lambda state: (excess(state) > 0) & (state.number < _MOST_ITERATIONS),
        step,
        _Iterate(guess, residual, jnp.zeros_like(guess), jnp.ones(()), jnp.zeros((), int)),
    )
    return last.solution, excess(last) <= 0


def _field(x: jax.Array, modes: Ints, factors: Sequence[Floats]) -> jax.Array:
    """Σ_t x_t Π_a factors[a][modes[t, a]], summed over one axis at a time from the last."""
    values = x[: len(modes)]
    for factor in reversed(factors):
        others, owner = np.unique(modes[:, :-1], axis=0, return_inverse=True)
        terms = np.full((len(others), len(factor)), len(modes))  # which stands for a zero
        terms[owner.ravel(), modes[:, -1]] = np.arange(len(modes))
        table = jnp.concatenate([values, jnp.zeros_like(values[:1])])[terms]
        values, modes = jnp.einsum("om...,mp->op...", table, factor), others
    return values[0]


class FlowSolver:
    """For one grid. It is compiled anew for each number of samples, so it uses only a few."""

    def __init__(self, modes: Ints, factors: Sequence[Floats], tolerance: float) -> None:
        """`modes` and `factors` are those of `RandomField.expansion`."""
        self._modes, self._factors, self._tolerance = modes, factors, tolerance
        self._box = tuple(factor.shape[1] for factor in factors)
        self._compiled = jax.jit(jax.vmap(self._of_one_sample))

    def blocks(self, rows: int) -> list[slice]:
        """The rows to pass in each call."""
        most = fixed_size(_MOST_CELLS // math.prod(self._box))
        return [slice(*each) for each in in_fixed_sizes(0, rows, most)]

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """The pressure in every cell, and the conductances to the outlet."""
        with jax.enable_x64(True):
            pressure, outlet, has_converged = map(np.asarray, self._compiled(x))
        if not has_converged.all():
            raise SolverError(
                f"conjugate gradients did not reach the residual {self._tolerance:g}: the "
                "coefficient is not finite, or varies too much; lower its variance"
            )
        return pressure, outlet

    def _of_one_sample(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        resistance, side = jnp.exp(-_field(x, self._modes, self._factors)), self._box[0]
        position = np.indices(self._box, sparse=True)
        links = [
            jnp.where(along < side - 1, 2 / (resistance + _shifted(resistance, axis, -1)), 0.0)
            for axis, along in enumerate(position)
        ]
        source, outlet = (jnp.where(position[0] == at, 2 / resistance, 0.0) for at in (0, side - 1))
        uniform = jnp.broadcast_to(1 - (position[0] + 0.5) / side, self._box)
        network = _network(links, source + outlet)
        pressure, has_converged = _solved(network, source, uniform, self._tolerance)
        return pressure, outlet[-1], has_converged
