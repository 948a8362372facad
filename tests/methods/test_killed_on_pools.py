"""The methods beyond one ladder, killed in mid-run and continued on unlike workers."""

import json

import numpy as np
import pytest
from fixtures.runs import assert_nothing_left_running, started, wait_until
from support import mlqmc, write_model, write_study

MODEL = """
    import os, time
    import numpy as np

    def f(level, x):
        with open("log", "a") as log:
            log.write("." * len(x))
        if os.path.exists("hold") and os.path.getsize("log") > 300:
            open("held", "w").close()
            time.sleep(100)
        return (x[:, 0] + np.abs(x[:, 1])) * np.prod(1 + 4.0 ** -(1 + np.ravel(level)))
"""
BASE = {"entry": "model.py:f", "dimension": 2, "inputs": "normal"}
MEAN, SHARE = np.sqrt(2 / np.pi), 1 / (2 - 2 / np.pi)
FIDELITIES = [{"name": name, "level": level} for level, name in enumerate("abc")]
STUDIES = {
    "fidelities": ({"model": BASE | {"fidelities": FIDELITIES}}, "q", MEAN * (1 + 4.0**-3)),
    "axes": ({"model": BASE | {"axes": 2}, "method": {"estimator": "multi-index"}}, "q", MEAN),
    "sobol": (
        {"model": BASE, "derived": {"s": {"statistic": "sobol"}}},
        "s",
        [[SHARE, 1 - SHARE]] * 2,
    ),
}


@pytest.mark.thinned(3)
@pytest.mark.parametrize("name", STUDIES)
def test_a_killed_run_continues_on_pools(folder, name):
    tables, output, exact = STUDIES[name]
    write_model(MODEL)
    study = write_study(seed=1, tolerance={"rmse": 0.004}, **tables)
    (folder / "hold").touch()
    with started("run", study, "-j", "1"):
        wait_until((folder / "held").exists)
    assert_nothing_left_running()
    (folder / "hold").unlink()
    pools = [{"name": "one", "workers": 1}, {"name": "other", "workers": 1}]
    study = write_study(seed=1, tolerance={"rmse": 0.004}, resources={"pools": pools}, **tables)
    done = mlqmc("run", study, "--json")
    summary = json.loads(done.stdout)
    assert "Continuing" in done.stderr
    assert summary["status"] == "converged"
    assert np.abs(np.subtract(summary["outputs"][output]["estimate"], exact)).max() < 0.012
    # The stored groups were timed on other workers, and must not pass for free.
    assert all(level["cost"] > 1e-9 for level in summary["levels"])
