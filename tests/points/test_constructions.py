"""Fast constructions against searches that use the definitions and nothing else."""

import math
from fractions import Fraction
from functools import cache
from itertools import combinations, product

import numpy as np
import pytest
from scipy.integrate import quad

from mlqmc_cli.errors import InputError
from mlqmc_cli.points import PointSpec, Weights, limits, open_stream, vectors
from mlqmc_cli.points.build_vectors import INTERLACED_CASES
from mlqmc_cli.points.files import read_rule
from mlqmc_cli.points.ipl_cbc import net_merit
from mlqmc_cli.points.lattice_cbc import construct_lattice, lattice_merit
from mlqmc_cli.points.polynomials import polynomial_lattice_columns, primitive_modulus
from mlqmc_cli.points.weighting import SetWeights, interlaced_weights, lattice_weights

BETA = (0.9, 0.7, 0.4, 0.3)


def subsets(count):
    return [u for size in range(1, count + 1) for u in combinations(range(count), size)]


def slow_lattice_merit(vector, points, kind):
    x = np.outer(np.arange(points), vector) % points / points
    kernel = x * x - x + 1 / 6
    return sum(
        ((math.factorial(len(u)) if kind == "pod" else 1) * math.prod(BETA[j] for j in u))
        ** (4 / 3)
        * kernel[:, u].prod(axis=1).mean()
        for u in subsets(len(vector))
    )


@pytest.mark.parametrize("kind", ["product", "pod"])
@pytest.mark.parametrize("bits", [5, 8])
def test_each_lattice_component_is_the_best_of_all_candidates(kind, bits):
    weights = Weights(kind, values=BETA)
    vector = vectors.build_lattice(weights, 4, bits, fewest_bits=bits).tolist()
    for count in range(1, 5):
        candidates = range(1, 2**bits, 2)
        best = min(slow_lattice_merit([*vector[: count - 1], z], 2**bits, kind) for z in candidates)
        ours = lattice_merit(np.array(vector[:count]), 2**bits, lattice_weights(weights, count))
        assert ours == pytest.approx(best, rel=1e-9)


