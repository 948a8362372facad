"""Statistics beyond the mean against closed forms."""

import tracemalloc

import h5py
import numpy as np
import pytest
from scipy import stats
from support import write_model

import mlqmc_cli
from mlqmc_cli.report.stats import statistics
from mlqmc_cli.store.reading import RunReader
from validation.awkward import BY_NAME

# Each entry has inputs of its own, so one run gives this many independent trials.
TRIALS = 100
MODELS = f"""
from scipy import stats

def lognormal(level, x):
    h = 0.5 ** (level + 1)
    return np.exp(0.3 * (x[:, :{TRIALS}] + h * x[:, {TRIALS}:] + h))

def call(level, x):
    return np.maximum(x[:, 0] + 0.5 ** (level + 2) * x[:, 1], 0)

def coin(level, x):
    return 1.0 * (x[:, 0] + 0.5 ** (level + 2) * x[:, 1] > 0.3)

def distant(level, x):
    return 1e9 + x[:, 0]

def first(level, x):
    return x[:, 0]

def patchy(level, x):
    return np.where(x[:, 1] > 1.5, np.nan, x[:, 0])

def tails(level, x):
    '''The laws in TAILS, side by side.'''
    u = np.split(x, 6, axis=1)
    z, t = stats.norm.ppf(np.hstack(u[:2])), stats.t.ppf(u[5], 6)
    logs = np.hstack([np.repeat([0.6, 1], u[0].shape[1]) * z, -np.log(u[2]) / 5, -np.log(u[3]) / 9])
    return np.hstack([np.exp(logs), -np.log(u[4]), t])

class Doubling:
    '''Level l reports in units that are 2^l times smaller.'''
    def evaluate(self, level, x):
        return 2**level * x[:, 0]
    def prolong(self, level, y):
        return 2 * y
"""
FINEST = stats.lognorm(0.3 * np.hypot(1, 1 / 16), scale=np.exp(0.3 / 16))

TAILS = [*map(stats.lognorm, (0.6, 1)), *map(stats.pareto, (5, 9)), stats.expon(), stats.t(6)]


def run(model, points, kind="sobol", dimension=2, inputs="normal", **tables):
    write_model(MODELS)
    study = {
        "name": f"{model}-{points[0]}",
        "seed": 5,
        "model": {"entry": f"model.py:{model}", "dimension": dimension, "inputs": inputs},
        "sampler": {"kind": kind},
        "method": {"allocation": "fixed", "points": points},
        "resources": {"strategy": "serial"},
    }
    return mlqmc_cli.run(study | tables).path


@pytest.mark.parametrize(
    ("kind", "points"),
    [
        ("iid", [8000, 1500, 300, 60]),
        ("sobol", [512, 128, 32, 8]),
        ("lattice", [1024, 256, 128, 64]),
    ],
)
def test_statistics_match_the_lognormal_within_their_stated_errors(report, kind, points):
    path = run("lognormal", points, kind, 2 * TRIALS)
    q = report("stats", path, "--exceed", "1.5", "--json")["outputs"]["q"]
    trials = {
        "variance": (q["variance"], q["variance_std_error"], FINEST.var()),
        "std": (q["std"], q["std_std_error"], FINEST.std()),
        "skewness": (q["skewness"], q["skewness_std_error"], FINEST.stats("s")),
        "kurtosis": (q["kurtosis"], q["kurtosis_std_error"], FINEST.stats("k") + 3),
        "exceedance": (q["exceedance"]["1.5"], q["exceedance_std_error"]["1.5"], FINEST.sf(1.5)),
    }
    for p in ("0.05", "0.5", "0.95"):
        trials[p] = (q["quantiles"][p], q["quantiles_std_error"][p], FINEST.ppf(float(p)))
    for name, (values, errors, truth) in trials.items():
        misses = (np.array(values) - truth) / errors
        if name in ("skewness", "kurtosis"):  # their errors allow for a longer tail than this one
            assert np.median(errors) < 0.25 * truth and np.median(np.abs(misses)) > 0.3, name
        else:
            assert np.median(np.abs(misses)) > 0.5, name  # the errors are not overstated
            ratio = np.linalg.norm(np.array(values) - truth) / np.linalg.norm(errors)
            # With a lattice, one poorly covered pair of inputs would decide the ratio.
            assert kind == "lattice" or 0.75 < ratio < 1.3, name
        assert abs(np.median(misses)) < 0.5, name
        assert np.mean(np.abs(misses) <= 2) >= 0.85, name

    x, cdf, edges, pdf = (np.array(q["distribution"][key]) for key in ("x", "cdf", "edges", "pdf"))
    assert (np.diff(cdf) >= 0).all() and cdf.min() >= 0 and cdf.max() <= 1 and pdf.min() >= 0
    assert (
        np.mean(np.abs(cdf - FINEST.cdf(x)) <= 2 * np.array(q["distribution"]["cdf_std_error"]))
        > 0.9
    )
    true_density = np.diff(FINEST.cdf(edges)) / np.diff(edges)
    assert (
        np.mean(np.abs(pdf - true_density) <= 2 * np.array(q["distribution"]["pdf_std_error"]))
        > 0.85
    )
    assert (pdf * np.diff(edges)).sum(axis=1) == pytest.approx(1, abs=0.01)


