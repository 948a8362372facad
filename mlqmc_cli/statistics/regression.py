"""Chooses a surrogate's terms by forward selection, and its coefficients by least squares.

A term becomes a candidate once a term just below it is chosen, as in Blatman and Sudret's adaptive
sparse polynomial chaos (Probab. Eng. Mech. 25, 2010).
"""

import bisect
import contextlib
import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.statistics import surrogate
from mlqmc_cli.statistics.surrogate import Basis, Coordinates, Kink, Polynomials, Surrogate, Term

# With fewer samples, only multiples of the coarser levels' functions are fitted.
FEWEST_FOR_TERMS = 20
# A term needs a few samples to fix it; the other limits bound the time of a fit.
_SAMPLES_PER_TERM, _MOST_TERMS, _MOST_PASSES, _MOST_CANDIDATES = 2.5, 160, 24, 80
# The search ends after so many passes that each gain less than this share.
_PATIENCE, _LEAST_GAIN = 2, 0.05
# The terms for a wide output are chosen on so many of its columns.
_COLUMNS_FOR_CHOICE = 8
# Only the coordinates that matter most are tried in products, and no more than so many in one.
_INTERACTING, _MOST_FACTORS = 8, 4
# In units of the residual variance, as a squared t-value is.
_CLEAR_PREFERENCE = 8.0
# Terms can score exactly the same, as knots with no sample between them do. Each loses this share
# against the one before it, so that the processor's rounding does not choose among them.
_TIE_BREAK = 1e-6
_SAMPLES_FOR_HIGH_DEGREES = 96
# A term is implied by others if they leave less than this share of its squares.
_IMPLIED = 1e-8
# If they leave more than this, Cholesky's factor makes orthonormal rows as well as QR, and faster.
_DISTINCT = 1e-2
# A residual below this share of the variance is rounding.
_EXACT = 1e-24
# One below this leaves a spline nothing to find.
_GOOD_FIT = 1e-5
# A spline is tried if a rough one, with linear terms alone, leaves at most so many times as much.
_PROMISING_SPLINE = 3.0
# The terms of a kink are taken together, so the hinges wait for so many samples to a term.
_SAMPLES_PER_HINGE = 6
# If a kink's terms leave less than this share, no other basis is tried.
_GOOD_KINK = 0.2
_MOST_DIRECTIONS, _TERMS_FOR_FAMILIES = 4, 20
_COARSE_KNOTS = np.arange(4, len(surrogate.KNOTS), 5) + surrogate.RIDGE_POLYNOMIALS
_TINY = np.finfo(float).tiny


