"""Inputs as engineers state them, against SciPy and closed forms."""

import csv
import http.server
import json
import math
import threading
from pathlib import Path

import numpy as np
import pytest
from fixtures.runs import fixed, summary_of
from scipy import stats
from support import mlqmc, mlqmc_json, write_model, write_study

from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.commands.checking.replay import Address, replay
from mlqmc_cli.points import PointSpec, open_stream
from mlqmc_cli.points.inputs import inputs_from
from mlqmc_cli.report.export import Request, export_run
from mlqmc_cli.store.reading import RunReader

pytestmark = pytest.mark.usefixtures("folder")
RUN = Path("runs/study.h5")


def drawn(tables, correlations=None, count=2**15):
    inputs = inputs_from(tables, correlations)
    stream = open_stream(PointSpec("sobol", seed=1), 0, inputs.dimension)
    return inputs, inputs.by_name(inputs.draw(stream, 0, count))


def table(name, **parameters):
    return {"distribution": name, **parameters}


def weibull_moments(shape, scale):
    mean = scale * math.gamma(1 + 1 / shape)
    return {"mean": mean, "std": math.sqrt(scale**2 * math.gamma(1 + 2 / shape) - mean**2)}


def moments(truth):
    return {"mean": truth.mean(), "std": truth.std()}


@pytest.mark.parametrize(
    ("given", "truth"),
    [
        (table("Normal", mean=-4, cov="5%"), stats.norm(-4, 0.2)),
        (table("lognormal", **moments(stats.lognorm(0.3, scale=9))), stats.lognorm(0.3, scale=9)),
        (table("weibull", **weibull_moments(7, 3)), stats.weibull_min(7, scale=3)),
        (table("gumbel", **moments(stats.gumbel_r(5, 2))), stats.gumbel_r(5, 2)),
        (table("gamma", mean=6, cov=0.5), stats.gamma(4, scale=1.5)),
        (table("beta", **moments(stats.beta(2, 5))), stats.beta(2, 5)),
        (table("beta", low=2, high=6, **moments(stats.beta(2, 5, 2, 4))), stats.beta(2, 5, 2, 4)),
        (table("uniform", low=95, high=105), stats.uniform(95, 10)),
        (table("uniform", loc=95, scale=10), stats.uniform(95, 10)),
        (table("log-uniform", low=1e-3, high=1), stats.loguniform(1e-3, 1)),
        (table("triangular", low=1, mode=2, high=5), stats.triang(0.25, 1, 4)),
        (table("normal", mean=10, std=2, low=9, high=14), stats.truncnorm(-0.5, 2, 10, 2)),
        (table("normal", mean=0, std=1, low=9), stats.truncnorm(9, np.inf)),
        (table("expon", scale=2, high=3), stats.truncexpon(1.5, scale=2)),
        (table("integer", low=2, high=5), stats.randint(2, 6)),
        (table("randint", low=2, high=5), stats.randint(2, 5)),
        (table("binom", n=3, p=0.5, low=2), stats.rv_discrete(values=([2, 3], [0.75, 0.25]))),
        (
            table("choice", values=[7, 1], weights=[1, 3]),
            stats.rv_discrete(values=([1, 7], [0.75, 0.25])),
        ),
        (stats.t(9, 1, 2), stats.t(9, 1, 2)),
    ],
)
def test_samples_and_summary_have_scipys_moments(given, truth):
    inputs, values = drawn({"a": given})
    summary, spread = inputs.variables[0].summary(), truth.std()
    for mean, std in ((values["a"].mean(), values["a"].std()), (summary["mean"], summary["std"])):
        assert (mean, std) == pytest.approx((truth.mean(), spread), abs=3e-3 * spread)
    shares = [0.1, 0.6, 0.9]
    assert np.quantile(values["a"], shares) == pytest.approx(truth.ppf(shares), abs=3e-3 * spread)


