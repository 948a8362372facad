"""The affine diffusion problem of Gantner (2016), sections 4.2 and 4.3.1."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_models import checks
from mlqmc_models.blocks import row_blocks
from mlqmc_models.network.multigrid import solve_by_multigrid
from mlqmc_models.network.system import on_interior_nodes
from mlqmc_models.separable import SeparableSum

MAX_TERMS = 20_000
_MAX_INTERVALS = 4096  # one sample then takes about 3 GB
# Higher-order rules resolve errors near rounding, and a solver's error is not smooth in y.
_TOLERANCE = 1e-13


def _wave_numbers(terms: int) -> Ints:
    """The first pairs (k₁, k₂) by k₁² + k₂², ties by k₁."""
    reach = math.isqrt(2 * terms) + 3
    pairs = np.indices((reach, reach)).reshape(2, -1).T + 1
    return pairs[np.argsort((pairs**2).sum(axis=1), kind="stable")[:terms]]


def _truncations(terms: object) -> tuple[int, ...]:
    per_level = isinstance(terms, list | tuple | np.ndarray)
    entries = checks.items("terms", terms, "[16, 64, 256]") if per_level else [terms]
    counts = [checks.integer("terms", entry, 1, MAX_TERMS) for entry in entries]
    if counts != sorted(counts):
        raise ValueError(
            f"terms = {terms!r} decreases, but a coarser level takes the leading inputs of a finer "
            "one; list the counts from the coarsest level up"
        )
    return tuple(counts)


def _refined(field: Floats) -> Floats:
    """The same piecewise linear functions, at the nodes of the next finer mesh."""
    side = 2 * field.shape[-1] - 1
    fine = np.empty((*field.shape[:-2], side, side))
    fine[..., ::2, ::2] = field
    fine[..., 1::2, ::2] = (field[..., :-1, :] + field[..., 1:, :]) / 2
    fine[..., ::2, 1::2] = (field[..., :-1] + field[..., 1:]) / 2
    fine[..., 1::2, 1::2] = (field[..., :-1, :-1] + field[..., 1:, 1:]) / 2
    return fine


def integral(field: Floats) -> Floats:
    """The integrals of piecewise linear functions that vanish on the boundary."""
    return np.asarray(field.sum(axis=(1, 2)) / (field.shape[1] - 1) ** 2)


class AffineDiffusion:
    """Diffusion on the unit square with an affine random coefficient, by linear finite elements.

    -∇·(u∇q) = 100 x₁ with q = 0 on the boundary, and u = 1 + Σ y_j (k₁² + k₂²)^-decay
    sin(k₁πx₁) sin(k₂πx₂), where y is the input less 1/2. Level l has `intervals`·2^l squares a
    side, each cut along its rising diagonal, and takes u at the triangles' centroids.

    `terms` is one count, or one for each level with the last holding for all finer levels.
    `outputs` lists "integral" (of q), "field" (q at every node) or both.
    """

    results_version = 1
    inputs = "uniform"

    def __init__(
        self,
        *,
        terms: int | Sequence[int] = 1024,
        decay: float = 2.0,
        intervals: int = 4,
        outputs: Sequence[str] = ("integral",),
    ) -> None:
        self.terms = _truncations(terms)
        self.decay = checks.positive("decay", decay)
        self.intervals = checks.integer("intervals", intervals, 2, 256)
        self.outputs = checks.selection("outputs", outputs, ("integral", "field"))
        self.max_level = int(math.log2(_MAX_INTERVALS / self.intervals))
        self._waves = _wave_numbers(self.terms[-1])
        self._amplitudes = (self._waves**2).sum(axis=1) ** -self.decay
        if self._amplitudes.sum() >= 2:
            raise ValueError(
                f"decay = {decay!r} is so slow that {self.terms[-1]} terms could make the "
                "coefficient negative; raise decay or lower terms"
            )
        self._centroid_sums: dict[int, tuple[SeparableSum, SeparableSum]] = {}

    def dimension(self, level: int) -> int:
        return self.terms[min(level, len(self.terms) - 1)]

    def cost(self, level: int) -> float:
        return float((self.intervals << level) ** 2)

    def evaluate(self, level: int, x: Floats) -> Floats | dict[str, Floats]:
        side = (self.intervals << checks.existing_level(level, self.max_level)) + 1
        if self.outputs == ("integral",):
            integrals = np.empty(len(x))
            for rows, field in self.solutions(level, x):
                integrals[rows] = integral(field)
            return integrals
        fields = np.empty((len(x), side, side))
        for rows, field in self.solutions(level, x):
            fields[rows] = field
        return {name: fields if name == "field" else integral(fields) for name in self.outputs}

    def prolong(self, level: int, y: Floats | Mapping[str, Floats]) -> Floats | dict[str, Floats]:
        if not isinstance(y, Mapping):
            return y
        return {name: _refined(values) if name == "field" else values for name, values in y.items()}

    def solutions(self, level: int, x: Floats) -> Iterator[tuple[slice, Floats]]:
        """Blocks of rows of `x`, each with its solutions at all nodes, x₁ first."""
        n = self.intervals << checks.existing_level(level, self.max_level)
        x = checks.batch(x, self.dimension(level))
        load = 100 * np.arange(1.0, n)[:, None] / n**3
        for rows in row_blocks(len(x), max(n * n, x.shape[1] // 2)):
            y = (x[rows] - 0.5) * self._amplitudes[: x.shape[1]]
            below, above = (centroid_sum(y) for centroid_sum in self._sums(level))
            # In right triangles only the legs couple nodes, each by the mean of u on its two sides.
            along_x = 1 + (below[:, :, 1:] + above[:, :, :-1]) / 2
            along_y = 1 + (below[:, :-1] + above[:, 1:]) / 2
            field = np.zeros((len(y), n + 1, n + 1))
            networks = on_interior_nodes(along_x, along_y, load)
            field[:, 1:-1, 1:-1] = solve_by_multigrid(networks, 0.0, _TOLERANCE)
            yield rows, field

    def _sums(self, level: int) -> tuple[SeparableSum, SeparableSum]:
        """u - 1 at the centroids of the triangles below and above the diagonals."""
        if level not in self._centroid_sums:
            n, modes = self.intervals << level, self._waves[: self.dimension(level)] - 1
            frequencies = math.pi * np.arange(1, modes.max() + 2)
            near, far = (np.sin(np.outer(frequencies, (np.arange(n) + k / 3) / n)) for k in (1, 2))
            self._centroid_sums[level] = (
                SeparableSum(modes, [far, near], len(modes)),
                SeparableSum(modes, [near, far], len(modes)),
            )
        return self._centroid_sums[level]
