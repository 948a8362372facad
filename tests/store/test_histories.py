"""Whatever a run has been through, it ends like the run that was never disturbed."""

import contextlib
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from fixtures.runs import assert_same_result, fixed, summary_of
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import write_model

from mlqmc_cli import MlqmcError
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.report.stats import statistics
from mlqmc_cli.store.reading import RunReader

MODEL = """
import os, signal
from mlqmc_cli.errors import ModelUnavailable

evaluated = 0

def f(level, x, patchy):
    global evaluated
    evaluated += len(x)
    trouble, after = os.environ.get("TROUBLE", "none 0").split()
    if evaluated > int(after):
        if trouble == "outage":
            raise ModelUnavailable("the licence server is down")
        if trouble == "error" and not patchy:
            raise RuntimeError("the disk is full")
        if trouble == "signal":
            os.kill(os.getpid(), signal.SIGTERM)
        if trouble == "kill":
            raise KeyboardInterrupt  # nothing is sealed: only the journal is left
    y = x[:, 0] + x[:, 1] ** 2 + 4.0**-level * (1 + x[:, 0])
    return np.where(patchy & (level == 0) & (x[:, 1] > 0.9), np.nan, y)
"""
POLICIES = {
    "stop": {},
    "retry": {"policy": "retry"},
    "skip": {"policy": "skip", "max_fraction": 0.6},
}
counts = st.tuples(
    st.integers(0, 1), st.lists(st.sampled_from([8, 12, 16, 50, 64, 256]), min_size=1, max_size=3)
)
troubles = st.tuples(
    st.sampled_from(["none", "outage", "error", "signal", "kill"]), st.integers(0, 1500)
)


def study(name, samples, sampler, policy, aim):
    if aim:
        coarsest, points = aim
        if sampler == "ipl":  # whose rules exist only at powers of two
            points = [1 << count.bit_length() - 1 for count in points]
        tables = {**fixed(*points), "levels": {"coarsest": coarsest}}
    else:
        tables = {"tolerance": {"rmse": 0.02 if sampler == "iid" else 4e-3}}
    model = {"entry": "model.py:f", "dimension": 2, "cost": [2**level for level in range(12)]}
    return {
        "name": name,
        "seed": 3,
        "model": model | {"parameters": {"patchy": policy == "skip"}},
        "sampler": {"kind": sampler},
        "output": {"samples": samples},
        "failures": POLICIES[policy],
        "resources": {"strategy": "serial"},
        **tables,
    }


def variance(name):
    with RunReader(Path(f"runs/{name}.h5")) as reader:
        return statistics(reader)["outputs"]["q"]["variance"]


@pytest.mark.slow
@settings(max_examples=int(os.environ.get("HISTORIES", "40")))  # `make validate` takes more
@given(
    samples=st.booleans(),
    sampler=st.sampled_from(["sobol", "iid", "halton", "ipl"]),
    policy=st.sampled_from(list(POLICIES)),
    history=st.lists(st.tuples(counts, troubles), min_size=1, max_size=3),
    aim=st.none() | counts,
    large=st.booleans(),
)
@example(
    samples=False,
    sampler="sobol",
    policy="stop",
    history=[((0, [256, 8]), ("error", 700))],
    aim=(0, [256, 8]),
    large=False,
)
@example(
    samples=True,
    sampler="sobol",
    policy="skip",
    history=[((0, [16, 16]), ("none", 0))],
    aim=(1, [16]),
    large=True,
)
def test_any_history_ends_like_the_uninterrupted_run(samples, sampler, policy, history, aim, large):
    setting = (samples, sampler, policy)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pytest.MonkeyPatch.context() as sizes,
    ):
        if large:  # extended in place wherever that is possible
            sizes.setattr("mlqmc_cli.store.format.LARGE_BYTES", 1)
            sizes.setattr("mlqmc_cli.store.extending._MOST_WASTE", 0.999)
        write_model(MODEL)
        for earlier_aim, trouble in history:
            with (
                pytest.MonkeyPatch.context() as patch,
                contextlib.suppress(MlqmcError, SystemExit, KeyboardInterrupt),
            ):
                patch.setenv("TROUBLE", "{} {}".format(*trouble))
                # An adaptive run takes earlier samples into account, so its aim stays the same.
                summary_of(study("disturbed", *setting, aim and earlier_aim))
        found, expected = (summary_of(study(n, *setting, aim)) for n in ("disturbed", "direct"))
        assert_same_result(found, expected)
        for key in ("samples", "failures"):
            assert [lv[key] for lv in found["levels"]] == [lv[key] for lv in expected["levels"]]
        np.testing.assert_allclose(variance("disturbed"), variance("direct"), rtol=1e-9)


def test_a_round_that_falls_short_is_never_called_complete(folder, monkeypatch):
    run = Dispatcher.run
    monkeypatch.setattr(Dispatcher, "run", lambda self, gaps, *rest: run(self, gaps[1:], *rest))
    write_model(MODEL)
    with pytest.raises(MlqmcError, match="A round asked for the points"):
        summary_of(study("short", True, "sobol", "stop", (0, [8, 8])))