def test_rank_correlations_hold_between_any_distributions():
    tables = {
        "E": table("lognormal", mean=210, cov=0.5),
        "free": "normal",
        "n": 3,
        "k": table("weibull", mean=[1, 2], cov=0.3),
        "load": table("uniform", low=0, high=2),
    }
    _, v = drawn(tables, {"E": {"load": -0.5, "k[1]": 0.7}, "load": {"k[1]": -0.2}})
    found = stats.spearmanr(np.column_stack([v["E"], v["free"], v["k"], v["load"]])).statistic
    wanted = np.eye(5)
    wanted[0, 4], wanted[0, 3], wanted[3, 4] = -0.5, 0.7, -0.2
    np.testing.assert_allclose(np.triu(found), wanted, atol=3e-3)
    assert [v["E"].mean(), *v["k"].mean(axis=0), v["load"].mean()] == pytest.approx(
        [210, 1, 2, 1], rel=2e-3
    )


def test_an_impossible_correlation_is_explained_with_the_range_that_works():
    tables, given = dict.fromkeys("abcd", "normal"), {"a": {"b": 0.9, "d": 0.9}}
    with pytest.raises(InputError, match=r"a, b, d cannot.*b and d must lie between 0.631 and 1"):
        inputs_from(tables, given)
    _, values = drawn(tables, given | {"b": {"d": 0.632}})
    assert stats.spearmanr(values["b"], values["d"]).statistic == pytest.approx(0.632, abs=3e-3)


def study(source, inputs, tables=None, **model):
    write_model(source)
    model = {"entry": "model.py:f", "inputs": inputs, **model}
    return write_study(seed=1, model=model, **fixed(16, 4) | (tables or {}))


BEAM = {
    "E": table("lognormal", mean=200, cov="5%", unit="GPa"),
    "width": {"value": 2},
    "finish": table("choice", values=["nano", "=rough"], weights=[3, 1]),
    "bolts": table("integer", low=1, high=3),
    "k": table("normal", mean=1, std=0.1, size=2),
}
RESULT = "{'tip': E * width * k.T[1] + h, 'rough': finish == '=rough', 'bolts': bolts}"


@pytest.mark.parametrize(
    ("source", "vectorized"),
    [
        (f"def f(level, k, E, width, finish, bolts, h): return {RESULT}", True),
        (f"def f(E, width, finish, bolts, k, h):\n    range(bolts)\n    return {RESULT}", False),
        (
            f"class f:\n  def evaluate(s, level, E, width, finish, bolts, k, h): return {RESULT}",
            True,
        ),
        (
            "def f(level, x, width, h):\n    E, finish, bolts, k = x[:, 0], np.where(x[:, 1], "
            f"'=rough', ''), x[:, 2], x[:, 3:]\n    return {RESULT}",
            True,
        ),
    ],
)
def test_names_reach_a_function(source, vectorized):
    per_level = {"h": {"start": 40, "factor": 0.5}}
    summary = summary_of(
        study(source, BEAM, fixed(64, 4), per_level=per_level, vectorized=vectorized)
    )
    found = [summary["outputs"][name]["estimate"] for name in ("tip", "rough", "bolts")]
    assert found == pytest.approx([420, 0.25, 2], rel=5e-3)


def test_a_study_from_python_takes_frozen_distributions():
    write_model("def f(a): return a")
    model = {"entry": "model.py:f", "inputs": {"a": stats.gamma(2, scale=3)}}
    summary = summary_of({"seed": 1, "model": model, **fixed(256)})
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(6, rel=5e-3)


def test_a_value_that_a_pair_would_not_get_is_refused():
    source = "class f:\n    def evaluate_pair(self, level, x): return x, x"
    with pytest.raises(InputError, match="but not evaluate_pair"):
        summary_of(study(source, {"a": "normal"}, per_level={"h": [1, 2]}))


def test_named_inputs_fill_a_servers_vectors_in_order():
    pytest.importorskip("requests")

    class Echo(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.answer({"protocolVersion": 1.0, "models": ["echo"]})

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if self.path == "/InputSizes":
                self.answer({"inputSizes": [2, 1]})
            else:
                self.answer(
                    {"output": [[*body["input"][0], *body["input"][1], body["config"]["h"]]]}
                )

        def answer(self, document):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(document).encode())

    inputs = {"a": table("normal", mean=5, std=1e-6), "b": {"value": 6}}
    with http.server.HTTPServer(("127.0.0.1", 0), Echo) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        model = {"url": f"http://127.0.0.1:{server.server_port}", "per_level": {"h": [9, 8]}}
        try:
            with pytest.raises(InputError, match=r"has 2 numbers, but .* takes 3"):
                summary_of(write_study(model=model | {"inputs": inputs}, **fixed(2, 1)))
            inputs["c"] = table("normal", mean=7, std=1e-6)
            summary = summary_of(write_study(model=model | {"inputs": inputs}, **fixed(2, 1)))
        finally:
            server.shutdown()
    assert summary["outputs"]["q"]["estimate"] == pytest.approx([5, 6, 7, 8], rel=1e-5)