def test_an_embedded_lattice_minimises_its_summed_loss_over_all_sizes():
    vector = vectors.build_lattice(Weights("pod", values=BETA), 4, 7).tolist()
    candidates = np.arange(1, 64, 2)
    for count in range(1, 4):
        merits = np.array(
            [
                [slow_lattice_merit([*vector[:count], z], 2**m, "pod") for m in range(1, 8)]
                for z in candidates
            ]
        )
        losses = (merits / merits.min(axis=0)).sum(axis=1)
        n = 8 if count == 1 else 16
        allowed = ~np.isin(candidates % n, np.outer([1, -1], vector[:count]) % n)
        assert losses[vector[count] // 2] == pytest.approx(losses[allowed].min(), rel=1e-12)


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
def test_tiny_rules_can_have_more_components_than_candidates(bits):
    assert (vectors.build_lattice(Weights(), 40, bits) % 2 == 1).all()
    polynomials = vectors.build_interlaced(Weights("spod"), 40, bits, 2)
    assert polynomials.min() > 0
    assert polynomials.max() < 2**bits


def test_fast_cbc_matches_latnet_builder():
    weights = SetWeights(np.full((100, 1), 0.1 * 2 * math.pi**2))
    vector = construct_lattice(16, weights, fewest_bits=16)
    assert lattice_merit(vector, 2**16, weights) == pytest.approx(3.43232e7, rel=1e-5)


def test_fast_cbc_matches_latnet_builder_where_the_origin_does_not_dominate(public_file):
    theirs = np.array(read_rule(public_file("latnetbuilder.lattice.txt")).vector)
    weights = SetWeights(np.full((20, 1), 0.1 * 2 * math.pi**2))
    ours = construct_lattice(16, weights, fewest_bits=16)
    assert lattice_merit(ours, 2**16, weights) < 1.02 * lattice_merit(theirs[:20], 2**16, weights)


def test_the_shipped_lattice_is_reproducible_and_repeats_no_component():
    vector = vectors.shipped_lattice()
    assert len(vector) == limits(PointSpec("lattice", 0)).dimension
    assert np.array_equal(vector[:12], vectors.build_lattice(vectors.LATTICE_WEIGHTS, 12, 20))
    for n in 2 ** np.arange(3, 21):
        leading = vector[: n // 4 if n <= 16 else n // 8]
        assert len(np.unique(np.minimum(leading % n, -leading % n))) == len(leading)


@pytest.mark.parametrize("decay", [0.75, 1.5])
def test_the_shipped_lattice_is_as_good_as_a_published_one(public_file, decay):
    theirs = np.array(read_rule(public_file("kuo.lattice-39101-1024-1048576.3600.txt")).vector)
    weights = lattice_weights(Weights(decay=decay), 200)
    ratios = [
        lattice_merit(vectors.shipped_lattice()[:200], 2**m, weights)
        / lattice_merit(theirs[:200], 2**m, weights)
        for m in range(1, 16)
    ]
    assert max(ratios) < 1.25
    assert np.mean(ratios) < 1


def laurent_digits(n, q, modulus):
    """The first m digits of n(x) q(x) / P(x), by schoolbook arithmetic."""
    m = modulus.bit_length() - 1
    rest = 0
    for bit in range(m):
        rest ^= (q << bit + m) * (n >> bit & 1)
    quotient = 0
    while (shift := rest.bit_length() - m - 1) >= 0:
        rest ^= modulus << shift
        quotient |= 1 << shift
    return [quotient >> (m - 1 - i) & 1 for i in range(m)]


@cache
def walsh_sums(q, modulus, interlacing):
    """At each point, the sum of wal_k 2^(-a bit_length(k)): term by term, then the tail."""
    m = modulus.bit_length() - 1
    digits = np.array([laurent_digits(n, q, modulus) for n in range(2**m)])
    k = np.arange(1, 2**m)
    signs = (-1.0) ** (digits @ (k >> np.arange(m)[:, None] & 1))
    tail = sum(2.0 ** (length - 1 - interlacing * length) for length in range(m + 1, 80))
    return signs @ 2.0 ** (-interlacing * np.frexp(k)[1]) + tail * ~digits.any(axis=1)


def slow_interlaced_merit(vector, modulus, a, kind):
    def weight(u):
        total = 0
        for nu in product(range(1, a + 1), repeat=len(u)):
            size = math.factorial(sum(nu)) if kind == "spod" else math.prod(map(math.factorial, nu))
            total += size * math.prod(
                (2 if order == a else 1) * (BETA[j] / 2) ** order
                for j, order in zip(u, nu, strict=True)
            )
        return total

    terms = [2 ** (a - 1 - c % a) * walsh_sums(q, modulus, a) for c, q in enumerate(vector)]
    weights = {u: weight(u) for u in subsets(-(-len(vector) // a))}
    return sum(
        weights[tuple(sorted({c // a for c in v}))] * math.prod(terms[c] for c in v).mean()
        for v in subsets(len(vector))
    )


@pytest.mark.parametrize("kind", ["product", "spod"])
@pytest.mark.parametrize(("interlacing", "dimension", "bits"), [(2, 3, 5), (3, 2, 6), (4, 2, 5)])
def test_each_polynomial_is_the_best_of_all_unused_ones(kind, interlacing, dimension, bits):
    weights, modulus = Weights(kind, values=BETA), primitive_modulus(bits)
    vector = vectors.build_interlaced(weights, dimension, bits, interlacing).tolist()
    for count in range(1, len(vector)):
        merits = {
            q: slow_interlaced_merit([*vector[:count], q], modulus, interlacing, kind)
            for q in set(range(1, 2**bits)) - set(vector[:count])
        }
        assert merits[vector[count]] == pytest.approx(min(merits.values()), rel=1e-9)
    columns = polynomial_lattice_columns(np.array(vector), modulus)
    ours = net_merit(columns, interlacing, interlaced_weights(weights, dimension, interlacing))
    assert ours == pytest.approx(merits[vector[-1]], rel=1e-9)


@pytest.mark.parametrize(("interlacing", "bits"), [(2, 1), (2, 6), (3, 9), (4, 13), (4, 16)])
def test_ipl_points_follow_gantners_equations(interlacing, bits):
    vector = vectors.interlaced_vector(None, 2, bits, interlacing).tolist()
    stream = open_stream(PointSpec("ipl", 0, randomize=False, interlacing=interlacing), 0, 2)
    points = stream.uniform(2**bits, 2 ** (bits + 1))
    for n, j in product(np.random.default_rng(0).integers(2**bits, size=20).tolist(), range(2)):
        block = vector[j * interlacing : (j + 1) * interlacing]
        digits = np.array([laurent_digits(n, q, primitive_modulus(bits)) for q in block]).T.ravel()
        exact = sum(Fraction(int(digit), 2**place) for place, digit in enumerate(digits, start=1))
        assert abs(Fraction(points[n, j]) - exact) <= Fraction(1, 2**53)


def test_ipl_addresses_start_at_one_and_rules_are_shifted_independently():
    stream = open_stream(PointSpec("ipl", 0, interlacing=2), 0, 3)
    with pytest.raises(InputError, match="indices n to 2n - 1"):
        stream.uniform(0, 4)
    origins = stream.uniform(1, 64)[2 ** np.arange(6) - 1]
    assert len(np.unique(origins)) == origins.size


def measured_order(interlacing, decay, randomize):
    """On Gantner's parametric integral, whose mean follows from 1/a = integral of exp(-ta)."""
    j, x = np.arange(1.0, 11)[:, None], (np.arange(16) + 0.5) / 16
    basis = j**-decay * np.sin(np.pi * j * x)

    def mean_exponential(t):
        return np.exp(-t * np.pi) * np.prod(np.sinh(t * basis) / (t * basis), axis=0).mean()

    exact, _ = quad(mean_exponential, 0, 40, epsabs=1e-14, epsrel=1e-13)
    count = 8 if randomize else 1
    stream = open_stream(PointSpec("ipl", 1, count, randomize, interlacing=interlacing), 0, 10)
    bits, errors = np.arange(3, 16), []
    for m in bits:
        y = stream.uniform(count << m, count << m + 1)
        values = (1 / (np.pi + (2 * y - 1) @ basis)).mean(axis=1)
        estimates = values.reshape(-1, count).T.copy().mean(axis=1)
        errors.append(np.sqrt(np.mean((estimates - exact) ** 2)))
    return -np.polyfit(bits, np.log2(errors), 1)[0]


@pytest.mark.parametrize(("randomize", "order"), [(False, 1.8), (True, 1.65)])
def test_ipl_rules_have_higher_order(randomize, order):
    assert measured_order(2, 2, randomize) > order
    assert measured_order(3, 4, randomize) > 2.3


@pytest.mark.parametrize(("weights", "interlacing", "dimension"), INTERLACED_CASES)
def test_shipped_polynomials_are_reproducible(weights, interlacing, dimension, cache_folder):
    shipped = vectors.interlaced_vector(weights, dimension, 9, interlacing)
    assert not cache_folder.exists()
    built = vectors.build_interlaced(weights, 24, 9, interlacing)
    assert np.array_equal(shipped[: len(built)], built)


def test_a_lattice_is_built_from_a_studys_weights():
    weights = Weights("pod", values=(0.1, 1.0, 0.5))
    spec = PointSpec("lattice", 0, randomize=False, weights=weights)
    assert limits(spec).dimension == 3
    point = open_stream(spec, 0, 3).uniform(2**19, 2**19 + 1)[0]
    vector = (point * 2**20).astype(int)
    assert np.array_equal(vector, vectors.build_lattice(weights, 3, 20))
    assert not np.array_equal(vector, vectors.shipped_lattice()[:3])


def test_weights_that_overflow_are_refused():
    with pytest.raises(InputError, match="smaller scale"):
        vectors.build_interlaced(Weights("spod", scale=50, decay=0), 200, 4, 2)
