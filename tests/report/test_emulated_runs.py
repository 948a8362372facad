"""Reports of a run that the emulator answered, whose points are chosen and no sample."""

import csv
import io
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import stats
from support import estimate_from_file, mlqmc, write_model

import mlqmc_cli
from mlqmc_cli.commands.checking.replay import Address, replay
from mlqmc_cli.report.stored_emulator import emulator_of
from mlqmc_cli.store.reading import RunReader

pytestmark = pytest.mark.filterwarnings("ignore::mlqmc_cli.MlqmcWarning")
LIMIT = stats.lognorm(0.5)  # of the model `plain`


def plain(level, x):
    return np.exp(0.5 * x[..., 0]) + 0.25**level * (1 + 0.3 * x[..., 1])


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    "state", ["emulated", "emulated-skipped", "interrupted-emulator", "planned-emulator"]
)
def test_the_file_gives_the_estimate_by_its_paths_and_by_a_new_fit(stored, state):
    with RunReader(stored(state)) as reader:
        parts = reader.record.summary["outputs"]["q"]
        again = emulator_of(reader).questioner.means()
    total = estimate_from_file(stored(state)) + parts["control_variates"] + parts["extrapolation"]
    assert total == pytest.approx(parts["estimate"], rel=1e-12)
    assert again.bias[0] == pytest.approx(parts["bias"], rel=1e-6)
    assert again.value[0] == pytest.approx(parts["estimate"], abs=0.3 * parts["error"])


def test_a_plan_counts_single_runs(stored):
    summary = mlqmc_cli.load(stored("planned-emulator")).summary()
    assert [level["samples"] for level in summary["levels"]] == summary["evaluations"]


def test_the_levels_show_the_runs_with_their_inputs_and_are_not_read_twice(stored):
    summary = mlqmc_cli.load(stored("emulated")).summary()
    with h5py.File(stored("emulated")) as file:
        for level, count in enumerate(summary["evaluations"]):
            x, q = file[f"inputs/{level}"][()], file[f"levels/{level}/q"]
            assert q["fine"].shape == (count, 1) and file[f"levels/{level}"].attrs["chosen"]
            np.testing.assert_allclose(q["fine"], plain(level, x))
            if level:
                np.testing.assert_allclose(q["coarse"], plain(level - 1, x))
    with RunReader(stored("emulated")) as reader:
        assert len(reader.index) == sum(summary["evaluations"])


def test_statistics_cover_those_of_the_limit(report, stored):
    found = report("stats", stored("emulated"), "--exceed", "2,8", "--json")
    q, sampled = found["outputs"]["q"], report("stats", stored("converged"), "--json")
    assert set(q) == set(sampled["outputs"]["q"])
    skewness, excess = LIMIT.stats("sk")
    figures = [(q[k], q[f"{k}_std_error"]) for k in ("std", "skewness", "kurtosis")]
    for kind in ("quantiles", "exceedance"):
        figures += zip(q[kind].values(), q[f"{kind}_std_error"].values(), strict=True)
    truths = [LIMIT.std(), skewness, excess + 3, *LIMIT.ppf([0.05, 0.5, 0.95]), *LIMIT.sf([2, 8])]
    for (value, error), truth in zip(figures, truths, strict=True):
        assert abs(value - truth) < 3 * error
    assert q["std_std_error"] < 0.05 * q["std"] and any(
        "far in a tail" in n for n in found["notes"]
    )
    curves = {key: np.array(each) for key, each in q["distribution"].items()}
    assert (abs(curves["cdf"] - LIMIT.cdf(curves["x"])) < 3 * curves["cdf_std_error"] + 1e-3).all()
    density = np.diff(LIMIT.cdf(curves["edges"])) / np.diff(curves["edges"])
    assert (abs(curves["pdf"] - density) < 3 * curves["pdf_std_error"] + 1e-3).all()
    assert curves["cdf_std_error"].max() < 0.05


def test_sensitivities_are_those_of_the_limit(stored):
    q = mlqmc_cli.load(stored("emulated")).sensitivity()["outputs"]["q"]
    assert q["first_order"]["x[0]"] == pytest.approx(1, abs=3 * q["first_order_std_error"]["x[0]"])
    assert q["total"]["x[1]"] < 0.005  # 0.2 on the first level
    effect = q["main_effects"]["x[0]"]
    np.testing.assert_allclose(effect["mean"], np.exp(0.5 * effect["x"]), atol=0.03)


def test_a_flag_gets_no_smoothed_distribution(stored):
    found = mlqmc_cli.load(stored("emulated-awkward")).stats("flag")
    assert found["outputs"]["flag"]["distribution"] is None
    assert any("few separate values" in note for note in found["notes"])