def test_qmc_quantiles_keep_the_accuracy_of_their_points(report):
    q = report("stats", run("first", [2**13], dimension=1), "--json")["outputs"]["q"]
    for p, value in q["quantiles"].items():
        error = q["quantiles_std_error"][p]
        assert abs(value - stats.norm.ppf(float(p))) < 3 * error < 1e-3  # iid points: 0.015 or more


def test_one_iid_level_gives_the_textbook_estimates(report):
    path = run("distant", [3000], "iid")
    with h5py.File(path) as file:
        values = file["levels/0/q/fine"][:, 0] - 1e9
    q = report("stats", path, "--exceed", 1e9 + 1, "--json")["outputs"]["q"]
    assert q["variance"] == pytest.approx(values.var(ddof=1), rel=2e-4)
    assert q["skewness"] == pytest.approx(stats.skew(values), abs=1e-6)
    assert q["kurtosis"] == pytest.approx(stats.kurtosis(values, fisher=False), rel=1e-6)
    assert q["exceedance"]["1000000001"] == pytest.approx(np.mean(values > 1))
    assert q["quantiles"]["0.5"] - 1e9 == pytest.approx(np.median(values), abs=0.01)


def test_a_value_with_a_probability_of_its_own_is_kept_exact(report):
    q = report("stats", run("call", [2048, 256, 64]), "-q", "5%,0.9", "--json")["outputs"]["q"]
    (atom,) = q["distribution"]["atoms"]
    assert atom["value"] == q["quantiles"]["0.05"] == q["quantiles_std_error"]["0.05"] == 0
    assert abs(atom["probability"] - 0.5) < 3 * atom["std_error"] < 0.03
    truth = stats.norm(0, np.hypot(1, 1 / 16)).ppf(0.9)
    assert abs(q["quantiles"]["0.9"] - truth) < 3 * q["quantiles_std_error"]["0.9"] < 0.1


def test_a_discrete_output_has_discrete_quantiles(report):
    path = run("coin", [2048, 512, 256])
    q = report("stats", path, "--exceed", "-1,0,0.5,1", "--json")["outputs"]["q"]
    assert q["quantiles"] == {"0.05": 0, "0.5": 0, "0.95": 1}
    assert list(q["exceedance"].values()) == pytest.approx([1, q["estimate"], q["estimate"], 0])


def test_failed_samples_are_left_out(report):
    path = run("patchy", [3000], "iid", failures={"policy": "skip", "max_fraction": 0.1})
    document = report("stats", path, "--exceed", 1, "--json")
    with h5py.File(path) as file:
        values = file["levels/0/q/fine"][:, 0]
    q, solved = document["outputs"]["q"], values[~np.isnan(values)]
    assert len(solved) < 2900 and "failed samples" in " ".join(document["notes"])
    assert q["variance"] == pytest.approx(solved.var(ddof=1), rel=2e-4)
    assert q["exceedance"]["1"] == pytest.approx(np.mean(solved > 1))


@pytest.mark.parametrize(("kind", "points"), [("iid", 2048), ("sobol", 256)])
def test_the_errors_of_moments_cover_on_long_tails(report, kind, points):
    path = run("tails", [points], kind, len(TAILS) * TRIALS, "uniform")
    q = report("stats", path, "-q", "0.5", "--json")["outputs"]["q"]
    truths = np.array([[law.std(), law.stats("s"), law.stats("k") + 3] for law in TAILS])
    for name, truth in zip(("std", "skewness", "kurtosis"), truths.T, strict=True):
        misses = np.abs(q[name] - np.repeat(truth, TRIALS)) / q[f"{name}_std_error"]
        assert np.mean(misses <= 2) >= 0.9, name