def exported(form, what="inputs"):
    with RunReader(RUN) as reader:
        export_run(reader, Request(path := Path(f"out.{form}"), what))
    return path


def test_inputs_are_made_again_by_name_without_the_model():
    source = f"def f(level, E, width, finish, bolts, k, h=0): return {RESULT}"
    summary_of(study(source, BEAM, outputs={"tip": {"unit": "mm"}}))
    Path("model.py").unlink()
    rows = list(csv.DictReader(exported("csv").read_text().splitlines()))
    assert len(rows) == 160 and {row["finish"] for row in rows} == {"nano", "'=rough"}
    for row in rows:
        tip = 2 * float(row["E [GPa]"]) * float(row["k[1]"])
        assert float(row["tip.fine [mm]"]) == pytest.approx(tip, rel=1e-14)
    document = json.loads(exported("json").read_text())
    first = document["levels"][0]
    assert document["units"]["E"] == "GPa"
    assert [each == "=rough" for each in first["finish"]] == first["rough.fine"]
    with np.load(exported("npz")) as arrays:
        assert np.array_equal(arrays["level1.finish"] == "=rough", arrays["level1.rough.fine"])


@pytest.mark.parametrize("sampler", [{"kind": "iid"}, {"kind": "lattice"}])
def test_the_inputs_of_a_model_that_brings_its_own_are_made_again_too(sampler):
    write_model(
        "from scipy import stats\nclass f:\n    inputs = stats.gamma(2, scale=3)\n"
        "    def dimension(self, level): return 1 + level\n"
        "    def evaluate(self, level, x): return x.sum(axis=1)"
    )
    summary_of(write_study(model={"entry": "model.py:f"}, sampler=sampler, **fixed(8, 4)))
    with np.load(exported("npz")) as arrays:
        assert np.array_equal(arrays["level1.x"].sum(axis=2), arrays["level1.q.fine"])


def test_the_stored_study_keeps_the_order_of_short_and_long_forms():
    write_model("def f(a, b): return a")
    model = {"entry": "model.py:f", "inputs": {"a": table("normal"), "b": "uniform"}}
    summary_of({"seed": 1, "model": model, **fixed(2)})
    first = next(csv.DictReader(exported("csv").read_text().splitlines()))
    again = replay(RUN, Address(0, 0, 0), None, debug=False)
    assert again["fine"]["q"] == float(first["q.fine"])


def test_a_failure_and_its_replay_name_the_inputs():
    source = "def f(level, E): return np.where(E > 210, np.nan, E)"
    with pytest.raises(MlqmcError, match=r"Inputs: E = 2[12]\d\.\d+ GPa"):
        summary_of(study(source, {"E": BEAM["E"]}))
    with RunReader(RUN) as reader:
        failure = reader.record.failures[0]
    address = Address(failure["level"], failure["replication"], failure["index"])
    again = replay(RUN, address, None, debug=False)
    assert again["inputs"] == failure["inputs"] and again["units"] == {"E": "GPa"}


