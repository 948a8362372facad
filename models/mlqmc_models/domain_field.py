"""Gaussian and lognormal random fields at any points of any domain in one to three dimensions.

The Karhunen-Loève expansion is computed by Nyström's method on nodes that are spread evenly over
the domain. Its eigenfunctions are defined everywhere, so every level's mesh sees the same field.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special
from scipy.spatial.distance import cdist

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks

MAX_TERMS = 2000
# Nyström's method resolves about a quarter as many eigenfunctions as it has nodes.
_NODES_PER_TERM, _FEWEST_NODES = 4, 256
# Dividing by an eigenvalue below this share of the largest would amplify rounding.
_SMALLEST_EIGENVALUE = 1e-11
# A symmetric domain has equal eigenvalues, whose eigenvectors LAPACK may rotate differently on
# each machine. Weights that are uneven by this share separate them.
_UNEVENNESS = 0.01
_VALUES_AT_ONCE, _VALUES_KEPT = 2**17, 2**24
_DOMAIN_PROBES = 4096


def _matern(smoothness: float) -> Callable[[Floats], Floats]:
    def correlation(distance: Floats) -> Floats:
        r = math.sqrt(2 * smoothness) * distance
        if smoothness == 0.5:
            return np.exp(-r)
        if smoothness in (1.5, 2.5):
            return np.asarray((1 + r if smoothness == 1.5 else 1 + r + r * r / 3) * np.exp(-r))
        r = np.maximum(r, 1e-12)  # the limit at 0 is 1, but the two factors are 0 and infinity
        scale = 2 ** (1 - smoothness) / special.gamma(smoothness)
        return np.asarray(scale * r**smoothness * special.kv(smoothness, r))

    return correlation


def _spread_evenly(points: Floats, count: int) -> Floats:
    """Each is the furthest from those before it, so a local refinement attracts none."""
    chosen, squares = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        np.minimum(squares, cdist(points[chosen[-1:]], points, "sqeuclidean")[0], out=squares)
        if not squares[furthest := int(squares.argmax())]:
            break
        chosen.append(furthest)
    return points[chosen]


def _rows(name: str, points: ArrayLike) -> Floats:
    array = np.asarray(points, float)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}; give one row of 1 to 3 coordinates for each point"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; give finite coordinates")
    return array


class DomainField:
    """A field with mean 0 and variance 1, from `terms` standard normal inputs.

    `domain` are points that fill the domain, such as the nodes of one fine mesh. With r the
    distance in correlation lengths, the covariance is exp(-r) for "exponential", exp(-r²/2) for
    "gaussian", and for "matern" 2^(1-v) / Γ(v) (√(2v) r)^v K_v(√(2v) r) with v the `smoothness`.
    `correlation_length` may differ by axis; the rows of `axes` are then those axes' directions.
    """

    def __init__(
        self,
        domain: ArrayLike,
        correlation_length: ArrayLike,
        terms: int,
        covariance: str = "matern",
        smoothness: float = 1.5,
        axes: ArrayLike | None = None,
    ) -> None:
        points = _rows("domain", domain)
        self.terms = checks.integer("terms", terms, 1, MAX_TERMS)
        self._scaling = self._scaling_of(correlation_length, axes, points.shape[1])
        self._correlation: Callable[[Floats], Floats] = {
            "matern": _matern(checks.between("smoothness", smoothness, 0.25, 10)),
            "exponential": _matern(0.5),
            "gaussian": lambda distance: np.exp(-0.5 * distance * distance),
        }[checks.choice("covariance", covariance, ("matern", "exponential", "gaussian"))]
        count = max(_NODES_PER_TERM * terms, _FEWEST_NODES)
        spread = _spread_evenly(points @ self._scaling, max(count, _DOMAIN_PROBES))
        self._nodes, self._probes = spread[:count], spread
        if len(self._nodes) < terms:
            raise ValueError(
                f"terms = {terms} needs as many distinct points in domain, which has "
                f"{len(self._nodes)}; give the points of a finer mesh"
            )
        self.eigenvalues, self._projection = self._expansion()

    @staticmethod
    def _scaling_of(length: ArrayLike, axes: ArrayLike | None, dimensions: int) -> Floats:
        lengths = [
            checks.positive("correlation_length", each) for each in np.ravel(length).tolist()
        ]
        if len(lengths) not in (1, dimensions):
            raise ValueError(
                f"correlation_length has {len(lengths)} entries; give 1 or {dimensions}"
            )
        directions = np.eye(dimensions) if axes is None else np.array(axes, float)
        if directions.shape == (dimensions, dimensions) and directions.any(axis=1).all():
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            if np.allclose(directions @ directions.T, np.eye(dimensions), atol=1e-3):
                return np.asarray(directions.T / lengths)
        raise ValueError(f"axes must be {dimensions} perpendicular directions, one in each row")

    def _expansion(self) -> tuple[Floats, Floats]:
        """Eigenvalues as shares of the variance, and the map from covariances to the terms."""
        count = len(self._nodes)
        irregular = (np.arange(count) * (math.sqrt(5) - 1) / 2) % 1 - 0.5
        roots = np.sqrt((1 + _UNEVENNESS * irregular) / count)
        matrix = roots[:, None] * self._correlation(cdist(self._nodes, self._nodes)) * roots
        values, vectors = linalg.eigh(matrix, subset_by_index=(count - self.terms, count - 1))
        values, vectors = values[::-1], vectors[:, ::-1]
        values = np.where(values > _SMALLEST_EIGENVALUE * values[0], values, 0.0)
        # LAPACK's signs vary between machines; a sample must not.
        signs = np.where(irregular @ vectors < 0, -1, 1) * (values > 0)
        return values, roots[:, None] * vectors * signs / np.sqrt(np.where(values, values, 1))

    def _terms_at(self, scaled: Floats) -> Floats:
        """(point, term): each eigenfunction times the root of its eigenvalue."""
        return self._correlation(cdist(scaled, self._nodes)) @ self._projection

    @property
    def omitted_variance(self) -> float:
        """The share of the variance that truncation leaves out, averaged over the domain."""
        return max(1 - float(np.mean(np.sum(self._terms_at(self._probes) ** 2, axis=1))), 0.0)

    def at(self, points: ArrayLike) -> Callable[[Floats], Floats]:
        """The function from inputs (sample, term) to values (sample, point). Keep it for reuse."""
        return self._sampler(points, lambda values, terms: values)

    def lognormal_at(
        self, points: ArrayLike, mean: float, cov: float
    ) -> Callable[[Floats], Floats]:
        """The same for a lognormal field, whose logarithm has this field's correlation.

        `cov` is its standard deviation over its mean. Truncation lowers that, but not the mean.
        """
        mean, variance = checks.positive("mean", mean), math.log1p(checks.positive("cov", cov) ** 2)

        def transform(values: Floats, terms: Floats) -> Floats:
            kept = np.einsum("pt,pt->p", terms, terms)
            return np.asarray(mean * np.exp(math.sqrt(variance) * values - variance * kept / 2))

        return self._sampler(points, transform)

    def _sampler(
        self, points: ArrayLike, transform: Callable[[Floats, Floats], Floats]
    ) -> Callable[[Floats], Floats]:
        rows = _rows("points", points)
        if rows.shape[1] != len(self._scaling):
            raise ValueError(
                f"points have {rows.shape[1]} coordinates, but the domain has {len(self._scaling)}"
            )
        scaled, step = rows @ self._scaling, max(_VALUES_AT_ONCE // len(self._nodes), 1)
        blocks = [slice(start, start + step) for start in range(0, len(scaled), step)]
        fits = len(scaled) * self.terms <= _VALUES_KEPT
        kept = [self._terms_at(scaled[block]) for block in blocks] if fits else None

        def sample(x: Floats) -> Floats:
            x = np.asarray(x, float)
            if x.ndim not in (1, 2) or not 1 <= x.shape[-1] <= self.terms:
                raise ValueError(
                    f"the inputs have shape {x.shape}; expected at most {self.terms} a sample"
                )
            values = np.empty((*x.shape[:-1], len(scaled)))
            for position, block in enumerate(blocks):
                terms = kept[position] if kept else self._terms_at(scaled[block])
                terms = terms[:, : x.shape[-1]]
                values[..., block] = transform(x @ terms.T, terms)
            return values

        return sample
