"""Each generator against an independent one, or against the property that defines it."""

from fractions import Fraction
from statistics import NormalDist

import numpy as np
import pytest
from scipy import special
from scipy.stats import qmc

from mlqmc_cli.errors import InputError
from mlqmc_cli.points import PointSpec, Weights, check_spec, open_stream, unshifted_integers
from mlqmc_cli.points.normal import to_normal
from mlqmc_cli.points.seeding import random_bits
from mlqmc_cli.points.sobol import sobol_columns
from mlqmc_cli.points.vectors import shipped_lattice

HALF_CELL = 2.0**-53


def plain(kind, dimension, start, stop, **options):
    spec = PointSpec(kind, 0, randomize=False, **options)
    return open_stream(spec, 0, dimension).uniform(start, stop)


def radical_inverse(index, base):
    return Fraction(index % base + radical_inverse(index // base, base), base) if index else 0


@pytest.mark.parametrize(("dimension", "points"), [(3, 2**16), (300, 2**10), (21_201, 2**6)])
def test_sobol_is_scipys_in_natural_order(dimension, points):
    index = np.arange(points)
    ours = plain("sobol", dimension, 0, points)[index ^ index >> 1] - HALF_CELL
    assert np.array_equal(ours, qmc.Sobol(dimension, scramble=False).random(points))


def test_all_sobol_columns_are_scipys():
    theirs = qmc.Sobol(21_201, scramble=False, bits=32)._sv
    assert np.array_equal(sobol_columns(21_201, 1, 32).T >> 20, theirs)


def test_each_aligned_block_of_scrambled_sobol_is_a_net():
    points = open_stream(PointSpec("sobol", 3), 0, 80).uniform(5 * 256, 6 * 256)
    for bits in range(9):
        boxes = (points[:, :2] * [2**bits, 2 ** (8 - bits)]).astype(int)
        assert len(np.unique(boxes, axis=0)) == 256
    assert (np.sort((points * 256).astype(int), axis=0) == np.arange(256)[:, None]).all()


@pytest.mark.parametrize("interlacing", [1, 2, 3])
def test_scrambling_reaches_the_last_digit_and_fills_only_a_components_own(interlacing):
    spec = PointSpec("sobol", 5, interlacing=interlacing)
    # Point 1 has the first digit of each component set, whose scrambling fills all the others.
    words = np.array([unshifted_integers(spec, level, 1, 2)[1, 0] for level in range(300)])
    shares = ((words[:, None] >> np.arange(51, -1, -1, dtype=np.uint64)) & 1).mean(axis=0)
    assert (shares[:interlacing] == 1).all()
    assert np.abs(shares[interlacing:] - 0.5).max() < 0.13


@pytest.mark.parametrize(("interlacing", "order"), [(1, 1.5), (2, 2.5), (3, 3.5)])
def test_scrambled_interlaced_sobol_has_its_order(interlacing, order):
    stream = open_stream(PointSpec("sobol", 1, 2000, interlacing=interlacing), 0, 1)
    values = np.exp(stream.uniform(0, 2000 * 128)).reshape(128, 2000)
    bits = np.arange(3, 8)
    errors = [np.std(values[: 2**m].mean(axis=0)) for m in bits]
    assert -np.polyfit(bits, np.log2(errors), 1)[0] == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize("start", [0, 2**20 - 40])
def test_lattice_points_follow_their_definition(start):
    vector = shipped_lattice()[:5].tolist()
    exact = [[radical_inverse(i, 2) * z % 1 for z in vector] for i in range(start, start + 40)]
    assert np.array_equal(
        plain("lattice", 5, start, start + 40) - HALF_CELL, np.array(exact, float)
    )


def test_the_tent_folds_the_shifted_lattice():
    shifted = open_stream(PointSpec("lattice", 2, 3), 0, 4).uniform(0, 300)
    folded = open_stream(PointSpec("lattice", 2, 3, periodize=True), 0, 4).uniform(0, 300)
    assert np.array_equal(folded, 1 - np.abs(2 * shifted - 1))


def test_unshifted_integers_are_the_points_less_their_shift():
    lattice = unshifted_integers(PointSpec("lattice", 4, periodize=True), 1, 6, 64, replication=2)
    assert np.array_equal(lattice / 2**52, plain("lattice", 6, 0, 64) - HALF_CELL)

    spec = PointSpec("sobol", 4, replications=3)
    net = unshifted_integers(spec, 1, 6, 64, replication=2)
    shifted = (open_stream(spec, 1, 6).uniform(0, 192)[2::3] * 2**52).astype(np.uint64)
    assert np.array_equal(net ^ shifted[0], shifted)
    index = np.arange(64)
    assert np.array_equal(net[index[:, None] ^ index], net[:, None] ^ net)


def test_halton_is_scipys_and_exact_far_out():
    theirs = qmc.Halton(300, scramble=False).random(1000)
    np.testing.assert_allclose(plain("halton", 300, 0, 1000), theirs, rtol=0, atol=5e-16)
    index = 2**32 - 1
    exact = [float(radical_inverse(index, base)) for base in (2, 3, 5, 2_015_177)]
    assert plain("halton", 150_000, index - 1, index + 1)[1, [0, 1, 2, -1]].tolist() == exact


def test_scrambled_halton_stays_stratified_and_loses_its_diagonals():
    points = open_stream(PointSpec("halton", 1), 0, 40).uniform(0, 8 * 9 * 5)
    assert len(np.unique((points[:, :3] * [8, 9, 5]).astype(int), axis=0)) == 360
    assert np.corrcoef(plain("halton", 40, 0, 100)[:, -2:].T)[0, 1] > 0.99
    assert abs(np.corrcoef(points[:100, -2:].T)[0, 1]) < 0.3


def test_normal_quantiles_have_full_accuracy_everywhere():
    rng = np.random.default_rng(0)
    joins = np.array([0.075, 0.5, 0.925, np.exp(-25)])
    p = np.concatenate(
        [
            rng.random(50_000),
            10 ** rng.uniform(-16, 0, 20_000),
            10 ** rng.uniform(-320, 0, 5000),
            1 - 10 ** rng.uniform(-15.9, -1, 5000),
            *(np.nextafter(joins, side) for side in (0, joins, 1)),
            [HALF_CELL, 1 - HALF_CELL],
        ]
    )
    ours = to_normal(p.copy())
    np.testing.assert_allclose(ours, special.ndtri(p), rtol=2e-15)
    np.testing.assert_allclose(ours, [NormalDist().inv_cdf(x) for x in p], rtol=2e-15)


def test_normal_quantiles_refuse_an_array_they_could_not_overwrite():
    with pytest.raises(ValueError, match="in place"):
        to_normal(np.full((4, 4), 0.3)[:, :2])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (PointSpec("sobel", 0), "one of iid, sobol"),
        (PointSpec("sobol", -1), "seed"),
        (PointSpec("sobol", 0, replications=0), "at least 1"),
        (PointSpec("iid", 0, randomize=False), "always random"),
        (PointSpec("net", 0), "comes from a file"),
        (PointSpec("halton", 0, file="z.txt"), "take no file"),
        (PointSpec("lattice", 0, interlacing=2), "cannot be interlaced"),
        (PointSpec("ipl", 0), "use 2 to 4"),
        (PointSpec("sobol", 0, interlacing=5), "use 1 to 4"),
        (PointSpec("sobol", 0, weights=Weights()), "take no weights"),
        (PointSpec("lattice", 0, weights=Weights("spod")), "product or pod"),
        (PointSpec("ipl", 0, interlacing=2, weights=Weights("pod")), "product or spod"),
        (PointSpec("lattice", 0, weights=Weights(values=(1.0, float("nan")))), "positive"),
        (PointSpec("lattice", 0, weights=Weights(decay=-2)), "decay"),
        (PointSpec("lattice", 0, file="z.txt", weights=Weights()), "keep one"),
        (PointSpec("lattice", 0, file="no-such-file.txt"), "Cannot read.*no-such-file"),
    ],
)
def test_options_that_do_not_fit_are_refused(spec, message):
    with pytest.raises(InputError, match=message):
        check_spec(spec)


@pytest.mark.parametrize("replications", [1, 3])
@pytest.mark.parametrize(("first", "dimension"), [(0, 1), (3, 7), (2**39, 4097)])
def test_short_and_long_iid_draws_are_numpys_numbers(first, dimension, replications):
    last = replications - 1
    state, increment = divmod(random_bits(256, "iid", 5, 1, last), 2**128)
    bits, rows = np.random.PCG64DXSM(), 5000 // dimension + 2
    bits.state = bits.state | {"state": {"state": state, "inc": increment | 1}}
    expected = np.random.Generator(bits.advance(first * dimension)).random((rows, dimension))
    stream = open_stream(PointSpec("iid", 5, replications=replications), 1, dimension)
    for count in (1, rows):
        drawn = stream.uniform(first * replications, (first + count) * replications)
        assert np.array_equal(drawn[last::replications], expected[:count])