def test_what_changes_a_sample_is_refused_on_resume_and_a_unit_is_not():
    Path("tests.csv").write_text("Tensile tests\n\nId;Yield [MPa]\n1;250,5\n2;\n3;260,5\n")
    inputs = {"yield_": {"file": "tests.csv", "column": "yield"}, "b": table("normal")}
    source, levels = "def f(level, yield_, b, h): return yield_", {"h": [1, 2]}
    first = summary_of(study(source, inputs, per_level=levels))
    assert first["outputs"]["q"]["estimate"] == 255.5
    with_unit = inputs | {"b": table("normal", unit="m")}
    assert summary_of(study(source, with_unit, per_level={"h": [1, 2, 3]}))["status"] == "complete"
    for changed, model, says in (
        (dict(reversed(inputs.items())), {}, "input_order"),
        (inputs, {"correlations": {"b": {"yield_": 0.1}}}, "correlations"),
        (inputs, {"per_level": {"h": [1, 3]}}, "per_level.h"),
    ):
        with pytest.raises(InputError, match=says):
            summary_of(study(source, changed, **{"per_level": levels} | model))
    Path("tests.csv").write_text("yield\n250.5\n270\n")
    with pytest.raises(InputError, match=r"yield_\.values was"):
        summary_of(study(source, inputs, per_level=levels))


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ({"a": table("lognormal", mean=-1, cov=0.1)}, r"line \d+: model.inputs.a: .*mean above 0"),
        ({"a": table("lognormal", mu=1, sigma=1)}, "mean, with std or cov; it has no .*'mu'"),
        ({"a": table("normal", mean=1, std=1, cov=1)}, "one of std and cov"),
        ({"a": table("normal", mean=1)}, "one of std and cov"),
        ({"a": table("normal", mean=0, cov=0.1)}, "with a mean of 0, give std"),
        ({"a": table("normal", mean=1, std="5%")}, "share of the mean as cov"),
        ({"a": table("lognormal", mean=1, std=1, high=-1)}, "no values between"),
        ({"a": table("beta", mean=0.5, std=0.6)}, "std below 0.5"),
        ({"a": table("uniform", low=2, high=1)}, "low must be below"),
        ({"a": table("uniform", min=0, max=1)}, "takes low, high"),
        ({"a": table("wiebull", mean=1, std=1)}, "Did you mean 'weibull'"),
        ({"a": {"values": [1, 2], "weights": [1]}}, "needs 2 weights"),
        ({"a": {"mean": 1, "std": 1}}, "needs a distribution"),
        ({"a": {"file": "absent.csv"}}, "absent.csv: cannot be read"),
        ({"a": {"value": 1}}, "0 random numbers"),
        ({"a b": "normal"}, "cannot name an input"),
        ({"A": "normal"}, "no parameter 'A'. Did you mean 'a'"),
        ({"a": "normal", "b": "normal"}, "no parameter 'b'"),
    ],
)
def test_a_wrong_input_is_refused_with_its_cause(given, says):
    with pytest.raises(InputError, match=says):
        summary_of(study("def f(level, a): return a", given))


def test_validate_and_try_show_the_inputs():
    source = f"def f(level, E, width, finish, bolts, k, h=0): return {RESULT}"
    shown = mlqmc("validate", study(source, BEAM)).stdout.splitlines()
    assert shown[3].split()[:5] == ["E", "lognormal", "GPa", "200", "10"]
    tried = mlqmc_json("try", "study.toml")
    assert tried["outputs"]["tip"] == pytest.approx(2 * 200 / math.sqrt(1 + 0.05**2))


def test_whole_numbers_serve_as_indices_and_do_not_overflow():
    tables = {"E": {"values": [70 * 10**9, 210 * 10**9]}, "b": table("integer", low=400, high=500)}
    named = drawn(tables, count=8)[1]
    modulus, b = named["E"], named["b"]
    exact = [int(e) * int(w) ** 3 for e, w in zip(modulus, b, strict=True)]
    assert (np.asarray(modulus) * np.asarray(b) ** 3).tolist() == pytest.approx(exact)
    assert (10**11 * (b + 1) ** 3).tolist() == pytest.approx([1e11 * (w + 1.0) ** 3 for w in b])
    assert b.prod() == pytest.approx(math.prod(map(int, b)))
    assert np.arange(101)[b - 400].tolist() == [w - 400 for w in b]


def test_measurements_in_another_unit_are_refused():
    Path("m.csv").write_text("E [N/mm\u00b2]\n200\n210\n")
    assert drawn({"E": {"file": "m.csv", "unit": "N/mm^2"}}, count=8)[1]["E"].mean() == 205
    with pytest.raises(MlqmcError, match="but the study has it in GPa"):
        drawn({"E": {"file": "m.csv", "unit": "GPa"}})