def fit(
    points: Coordinates,
    values: Floats,
    coarser: Floats,
    is_normal: Flags | None = None,
    kink: Kink | None = None,
    splines: bool = True,
) -> Surrogate:
    """`values` are (sample, column), and `coarser` is (function, sample, column).

    `is_normal` gives each coordinate's family of polynomials, where that is known. Without a kink
    and `splines`, the terms are orthonormal.
    """
    values = values - values.mean(axis=0)
    coarser = coarser - coarser.mean(axis=1, keepdims=True)
    varying = np.flatnonzero(values.any(axis=0))
    if len(values) < FEWEST_FOR_TERMS or not varying.size:
        none = Basis(np.zeros(0, bool))
        return Surrogate(none, values[:0], _multiples(values, coarser))
    few = varying[:: -(-len(varying) // _COLUMNS_FOR_CHOICE)]
    unit = np.abs(values[:, few]).max(axis=0)
    scaled = values[:, few] / unit, coarser[..., few] / unit
    basis = _choose(points, *scaled, is_normal, kink, splines)
    design = basis.at(points)
    design -= design.mean(axis=1, keepdims=True)
    # The multiples differ by column, so they are fitted to what the shared terms leave.
    of_values, *of_coarser = least_squares(design, np.concatenate([values[None], coarser]))
    of_each = np.reshape(of_coarser, (len(coarser), *of_values.shape))
    multiples = _multiples(values - design.T @ of_values, coarser - design.T @ of_each)
    return Surrogate(basis, of_values - (of_each * multiples[:, None]).sum(axis=0), multiples)


def least_squares(design: Floats, targets: Floats) -> Floats:
    gram = design @ design.T
    gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + 1e-12) + _TINY**0.5
    return np.asarray(np.linalg.solve(gram, design @ targets))


def _multiples(values: Floats, coarser: Floats) -> Floats:
    """(function, column): the regression of each column on its own coarser functions."""
    unit = np.maximum(np.abs(coarser).max(axis=1, initial=0), _TINY**0.5)
    coarser = coarser / unit[:, None]
    gram = np.einsum("fsc,gsc->cfg", coarser, coarser) + 1e-9 * np.eye(len(coarser))
    right = np.einsum("fsc,sc->cf", coarser, values)
    return np.asarray(np.linalg.solve(gram, right[..., None])[..., 0].T / unit)


def _residual(values: Floats, coarser: Floats) -> Floats:
    if not len(coarser):
        return values
    return np.asarray(values - np.einsum("fsc,fc->sc", coarser, _multiples(values, coarser)))


def _polynomials(points: Coordinates, values: Floats, coarser: Floats) -> tuple[float, Basis]:
    left, basis = found = _select(Basis(_families(points, values)), points, values, coarser)
    if left < np.log(_GOOD_FIT) or (swapped := _better_families(basis, points, values)) is None:
        return found
    return min(found, _select(Basis(swapped), points, values, coarser), key=lambda each: each[0])


def _choose(
    points: Coordinates,
    values: Floats,
    coarser: Floats,
    is_normal: Flags | None,
    kink: Kink | None,
    splines: bool,
) -> Basis:
    """The best of: a kink's terms, polynomials alone, and polynomials with a spline."""
    tried: list[tuple[float, Basis]] = []
    if kink and (start := _beyond(kink, points, values, is_normal)):
        tried.append(_select(start, points, values, coarser))
        if tried[0][0] < np.log(_GOOD_KINK) and len(coarser):
            return tried[0][1]
    if is_normal is None:
        left, basis = _polynomials(points, values, coarser)
    else:
        left, basis = _select(Basis(is_normal), points, values, coarser)
    tried.append((left, basis))
    if splines and left >= np.log(_GOOD_FIT):
        direction, share = _direction(points, values[:, 0])
        if share <= min(_PROMISING_SPLINE * np.exp(left), 0.5):
            start = Basis(basis.is_normal, direction=direction)
            tried.append(_select(start, points, values, coarser))
    return min(tried, key=lambda each: each[0])[1]


def _beyond(
    kink: Kink, points: Coordinates, values: Floats, is_normal: Flags | None
) -> Basis | None:
    """A kink's terms, on the side where the values vary more; None if its samples are too few."""
    inputs = len(points.normal)
    kink = kink.widened(inputs)
    beyond = kink.distance(points.normal) > 0
    if beyond.all() or not beyond.any():
        return None
    if values[~beyond].var() > values[beyond].var():
        kink, beyond = Kink(-kink.direction, -kink.location), ~beyond
    count = 1 + inputs * (2 if beyond.sum() >= 2 * inputs * _SAMPLES_PER_HINGE else 1)
    if len(values) < _SAMPLES_PER_TERM * count or 2 * beyond.sum() < _SAMPLES_PER_TERM * count:
        return None
    is_normal = _families(points, values) if is_normal is None else is_normal
    return Basis(is_normal, direction=kink.direction, kink=kink, kink_terms=count)


def _select(
    basis: Basis, points: Coordinates, values: Floats, coarser: Floats
) -> tuple[float, Basis]:
    """The least leave-one-out error of any pass, as a log share of the variance, and its terms."""
    count, is_normal, best = len(values), basis.is_normal, basis
    polynomials, ridge = Polynomials(points, is_normal), np.empty((0, count))
    if basis.direction is not None:
        along = basis.direction @ points.normal
        ridge = surrogate.ridge_terms(along, np.arange(surrogate.RIDGE_TERMS))
    most = min(int(count / _SAMPLES_PER_TERM) - len(coarser), _MOST_TERMS)
    terms = polynomials.single_factors(4 if len(is_normal) <= 2 * _INTERACTING else 2)
    # Orthonormal rows that span the terms so far; `values` and `coarser` are what those leave.
    span, total = np.full((1, count), count**-0.5), (values**2).sum(axis=0)
    least, worse = np.inf, 0
    chosen = basis.kink.terms(points.normal, basis.kink_terms) if basis.kink else ridge[:0]
    for _ in range(_MOST_PASSES):
        if len(chosen):
            added = _new_directions(chosen, span)
            span = np.vstack([span, added])
            values, coarser = (each - added.T @ (added @ each) for each in (values, coarser))
        residual = _residual(values, coarser)
        left_out = residual / np.maximum(1 - np.einsum("ts,ts->s", span, span), 1e-6)[:, None]
        error = np.log(np.maximum((left_out**2).sum(axis=0) / total, _EXACT)).mean()
        best, least, worse = (
            (basis, error, 0) if error < least - _LEAST_GAIN else (best, least, worse + 1)
        )
        if len(basis) >= most or worse == _PATIENCE:
            break
        candidates = polynomials.of(terms)
        candidates = np.vstack([candidates, ridge]) if len(ridge) else candidates
        scores = _scores(candidates, span, residual)
        rows = _significant(scores[: len(terms)])[: most - len(basis)]
        # A term of the spline is taken alone, since its neighbours and many products echo it.
        if scores.max(initial=0) > scores[: len(terms)].max(initial=_CLEAR_PREFERENCE):
            rows = [int(np.argmax(scores))]
        if not rows:
            break
        chosen = candidates[rows]
        taken = tuple(terms[row] for row in rows if row < len(terms))
        knots = tuple(row - len(terms) for row in rows if row >= len(terms))
        basis = replace(basis, terms=basis.terms + taken, ridge=basis.ridge + knots)
        by_promise = np.argsort(-scores[: len(terms)], kind="stable").tolist()
        terms = _next_candidates(basis, taken, [terms[row] for row in by_promise])
    return least, best


def _new_directions(terms: Floats, span: Floats) -> Floats:
    """Orthonormal rows. A term that the others imply gives none, as only rounding is left of it."""
    rest, whole = terms - terms @ span.T @ span, np.einsum("ts,ts->t", terms, terms)
    with contextlib.suppress(np.linalg.LinAlgError):
        triangle = np.linalg.cholesky(rest @ rest.T)
        if (triangle.diagonal() ** 2 > _DISTINCT * whole).all():
            return np.asarray(np.linalg.inv(triangle) @ rest)
    columns, triangle = np.linalg.qr(rest.T)
    is_new = triangle.diagonal() ** 2 > _IMPLIED * whole
    return np.asarray(columns if is_new.all() else np.linalg.qr(rest[is_new].T)[0]).T


def _scores(candidates: Floats, span: Floats, residual: Floats) -> Floats:
    """Squared t-values, each for the column that it helps most."""
    whole = np.einsum("ts,ts->t", candidates, candidates)
    new = whole - ((candidates @ span.T) ** 2).sum(axis=1)
    noise = (residual**2).sum(axis=0) / (len(residual) - len(span)) + _TINY**0.5
    scores = ((candidates @ residual) ** 2 / noise).max(axis=1)
    scores *= 1 - _TIE_BREAK * np.arange(len(scores))
    return np.asarray(scores / np.where(new > _IMPLIED * whole + _TINY, new, np.inf))


def _leading(terms: Sequence[Term]) -> list[int]:
    return list(dict.fromkeys(j for term in terms for j, _ in term))[:_INTERACTING]


def _next_candidates(basis: Basis, taken: Sequence[Term], by_promise: list[Term]) -> list[Term]:
    leading = _leading(basis.terms)
    if len(basis.is_normal) <= _INTERACTING:  # an input may matter only together with another
        leading = list(dict.fromkeys([*leading, *range(len(basis.is_normal))]))
    if basis.direction is not None and basis.ridge:  # it stands in for their linear terms
        along = np.argsort(-np.abs(basis.direction), kind="stable")[: _INTERACTING // 2].tolist()
        leading, taken = list(dict.fromkeys(leading + along)), (*taken, *(((j, 1),) for j in along))
    # A coordinate that has just come to matter is tried with each of the first terms.
    earlier = [term for term in basis.terms if term not in taken]
    has_new = set(leading) - {j for term in earlier for j, _ in term}
    parents = (*taken, *(earlier[:_INTERACTING] if has_new else ()))
    chosen = set(basis.terms)
    fresh: dict[Term, None] = {}
    is_normal = basis.is_normal.tolist()
    for term in parents:
        for j in dict.fromkeys([*dict(term), *leading]):
            for up in _above(term, j, is_normal[j]):
                if up not in chosen:
                    fresh[up] = None
        if len(fresh) >= _MOST_CANDIDATES:
            break
    kept = [term for term in by_promise if term not in chosen][:_MOST_CANDIDATES]
    return list(fresh | dict.fromkeys(kept))


def _significant(scores: Floats) -> list[int]:
    """The largest squared t-values, down to the last that a false discovery rate would keep."""
    order = np.argsort(-scores, kind="stable")
    ranked = scores[order]
    # A weak term may only echo a strong one, so it waits for the next pass.
    (passing,) = (ranked > np.maximum(_discovery_limits(len(order)), ranked[:1] / 20)).nonzero()
    return list(order[: passing[-1] + 1].tolist()) if passing.size else []


@functools.cache
def _discovery_limits(count: int) -> Floats:
    return np.asarray(np.maximum(2 * np.log((count + 1) / np.arange(1, count + 1)) + 1, 3))


@functools.lru_cache(maxsize=2**15)
def _above(term: Term, j: int, is_normal: bool) -> tuple[Term, ...]:
    """The next few terms with a higher degree in coordinate j."""
    place = bisect.bisect(term, (j,))
    degree = term[place][1] if place < len(term) and term[place][0] == j else 0
    before, after = term[:place], term[place + bool(degree) :]
    if len(before) + len(after) >= _MOST_FACTORS:
        return ()
    most = surrogate.MOST_HERMITE_DEGREE if is_normal else surrogate.MOST_LEGENDRE_DEGREE
    # Symmetry can leave out every other degree, and a peak several.
    steps = 4 if not (before or after) else 2 if degree or len(term) == 1 else 1
    higher = range(degree + 1, min(degree + steps, most) + 1)
    return tuple([(*before, (j, each), *after) for each in higher])


def _families(points: Coordinates, values: Floats) -> Flags:
    """By coordinate, whether polynomials in the normal form fit better than in the uniform."""
    # What the other coordinates explain is taken out first, or it would drown the difference.
    linear = slopes(points.normal, values)
    own = values - points.normal.T @ linear + points.normal[:, :, None] * linear[:, None]
    # Legendre's may go to high degrees later, which a cubic would not give them credit for.
    further = 3 * (len(values) >= _SAMPLES_FOR_HIGH_DEGREES)
    explained = []
    for family in (
        surrogate.legendre(points.uniform, 3 + further, []),
        surrogate.hermite(points.normal, 3, []),
    ):
        design = np.swapaxes(family, 0, 1)  # (coordinate, degree, sample)
        right, gram = design @ own, design @ design.swapaxes(1, 2) + 1e-9 * np.eye(len(family))
        explained.append((right * np.linalg.solve(gram, right)).sum(axis=(1, 2)))
    left = (own**2).sum(axis=(1, 2)) - np.maximum(*explained)
    gain = (explained[1] - explained[0]) * len(values) / np.maximum(left, _TINY**0.5) + further
    # A coordinate that shows no clear preference follows the others.
    gain[listed := list(points.listed)] = 0
    is_normal = np.where(np.abs(gain) > _CLEAR_PREFERENCE, gain, gain.sum()) > 0
    is_normal[listed] = False  # so that their degrees are not limited as Hermite's are
    return np.asarray(is_normal)


def _better_families(basis: Basis, points: Coordinates, values: Floats) -> Flags | None:
    """With the other family for each leading coordinate whose first terms then fit much better."""
    terms = basis.terms[:_TERMS_FOR_FAMILIES]

    def left(is_normal: Flags) -> float:
        design = np.vstack([np.ones(len(values)), Polynomials(points, is_normal).of(terms)])
        return float(((values - design.T @ least_squares(design, values)) ** 2).sum())

    best, least = basis.is_normal, left(basis.is_normal)
    for coordinate in _leading(terms):
        swapped = best ^ (np.arange(len(best)) == coordinate)
        if (found := left(swapped)) < (1 - 2 * _LEAST_GAIN) * least:
            best, least = swapped, found
    return None if best is basis.is_normal else best


def slopes(linear: Floats, values: Floats) -> Floats:
    """Of a linear fit, damped where the samples are few beside the coordinates."""
    centred = linear - linear.mean(axis=1, keepdims=True)
    damping = len(linear) ** 2 / len(values) * 0.1
    gram = centred @ centred.T + damping * np.eye(len(linear))
    return np.asarray(np.linalg.solve(gram, centred @ values))


def _direction(points: Coordinates, values: Floats) -> tuple[Floats, float]:
    """That of a linear fit, improved by Gauss-Newton steps on `linear + spline along it`.

    Also the share of the variance that this leaves.
    """
    normal, direction = points.normal, slopes(points.normal, values)
    best, least = direction, 1.0
    fixed = np.vstack([np.ones_like(values), normal])
    knots = surrogate.KNOTS[_COARSE_KNOTS - surrogate.RIDGE_POLYNOMIALS]
    for _ in range(_MOST_DIRECTIONS if direction.any() else 0):
        direction = direction / np.linalg.norm(direction)
        along = direction @ normal
        design = np.vstack([fixed, surrogate.ridge_terms(along, _COARSE_KNOTS)])
        if len(values) < 2 * len(design):
            break
        found = least_squares(design, values)
        if (left := ((values - found @ design) ** 2).sum() / (values @ values)) > 0.9 * least:
            break
        best, least = direction, float(left)
        if len(normal) == 1 or len(values) < 2 * (len(design) + len(normal)):
            break
        slope = found[len(fixed) :] @ (along > knots[:, None])
        across = slope * (normal - np.outer(direction, along))
        step = least_squares(np.vstack([design, across]), values)[len(design) :]
        direction = direction + step - (step @ direction) * direction
    return best, least
