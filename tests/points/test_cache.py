import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mlqmc_cli.points import Weights, vectors
from mlqmc_cli.points.cache import cached_vector


class Construction:
    def __init__(self, length=8):
        self.length = length
        self.calls = 0

    def __call__(self, known):
        self.calls += 1
        return np.arange(self.length)


def test_a_vector_is_constructed_once_and_again_only_to_lengthen_it():
    short, long = Construction(8), Construction(20)
    cached_vector("z", 8, short)
    assert cached_vector("z", 5, short).tolist() == list(range(8))
    assert len(cached_vector("z", 9, long)) == 20
    assert len(cached_vector("z", 20, long)) == 20
    assert (short.calls, long.calls) == (1, 1)


def test_workers_wait_for_the_one_that_constructs():
    second_construction, calls = threading.Event(), []

    def construct(known):
        calls.append(known)
        if len(calls) > 1:
            second_construction.set()
        second_construction.wait(0.3)  # the time for others to get in, were there no lock
        return np.arange(8)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: cached_vector("z", 8, construct).tolist(), range(4)))
    assert results == [list(range(8))] * 4
    assert calls == [0]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-30],
        lambda data: data.replace(np.int64([5, 6]).tobytes(), np.int64([5, 7]).tobytes()),
    ],
)
def test_a_damaged_file_is_replaced(cache_folder, damage):
    construct = Construction()
    cached_vector("z", 8, construct)
    path = cache_folder / "z.npz"
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        assert cached_vector("z", 8, construct).tolist() == list(range(8))
    assert construct.calls == 2


@pytest.mark.parametrize(("temporary", "calls"), [(".", 1), ("file", 2)])
def test_an_unwritable_home_costs_time_at_most(tmp_path, monkeypatch, temporary, calls):
    (tmp_path / "file").touch()  # nothing can be made under a file, not even by root
    monkeypatch.delenv("MLQMC_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "file"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / temporary))
    construct = Construction()
    for _ in range(2):
        assert cached_vector("z", 8, construct).tolist() == list(range(8))
    assert construct.calls == calls


def test_what_is_cached_does_not_change_a_vector():
    cases = [Weights("spod", 0.3), Weights("product", 0.3), Weights("spod", values=(0.3, 2.0) * 9)]
    for dimension in (3, 4, 17, 2):
        for weights in cases:
            cached = vectors.interlaced_vector(weights, dimension, 8, 2)
            assert np.array_equal(cached, vectors.build_interlaced(weights, dimension, 8, 2))
