"""What every point set promises."""

import subprocess
import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from mlqmc_cli.errors import InputError
from mlqmc_cli.points import PointSpec, limits, open_stream

RANDOMISED = {
    "iid": PointSpec("iid", 7),
    "sobol": PointSpec("sobol", 7),
    "interlaced sobol": PointSpec("sobol", 7, interlacing=3),
    "lattice": PointSpec("lattice", 7),
    "tent lattice": PointSpec("lattice", 7, periodize=True),
    "halton": PointSpec("halton", 7),
    "ipl": PointSpec("ipl", 7, interlacing=2),
    "net": PointSpec("net", 7, file=str(Path(__file__).with_name("net.txt"))),
}
PLAIN = {
    f"plain {name}": replace(spec, randomize=False)
    for name, spec in RANDOMISED.items()
    if name != "iid"
}
ALL = RANDOMISED | PLAIN


def each(specs):
    return pytest.mark.parametrize("spec", specs.values(), ids=specs.keys())


def rule(spec, points, dimension, level=0):
    """A rule's points as (point, replication, coordinate)."""
    first = 0 if limits(spec).extensible else points * spec.replications
    block = open_stream(spec, level, dimension).uniform(first, first + points * spec.replications)
    return block.reshape(points, spec.replications, dimension)


@each(ALL)
@pytest.mark.parametrize(("replications", "dimension"), [(1, 1), (3, 5), (8, 63), (1, 64), (3, 70)])
@pytest.mark.parametrize("method", ["uniform", "normal"])
def test_a_sample_does_not_depend_on_the_way_to_it(spec, replications, dimension, method):
    spec = replace(spec, replications=replications)
    first, stop = replications, 700
    whole = getattr(open_stream(spec, 2, dimension), method)(first, stop)
    assert whole.shape == (stop - first, dimension)
    assert whole.flags.c_contiguous

    rng = np.random.default_rng(1)
    blocks = list(pairwise(sorted([first, 16, 17, 17, stop, *rng.integers(first, stop, 12)])))
    for order in (blocks, rng.permutation(blocks * 2)):
        draw = getattr(open_stream(spec, 2, dimension), method)
        for start, end in order:
            block = draw(start, end)
            assert np.array_equal(block, whole[start - first : end - first])
            block[:] = 0  # it is the caller's to overwrite


@each(ALL)
def test_a_replication_does_not_depend_on_how_many_there_are(spec):
    few, many = (rule(replace(spec, replications=count), 64, 5) for count in (2, 16))
    assert np.array_equal(few, many[:, :2])


@each({name: spec for name, spec in ALL.items() if name != "iid"})
def test_a_coordinate_does_not_depend_on_how_many_there_are(spec):
    spec = replace(spec, replications=2)
    assert np.array_equal(rule(spec, 512, 3), rule(spec, 512, 100)[..., :3])


@each(ALL)
def test_points_are_strictly_inside_the_cube_and_normals_are_their_quantiles(spec):
    first = 0 if limits(spec).extensible else 1
    stream = open_stream(spec, 0, 20)
    uniform = stream.uniform(first, 512)
    assert uniform.min() > 0
    assert uniform.max() < 1
    np.testing.assert_allclose(stream.normal(first, 512), special.ndtri(uniform), rtol=3e-15)


@each(RANDOMISED)
def test_each_point_is_uniform_and_addresses_are_independent(spec):
    spec = replace(spec, replications=2000)
    here = rule(spec, 4, 3)[3]
    others = [rule(spec, 4, 3, level=1)[3], np.roll(here, 1, axis=0)]
    others += [rule(replace(spec, seed=seed), 4, 3)[3] for seed in (0, 8, 7 + 2**32, 2**63 - 1)]
    others.append(rule(replace(spec, seed=8), 4, 3, level=1)[3])
    columns = np.hstack([here, *others])
    assert stats.kstest(columns, "uniform").pvalue.min() > 1e-5
    correlations = np.corrcoef(columns.T) - np.eye(columns.shape[1])
    assert np.abs(correlations).max() < 4.8 / np.sqrt(2000)


@each(RANDOMISED)
def test_a_smooth_integral_is_unbiased_and_qmc_beats_monte_carlo(spec):
    scales = 1 / np.arange(1, 7) ** 2
    values = np.exp(rule(replace(spec, replications=32), 1024, 6) @ scales)
    errors = values.mean(axis=0) - np.prod(np.expm1(scales) / scales)
    assert abs(errors.mean()) < 4 * stats.sem(errors)
    gain = values.std() / np.sqrt(1024) / errors.std()
    assert 0.6 < gain < 1.6 if spec.kind == "iid" else gain > 8


@each({name: spec for name, spec in ALL.items() if limits(spec).extensible})
def test_the_last_point_exists_and_the_next_is_refused(spec):
    last = limits(spec).points
    stream = open_stream(spec, 0, 3)
    block = stream.uniform(last - 300, last)
    assert len(np.unique(block, axis=0)) > 140  # a plain tent pairs points up
    assert np.array_equal(open_stream(spec, 0, 3).uniform(last - 1, last), block[-1:])
    with pytest.raises(InputError, match=f"has {last:,}"):
        stream.uniform(last, last + 1)
    with pytest.raises(InputError, match="no range"):
        stream.uniform(5, 4)


@each({name: RANDOMISED[name] for name in ("sobol", "interlaced sobol", "lattice", "halton")})
def test_extra_coordinates_are_refused_or_padded(spec):
    spec = replace(spec, replications=2)
    most = limits(spec).dimension
    with pytest.raises(InputError, match=f"{most:,} coordinates.*padding"):
        open_stream(spec, 0, most + 1)
    stream = open_stream(replace(spec, padding=True), 0, most + 500)
    padded = stream.uniform(0, 6)
    assert np.array_equal(padded[:, :most], open_stream(spec, 0, most).uniform(0, 6))
    assert np.array_equal(stream.uniform(3, 4), padded[3:4])
    assert stats.kstest(padded[:, most:].ravel(), "uniform").pvalue > 1e-3
    assert len(np.unique(padded[:, most:])) == 3000


def modules_after(code):
    script = f"import sys; from mlqmc_cli.points import *; {code}; print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    return set(output.stdout.decode().split())


def test_heavy_libraries_load_only_on_use():
    assert "numpy" not in modules_after("limits(PointSpec('lattice', 1))")
    assert "numba" not in modules_after("open_stream(PointSpec('iid', 1), 0, 2).uniform(0, 2)")
    assert "scipy.stats" not in modules_after(
        "open_stream(PointSpec('sobol', 1), 0, 2).normal(0, 2)"
    )
