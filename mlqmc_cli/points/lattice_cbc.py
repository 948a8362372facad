"""Fast component-by-component construction of rank-1 lattices with 2^m points.

The figure of merit is the squared worst-case error, averaged over shifts, in the unanchored
Sobolev space of smoothness 1, whose kernel is the Bernoulli polynomial B_2.

The odd residues modulo 2^t are +-5^a, and B_2 is even. So the points with denominator 2^t form a
ring of 2^(t-2) pairs on which multiplying by a candidate +-5^b is a rotation, and one FFT per ring
rates all candidates, for every embedded size at once (Cools, Kuo and Nuyens).
"""

import numpy as np
from scipy import fft

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.points.weighting import SetSums, SetWeights

_ROUNDING = 4 * np.finfo(np.float64).eps


def _bernoulli(x: Floats) -> Floats:
    return x * (x - 1.0) + 1.0 / 6.0


def lattice_merit(vector: Ints, points: int, weights: SetWeights) -> float:
    """The figure of merit of any rank-1 lattice, straight from its definition."""
    total = 0.0
    for begin in range(0, points, 2**14):
        index = np.arange(begin, min(begin + 2**14, points), dtype=np.uint64)
        sums = SetSums(weights, len(index))
        for component in vector.tolist():
            sums.add(_bernoulli(index * (component % points) % points / points), sums.slope())
        total += float(sums.total.sum())
    return total / points


def _powers_of_five(bits: int) -> Ints:
    powers = np.ones(1, np.int64)
    while len(powers) < 2 ** (bits - 2):
        powers = np.concatenate([powers, powers * pow(5, len(powers), 2**bits) % 2**bits])
    return powers


class _Rings:
    """The points k / 2^bits up to sign. Ring t has those whose denominator is 2^t."""

    def __init__(self, bits: int) -> None:
        powers = _powers_of_five(bits)
        self.candidates = np.minimum(powers, 2**bits - powers)
        sizes = [2 ** max(t - 2, 0) for t in range(bits + 1)]
        self.kernels = [_bernoulli(powers[:n] % 2**t / 2**t) for t, n in enumerate(sizes)]
        self.spectra = [fft.rfft(values) for values in self.kernels]
        self.ends = np.cumsum(sizes)

    def kernel_values(self, candidate: int) -> Floats:
        return np.concatenate([np.roll(values, -candidate) for values in self.kernels])

    def losses(self, sums: SetSums, slope: Floats, fewest_bits: int) -> tuple[Floats, float]:
        """Per candidate, the sum over sizes of merit / best merit; and its rounding error."""
        merits, losses, noise = np.zeros(1), np.zeros(1), 0.0
        uncertainty = _ROUNDING * float(np.abs(slope).mean()) / 6
        for t, (spectrum, end) in enumerate(zip(self.spectra, self.ends, strict=True)):
            size = len(self.kernels[t])
            wake = slice(end - size, end)
            gains = fft.irfft(spectrum * fft.rfft(slope[wake]).conj(), size)
            gains += sums.total[wake].sum()
            gains *= 2 if t > 1 else 1  # k and -k, but for the points 0 and 1/2
            merits = (gains.reshape(-1, len(merits)) + merits).reshape(-1)
            if t >= fewest_bits:
                error = uncertainty * 2**t
                best = max(float(merits.min()), error)
                losses = (merits.reshape(-1, len(losses)) / best + losses).reshape(-1)
                noise += error / best
        return losses, noise


def _repeats(chosen: list[int], candidates: int, fewest_points: int) -> Ints:
    """Candidates that equal +-z of an earlier component at a size with room to avoid that.

    At n points there are n/4 classes. The first n/8 components (4 at n = 16, 2 at n = 8) are
    kept apart: going on to fill every class would force the worst ones into the vector.
    """
    count = len(chosen)
    classes = max(1 << (count.bit_length() + (count >= 4)), fewest_points // 4)
    if classes > candidates:
        classes = candidates
        chosen = chosen[count - count % max(classes // 2, 1) :]
    taken = np.array(chosen, np.int64) % classes
    return (taken[:, None] + np.arange(0, candidates, classes)).reshape(-1)


def construct_lattice(bits: int, weights: SetWeights, fewest_bits: int = 1) -> Ints:
    """A generating vector that is good for all sizes from 2^fewest_bits to 2^bits points.

    Its leading components do not depend on how many follow.
    """
    rings = _Rings(bits)
    sums = SetSums(weights, int(rings.ends[-1]))
    chosen: list[int] = []
    for _ in range(len(weights.terms)):
        slope = sums.slope()
        choice = 0
        if chosen:
            losses, noise = rings.losses(sums, slope, fewest_bits)
            losses[_repeats(chosen, len(losses), 2**fewest_bits)] = np.inf
            # Exact ties are common, and rounding must not settle them differently per machine.
            (tied,) = np.nonzero(losses <= losses.min() * (1 + _ROUNDING) + noise)
            choice = int(tied[np.argmin(rings.candidates[tied])])
        chosen.append(choice)
        sums.add(rings.kernel_values(choice), slope)
    return np.asarray(rings.candidates[chosen])
