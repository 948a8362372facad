"""The index's shortcuts, against plain sets and arrays."""

import contextlib
from pathlib import Path

import numpy as np
import pytest

import mlqmc_cli
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.store.index import SampleIndex, void_extent
from mlqmc_cli.store.journal import Journal
from mlqmc_cli.store.reading import RunReader

pytestmark = pytest.mark.usefixtures("folder")
PAIR = Group.of(1, 0)


@pytest.mark.parametrize("seed", range(10))
def test_held_ranges_are_the_union_of_extents_in_any_order(seed):
    rng, index, numbers = np.random.default_rng(seed), SampleIndex(), set()
    for start, size in rng.integers((0, 1), (100, 9), (30, 2)).tolist():
        index.add(void_extent(SampleRange(PAIR, start, start + size)))
        numbers |= set(range(start, start + size))
        held = index.held(PAIR)
        assert [n for span in held for n in range(span.start, span.stop)] == sorted(numbers)
        assert not any(span.stop in numbers for span in held)


def test_small_entries_of_a_journal_are_read_together_and_in_order():
    rng, index, layout = np.random.default_rng(1), SampleIndex(), Layout((("q", (3,)),))
    values = rng.random((2, 200, 3))
    with contextlib.closing(Journal(Path("journal"), writable=True)) as journal:
        for start in rng.permutation(np.arange(0, 200, 5)).tolist():
            span = SampleRange(PAIR, start, start + 5)
            if start == 100:
                index.add(void_extent(span))
            elif start != 150:
                chunk = Chunk(span, layout, tuple(values[:, start : start + 5]))
                index.add(journal.keep(chunk, {}))
        chunks = list(index.chunks(SampleRange(PAIR, 2, 198)))
    edges = [(2, 5), (5, 100), (100, 105), (105, 150), (155, 195), (195, 198)]
    assert [chunk.span[1:] for chunk in chunks] == edges
    for chunk in chunks[:2] + chunks[3:]:
        np.testing.assert_array_equal(chunk.values, values[:, chunk.span.start : chunk.span.stop])


def three_outputs(x):
    return {"a": x[:, 0], "b": x, "c": 2 * x[:, 1]}


def test_a_sealed_run_gives_some_outputs_without_reading_the_others():
    study = {
        "seed": 1,
        "model": {"entry": three_outputs, "dimension": 2},
        "method": {"allocation": "fixed", "points": [4]},
        "output": {"path": "run.h5"},
    }
    mlqmc_cli.run(study, progress=False)
    with RunReader(Path("run.h5")) as reader:
        (span,) = reader.record.spans
        (whole,) = reader.index.values(span)
        (some,) = reader.index.of_outputs(["c", "a"]).values(span)
    assert some.layout.names == ["c", "a"]
    np.testing.assert_array_equal(some.values[0], whole.values[0][:, [3, 0]])
