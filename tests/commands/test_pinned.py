"""The recorded results of tests/pinned.py still hold."""

import json

import pytest
from pinned import RECORD, STUDIES, results_of

RECORDED = json.loads(RECORD.read_text())


@pytest.mark.parametrize("name", STUDIES)
def test_counts_and_estimates_are_as_recorded(name):
    for found, recorded in zip(results_of(name), RECORDED[name], strict=True):
        for key in ("status", "points", "cost"):
            assert found[key] == recorded[key]
        assert found["estimate"] == pytest.approx(recorded["estimate"], rel=1e-9, abs=1e-12)
        # The Bayesian error rests on an optimiser, whose path depends on the processor's rounding.
        assert found["error"] == pytest.approx(
            recorded["error"], rel=1e-2 if "bayes" in name else 1e-6
        )