@pytest.mark.parametrize("state", ["emulated-skipped", "interrupted-opening", "handed-over"])
def test_every_run_is_exported_with_its_inputs_and_marked(report, stored, state):
    what = "chosen" if state == "handed-over" else "samples"
    done = report("export", stored(state), "--what", what)
    rows = rows_of(done.out)
    assert "no random sample" in " ".join(done.err.split())
    assert rows and all(float(row["chosen in batch"]) >= 1 for row in rows)
    if state == "handed-over":
        assert "chosen" not in report("export", stored(state)).out
        return
    assert len(rows) == sum(
        lv["samples"] for lv in mlqmc_cli.load(stored(state)).summary()["levels"]
    )
    for row in rows:
        x, level = np.array([float(row["x[0]"]), float(row["x[1]"])]), int(row["level"])
        if state == "emulated-skipped" and x[1] > 2:
            assert not row["q.fine"]
            continue
        assert float(row["q.fine"]) == pytest.approx(plain(level, x))
        assert not level or float(row["q.coarse"]) == pytest.approx(plain(level - 1, x))


def test_chosen_points_in_the_other_formats(report, stored):
    levels = json.loads(report("export", stored("emulated"), "--format", "json").out)["levels"]
    report("export", stored("emulated"), "-o", "runs.npz")
    with np.load("runs.npz") as arrays:
        np.testing.assert_allclose(arrays["level1.q.fine"], plain(1, arrays["level1.x"]))
        assert arrays["level1.chosen in batch"].ravel().tolist() == levels[1]["chosen in batch"]


def test_an_emulated_run_beside_a_sampled_one(report, stored):
    runs = report("compare", stored("emulated"), stored("converged"), "--json")["runs"]
    assert [run["method"] for run in runs] == ["emulator", "sobol"]
    found = mlqmc_cli.load(stored("emulated")).difference(mlqmc_cli.load(stored("converged")))
    assert not found.paired and abs(found.estimate) < 3 * found.error


FIELD = """
def output_meshes(level):
    count = 4 * 2**level
    return {"u": (np.linspace(0, 1, count + 1)[:, None], np.c_[:count, 1 : count + 1])}

class Rod:
    output_meshes = staticmethod(output_meshes)

    def evaluate(self, level, x):
        if (x[:, 1] > 2.2).any():
            raise ValueError("buckled")
        s = np.linspace(0, 1, 4 * 2**level + 1)
        return {"u": np.outer(x[:, 0], s) + 0.25**level, "tip": x[:, 0]}

class Prolonged:
    def evaluate(self, level, x):
        return {"u": np.outer(x[:, 0], np.ones(2**level)), "tip": x[:, 0] + 0.25**level}

    def prolong(self, level, outputs):
        return outputs | {"u": np.repeat(outputs["u"], 2, axis=1)}
"""


def run_of(entry):
    write_model(FIELD)
    model = {"entry": f"model.py:{entry}", "dimension": 2, "inputs": "normal", "cost": [1, 2, 4]}
    failures = {"policy": "skip", "max_fraction": 0.3}
    study = {"seed": 1, "model": model, "budget": {"runs": 40}, "failures": failures}
    study |= {"tolerance": {"rmse": 0.1}, "levels": {"max": 2}}
    return mlqmc_cli.run(study | {"resources": {"strategy": "serial"}})


@pytest.mark.slow
def test_a_field_on_meshes_and_its_failures(report):
    result = run_of("Rod")
    u = result.stats("u")["outputs"]["u"]
    np.testing.assert_allclose(u["std"], np.linspace(0, 1, 17), atol=0.02)
    np.testing.assert_allclose(u["quantiles"]["0.95"], 1.645 * np.linspace(0, 1, 17), atol=0.06)
    assert result.to_xarray()["u_x"].size == 17
    report("export", result.path, "-o", "u.vtu")
    assert b"u quantile 0.95" in Path("u.vtu").read_bytes()

    row = next(
        r for r in rows_of(report("export", result.path, "--of", "tip").out)[::-1] if r["tip.fine"]
    )
    again = replay(result.path, Address(int(row["level"]), 0, int(row["index"])), None, False)
    assert again["fine"]["tip"] == float(row["tip.fine"])
    command = report("failures", result.path).out.rpartition("mlqmc replay")[2].split()
    assert "buckled" in mlqmc("replay", *command, expect=1).stderr


def test_an_output_that_needs_the_model_is_left_out(folder):
    found = run_of("Prolonged").stats()
    assert found["outputs"]["u"]["std"] is None and any("prolong" in n for n in found["notes"])
    assert found["outputs"]["tip"]["std"] == pytest.approx(1, abs=0.02)
