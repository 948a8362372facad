"""The lognormal flow cell of Robbe, Nuyens and Vandewalle (2016), section 6."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks
from mlqmc_models.blocks import row_blocks
from mlqmc_models.network.direct import solve_directly
from mlqmc_models.network.multigrid import solve_by_multigrid
from mlqmc_models.network.system import Networks
from mlqmc_models.random_field import RandomField

if TYPE_CHECKING:
    from mlqmc_models.jax_flow import FlowSolver

_POINT = (0.214, 0.369, 0.857)
_OUTPUTS = ("pressure", "line", "outflow")
# By dimensions. The next level would take several gigabytes for one sample.
_MAX_LEVELS = {"multigrid": {2: 10, 3: 6}, "direct": {2: 6, 3: 3}}
_LARGEST_TABLE = 2**25  # modes x cells along an axis


class _Probe:
    """Multilinear interpolation between cell centres and out to the boundary conditions."""

    def __init__(self, side: int, along: Sequence[float], across: Sequence[float]) -> None:
        knots = np.concatenate([[0], (np.arange(side) + 0.5) / side, [1]])

        def hat_functions(coordinate: float) -> Floats:
            position = np.interp(coordinate, knots, np.arange(side + 2))
            return np.asarray(np.maximum(1 - np.abs(np.arange(side + 2) - position), 0))

        weights = np.array([hat_functions(coordinate) for coordinate in along])
        self._inlet, self._along = weights[:, 0], weights[:, 1:-1].T
        # The pressure is level between the outermost centres and a wall.
        inside = np.clip(across, knots[1], knots[-2])
        section: Floats = np.ones(1)
        for coordinate in inside:
            section = np.outer(section, hat_functions(coordinate)[1:-1]).ravel()
        self._columns = np.flatnonzero(section)
        self._across = section[self._columns]

    def __call__(self, pressure: Floats) -> Floats:
        layers = pressure.reshape(*pressure.shape[:2], -1)
        return np.asarray(layers[:, :, self._columns] @ self._across @ self._along + self._inlet)


class _Grid(NamedTuple):
    log_permeability: Callable[[Floats], Floats]
    uniform_pressure: Floats
    point: _Probe
    line: _Probe
    in_jax: "FlowSolver | None"


class FlowCell:
    """Groundwater flow through a lognormal medium in 1, 2 or 3 dimensions, by finite volumes.

    -∇·(k∇p) = 0 in the unit cube, with p = 1 at x₁ = 0, p = 0 at x₁ = 1, and no flow through the
    other sides. log k is a Gaussian field with exponential covariance in the 1-norm. Level l has
    4·2^l cells a side, k at their centres, and harmonic means on their faces.

    log k has `variance` (up to 100) before it is cut off after `terms` Karhunen-Loève terms. The
    defaults keep 54.5% of that variance.

    `outputs` lists any of "pressure" (at `point`, by default (0.214, 0.369, 0.857)), "line" (the
    pressure at `line_points` points along the cube's axis) and "outflow" (through x₁ = 1).

    `solver` is "multigrid", or "direct" up to level 3 (level 6 in two dimensions). `tolerance` is
    multigrid's relative residual. Lower it for a high `variance`: at 16 in two dimensions, the
    default can leave errors of 1e-4. `backend = "jax"` runs multigrid on the device that JAX finds,
    in two or three dimensions.
    """

    results_version = 1
    inputs = "normal"

    def __init__(
        self,
        *,
        dimensions: int = 3,
        variance: float = 1.0,
        correlation_length: float = 0.075,
        terms: int = 2000,
        point: Sequence[float] | None = None,
        outputs: Sequence[str] = ("pressure",),
        line_points: int = 15,
        solver: str = "multigrid",
        tolerance: float = 1e-8,
        backend: str = "numba",
    ) -> None:
        self.field = RandomField(
            dimensions=dimensions,
            variance=checks.between("variance", variance, 0, 100),
            correlation_length=correlation_length,
            terms=terms,
        )
        self.dimensions = self.field.dimensions
        self.point = checks.location(
            "point", _POINT[: self.dimensions] if point is None else point, self.dimensions
        )
        self.outputs = checks.selection("outputs", outputs, _OUTPUTS)
        self.line_points = checks.integer("line_points", line_points, 1, 1000)
        self.solver = checks.choice("solver", solver, _MAX_LEVELS)
        self.tolerance = checks.between("tolerance", tolerance, 1e-15, 1e-3)
        self.backend = checks.backend(backend)
        self.fixed_batch_sizes = self.backend == "jax"
        if self.backend == "jax" and (self.dimensions == 1 or self.solver != "multigrid"):
            raise ValueError('backend = "jax" takes 2 or 3 dimensions and solver = "multigrid"')
        if self.dimensions == 1:
            widest = max(self.field.terms, self.line_points)
            self.max_level = int(math.log2(_LARGEST_TABLE / widest)) - 2
        else:
            self.max_level = _MAX_LEVELS[self.solver][self.dimensions]
        self._grids: dict[int, _Grid] = {}

    def dimension(self, level: int) -> int:
        return self.field.terms

    def cost(self, level: int) -> float:
        return float((4 << level) ** self.dimensions)

    def evaluate(self, level: int, x: Floats) -> Floats | dict[str, Floats]:
        grid, side = self._grid(level), 4 << level
        x = checks.batch(x, self.field.terms)
        results = {
            name: np.empty((len(x), self.line_points) if name == "line" else len(x))
            for name in self.outputs
        }
        for rows, pressure, outlet in self._solutions(level, x):
            if "pressure" in results:
                results["pressure"][rows] = grid.point(pressure)[:, 0]
            if "line" in results:
                results["line"][rows] = grid.line(pressure)
            if "outflow" in results:
                flux = (outlet * pressure[:, -1]).reshape(len(pressure), -1)
                results["outflow"][rows] = flux.sum(axis=1) * side ** (2.0 - self.dimensions)
        if self.outputs in (("pressure",), ("outflow",)):
            return results[self.outputs[0]]
        return results

    def _solutions(self, level: int, x: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """By block of rows: the pressure in every cell, and the conductances to the outlet."""
        if solver := self._grid(level).in_jax:
            yield from ((rows, *solver(x[rows])) for rows in solver.blocks(len(x)))
            return
        for rows in row_blocks(len(x), (4 << level) ** self.dimensions):
            networks = self.assemble(level, x[rows])
            yield rows, self.solve(level, networks), networks.leak[:, -1]

    def assemble(self, level: int, x: Floats) -> Networks:
        """The finite-volume equations of each sample, divided by h^(dimensions - 2)."""
        from mlqmc_models.exponential import exponentiate
        from mlqmc_models.flow_kernels import harmonic_links

        resistance = self._grid(level).log_permeability(x)
        exponentiate(np.negative(resistance, out=resistance).reshape(-1))
        rows, *box = resistance.shape
        links = np.empty((rows, self.dimensions, math.prod(box)))
        harmonic_links(resistance.reshape(rows, -1), box[0], links)
        leak, source = np.zeros((2, *resistance.shape))
        source[:, 0] = leak[:, 0] = 2 / resistance[:, 0]
        leak[:, -1] = 2 / resistance[:, -1]
        return Networks(links.reshape(rows, self.dimensions, *box), leak, source)

    def solve(self, level: int, networks: Networks) -> Floats:
        """The pressure in every cell."""
        if self.dimensions == 1:  # resistances in series: the share that lies downstream
            faces = np.hstack([networks.leak[:, :1], networks.links[:, 0]])
            faces[:, -1] = networks.leak[:, -1]
            downstream = np.cumsum(1 / faces[:, ::-1], axis=1)[:, ::-1]
            return np.asarray(downstream[:, 1:] / downstream[:, :1])
        if self.solver == "direct":
            return solve_directly(networks)
        return solve_by_multigrid(networks, self._grid(level).uniform_pressure, self.tolerance)

    def _grid(self, level: int) -> _Grid:
        if level not in self._grids:
            side = 4 << checks.existing_level(level, self.max_level)
            centres = (np.arange(side) + 0.5) / side
            line = np.linspace(0, 1, self.line_points + 2)[1:-1].tolist()
            axes, in_jax = [centres] * self.dimensions, None
            if self.backend == "jax":
                from mlqmc_models.jax_flow import FlowSolver

                in_jax = FlowSolver(*self.field.expansion(axes), self.tolerance)
            self._grids[level] = _Grid(
                self.field.on_grid(axes),
                (1 - centres).reshape(side, *[1] * (self.dimensions - 1)),
                _Probe(side, self.point[:1], self.point[1:]),
                _Probe(side, line, [0.5] * (self.dimensions - 1)),
                in_jax,
            )
        return self._grids[level]