def test_few_samples_give_a_shape_without_errors_and_say_why(report):
    document = report("stats", run("first", [100], "iid"), "--json")
    q = document["outputs"]["q"]
    assert q["kurtosis"] == pytest.approx(3, abs=1.5) and q["std_std_error"] > 0
    assert q["kurtosis_std_error"] is q["skewness_std_error"] is None
    assert "only 100 samples" in document["notes"][0]


@pytest.mark.parametrize(
    ("question", "case", "tables"),
    [
        ("Ladder", "plain", {}),
        ("Ladder", "discrete", {"method": {"estimator": "extrapolated"}}),
        ("Ladder", "long-tailed", {"method": {"estimator": "plain"}, "sampler": {"kind": "iid"}}),
        ("Ladder", "plain", {"method": {"estimator": "blue"}, "levels": {"finest": 2}}),
        ("Axes", "plain", {"method": {"estimator": "multi-index"}}),
    ],
)
def test_the_run_and_the_report_agree(question, case, tables, folder):
    model = {"entry": f"validation.awkward:{question}", "parameters": {"case": case}}
    derived = {
        "std": {"statistic": "std"},
        "quantiles": {"statistic": "quantile", "probability": 0.8},
        "exceedance": {"statistic": "exceedance", "threshold": 2},
    }
    study = {"seed": 1, "model": model | BY_NAME[case].model_keys(), "derived": derived}
    study |= {"tolerance": {"rmse": {"q": 0.05}}, "resources": {"strategy": "serial"}}
    outputs = mlqmc_cli.run(study | tables).stats(quantiles=[0.8], exceed=[2])["outputs"]
    for name, key in (("std", None), ("quantiles", "0.8"), ("exceedance", "2")):
        reported = [outputs["q"][name + suffix] for suffix in ("", "_std_error")]
        of_run = [outputs[name]["estimate"], outputs[name]["std_error"]]
        assert [each[key] if key else each for each in reported] == pytest.approx(of_run, rel=1e-6)


def test_moments_alone_give_the_same_moments_and_say_what_is_missing(report, stored):
    bare, full = (report("stats", stored(name), "--json") for name in ("moments", "fixed"))
    for key in ("variance", "std", "skewness", "kurtosis"):
        assert bare["outputs"]["q"][key] == pytest.approx(full["outputs"]["q"][key], rel=1e-4)
    assert bare["outputs"]["q"]["quantiles"] == dict.fromkeys(["0.05", "0.5", "0.95"])
    assert "moments only" in bare["notes"][0]


@pytest.mark.parametrize("state", ["unrandomised", "bayesian"])
def test_one_rule_gets_values_but_no_made_up_errors(report, stored, state):
    q = report("stats", stored(state), "--exceed", "1", "--json")["outputs"]["q"]
    assert q["quantiles"]["0.5"] == pytest.approx(1.06, abs=0.15)
    errors = [q["variance_std_error"], *q["quantiles_std_error"].values()]
    assert {*errors, *q["exceedance_std_error"].values()} == {None}


def test_levels_that_only_prolong_can_add_are_not_added(report, stored):
    document = report("stats", stored("field"), "--json")
    with h5py.File(stored("field")) as file:
        finest = file["levels/1/field/fine"][()]
    variance = np.array(document["outputs"]["field"]["variance"])
    assert variance[4, 4] == pytest.approx(finest[..., 4, 4].var(), rel=0.05)
    assert any("of field" in note and "level 1 alone" in note for note in document["notes"])

    doubled = report("stats", run("Doubling", [64, 64], inputs="uniform"), "--json")
    assert doubled["outputs"]["q"]["quantiles"]["0.5"] == pytest.approx(1, abs=0.02)


def test_a_quantile_beyond_the_samples_is_not_guessed(report, stored):
    document = report("stats", stored("fixed"), "-q", "0.99999", "--json")
    assert document["outputs"]["q"]["quantiles"] == {"0.99999": None}
    assert "too far in the tail" in document["notes"][0]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_samples(folder):
    def peak(samples):
        with RunReader(run("first", [samples], "iid", 1, "uniform")) as reader:
            statistics(reader)
            tracemalloc.start()
            statistics(reader)
            _, most = tracemalloc.get_traced_memory()
            tracemalloc.stop()
        return most

    assert peak(2**23) < 1.1 * peak(2**20) < 64e6  # the larger run holds 67 MB
