"""Finds a plane in the normal coordinates across which an output's slope changes, as at a contact.

A function is fitted on each side of a trial plane, and the next trial is where the two meet.
"""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.regression import least_squares, slopes
from mlqmc_cli.statistics.surrogate import Coordinates, Kink

# Each side has a slope for each input, so only the first inputs are used while samples are few.
_SAMPLES_PER_INPUT = 6
_SAMPLES_PER_TERM, _STEPS = 1.5, 4
_FIRST_LOCATIONS = np.linspace(-1.5, 1.5, 7)
# Two pieces must leave at most this share of what a smooth curve across the plane leaves.
_CLEAR_KINK = 0.4
# Refining the mesh moves a kink a little. A plane at a smaller cosine than this is another one.
_SAME_KINK = 0.9


def find_kink(points: Coordinates, outputs: Floats, known: Kink | None) -> Kink | None:
    """`known` is the kink on a coarser level. It stands where the samples cannot improve it."""
    normal = points.normal[: len(outputs) // _SAMPLES_PER_INPUT]
    outputs = outputs - outputs.mean()
    if not outputs.any() or len(normal) < (len(known.direction) if known else 1):
        return known
    outputs = outputs / np.abs(outputs).max()
    start = kink = known.widened(len(normal)) if known else _first_trial(normal, outputs)
    for _ in range(_STEPS):
        distance = kink.distance(normal)
        if (side := _terms_of_a_side(distance, normal)) is None:
            return known
        found, left = _fit(np.vstack([side * (distance > 0), side]), outputs)
        offset, change = found[0], found[1 : len(normal) + 1]
        if not (size := np.linalg.norm(change) * np.sign(change @ kink.direction)):
            return known
        kink = Kink(change / size, float(-offset / size))
    if known:
        return kink if kink.direction @ start.direction > _SAME_KINK else known
    assert side is not None
    smooth = np.vstack([side, distance * side[len(normal) + 1 :], distance**4])
    return kink if left < _CLEAR_KINK * _fit(smooth, outputs)[1] else None


def _terms_of_a_side(distance: Floats, normal: Floats) -> Floats | None:
    """A constant, the inputs, and terms that bend. None if a side has too few samples for them."""
    fewest = min((distance > 0).sum(), (distance <= 0).sum())
    # The slope across the plane may depend on the other inputs, where the samples can show that.
    bends = distance * (normal if fewest >= _SAMPLES_PER_INPUT * len(normal) else distance)
    terms = np.vstack([np.ones_like(distance), normal, bends])
    return terms if fewest >= _SAMPLES_PER_TERM * len(terms) else None


def _fit(design: Floats, outputs: Floats) -> tuple[Floats, float]:
    """The coefficients, and the variance that they leave."""
    found = least_squares(design, outputs)
    return found, float(((outputs - found @ design) ** 2).sum() / (len(outputs) - len(design)))


def _first_trial(normal: Floats, outputs: Floats) -> Kink:
    direction = slopes(normal, outputs)
    direction /= np.linalg.norm(direction)

    def left(kink: Kink) -> float:
        hinge = np.maximum(kink.distance(normal), 0)
        return _fit(np.vstack([np.ones_like(hinge), normal, hinge]), outputs)[1]

    return min((Kink(direction, float(location)) for location in _FIRST_LOCATIONS), key=left)
