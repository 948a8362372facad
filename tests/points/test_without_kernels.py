"""The NumPy forms of the kernels, which a small study uses in their place."""

import importlib
import os
import subprocess
import sys

import numpy as np
import pytest
from support import mlqmc

from mlqmc_cli.core import moments
from mlqmc_cli.points import PointSpec, digital, lattice, normal, open_stream, tent

KERNELS = {
    digital: ("points.kernels.digital", "scramble", "walk"),
    lattice: ("points.kernels.lattice", "fill_rows"),
    normal: ("points.kernels.normal", "invert"),
    tent: ("points.kernels.tent", "fold"),
    moments: ("core.moment_kernels", "central_moments", "cell_sums"),
}


def both_ways(work):
    found = []
    for compiled in (False, True):
        with pytest.MonkeyPatch.context() as patch:
            for module, (place, *names) in KERNELS.items():
                kernels = importlib.import_module(f"mlqmc_cli.{place}")
                for name in names:
                    in_numpy = getattr(module, name).__wrapped__
                    patch.setattr(module, name, getattr(kernels, name) if compiled else in_numpy)
            found.append(work())
    return found


@pytest.mark.parametrize("dimension", [1, 5, 100])
@pytest.mark.parametrize(
    "options",
    [
        {"kind": "sobol"},
        {"kind": "sobol", "interlacing": 3},
        {"kind": "lattice", "periodize": True},
    ],
)
def test_the_points_are_the_same_bit_for_bit(options, dimension):
    def points():
        stream = open_stream(PointSpec(seed=3, replications=3, **options), 2, dimension)
        spans = [(5, 77), (77, 78), (3_000_001, 3_001_050), (0, 3)]
        return np.vstack(
            [draw(*each) for each in spans for draw in (stream.uniform, stream.normal)]
        )

    np.testing.assert_array_equal(*both_ways(points))


def test_normal_quantiles_are_the_same_far_into_both_tails():
    small = np.random.default_rng(1).random(100_000) ** 9
    uniform = np.clip([small, 1 - small], 2.0**-53, 1 - 2.0**-53)
    np.testing.assert_array_equal(*both_ways(lambda: normal.to_normal(uniform.copy())))


def test_moments_agree_with_failed_samples_and_a_large_mean():
    members = 1e9 + np.random.default_rng(2).normal(size=(2, 500, 3))
    members[:, ::7] = np.nan
    first, second = both_ways(lambda: moments.moments_of(13, members, 4))
    np.testing.assert_allclose(first.central, second.central, rtol=1e-9, atol=1e-3)
    np.testing.assert_allclose(first.cell_means, second.cell_means, rtol=1e-14, atol=1e-6)
    np.testing.assert_array_equal(first.cell_counts, second.cell_counts)


def test_the_starter_study_needs_no_compiler(folder):
    mlqmc("init")
    # A busy machine must not count as more work.
    script = (
        "import sys, mlqmc_cli.on_demand; mlqmc_cli.on_demand._MOST_SECONDS = 1e9; "
        "print(mlqmc_cli.run('study.toml').summary()['status'], 'numba' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, env=os.environ)
    assert printed.split() == ["converged", "False"]
