"""Containers keep their meaning, and a model may do what any Python program does."""

from pathlib import Path

import pytest
from fixtures.runs import fixed, summary_of
from support import mlqmc, mlqmc_json, write_model, write_study

from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.model.source import load_source

pytestmark = pytest.mark.usefixtures("folder")
PREFACE = """
import collections, dataclasses, pandas as pd, xarray as xr
Pair = collections.namedtuple("Pair", "low high")
Data = dataclasses.make_dataclass("Data", ["low", "high"])
class Measured(np.ndarray):
    pass
def measured(value, unit):
    array = np.asarray(value).view(Measured)
    array.units = unit
    return array
def series(v):
    '''With its labels in an order that depends on the input.'''
    return pd.Series({"low": v, "high": 10 + v}).iloc[:: 1 if v > 0.5 else -1]
"""


def study(source, tables=None, points=(16, 2), **model):
    write_model(source)
    table = {"entry": "model.py:f", "dimension": 1, **model}
    return write_study(seed=1, model=table, **fixed(*points), **tables or {})


def returning(value, vectorized, **options):
    source = f"{PREFACE}\ndef f(level, x):\n    v = x[..., 0][()]\n    return {value}"
    return study(source, vectorized=vectorized, **options)


@pytest.mark.parametrize(
    ("value", "vectorized"),
    [
        ("series(v)", False),
        ("series(v).to_dict()", False),
        ("series(v).to_xarray()", False),
        ("Pair(v, 10 + v)", False),
        ("Data(v, 10 + v)", True),
        ("pd.DataFrame([series(each) for each in v])", True),
        ("[series(each) for each in v]", True),
        ("[Pair(each, 10 + each) for each in v]", True),
        ("np.rec.fromarrays([10 + v, v], names='high,low')", True),
        ("xr.DataArray(np.c_[v, 10 + v], dims=['n', 'k'], coords={'k': ['low', 'high']})", True),
    ],
)
@pytest.mark.parametrize("samples", [True, False])
def test_labels_name_the_outputs(value, vectorized, samples):
    outputs = summary_of(returning(value, vectorized, tables={"output": {"samples": samples}}))[
        "outputs"
    ]
    means = {name: output["estimate"] for name, output in outputs.items()}
    assert means == pytest.approx({"low": 0.5, "high": 10.5}, abs=0.02)


def test_labels_must_agree_between_processes(monkeypatch):
    source = (
        "import os, pandas as pd\ndef f(level, x):\n"
        "    return {'stress': pd.Series(x[0], index=list(os.getenv('ORDER', 'ab')))}"
    )
    summary_of(study(source, points=(2,), vectorized=False))
    monkeypatch.setenv("ORDER", "ba")
    with pytest.raises(MlqmcError, match=r"were \['a', 'b'\] in another worker or launch"):
        summary_of(study(source, points=(4,), vectorized=False))


@pytest.mark.parametrize(
    ("value", "vectorized", "says"),
    [
        ("{'both': series(v)}", False, r"labels along axis 0 of output 'both' were \['"),
        ("series(v).set_axis([7, 8] if v > 0.5 else [8, 7])", False, r"were \[., .\] and are now"),
        ("pd.Series([v, v], ['a', 'a'])", False, "repeat"),
        (
            "xr.DataArray(np.eye(2), dims=['a', 'b'] if v > 0.5 else ['b', 'a'])",
            False,
            "dimensions",
        ),
        ("measured(v, 'mm' if level else 'm')", True, r"units of output 'q' were \['m"),
        ("pd.Series(v).sort_values()", True, "may not be in the order of x"),
        ("[np.ma.masked_greater([each, 0], 0.5) for each in v]", True, "NaN"),
        ("[np.ma.masked if v > 0.5 else v, 1.0]", False, "NaN"),
        ("pd.Series(v, dtype='Float64').mask(v > 0.5)", True, "NaN"),
    ],
)
def test_labels_units_and_masks_that_cannot_be_honoured_are_refused(value, vectorized, says):
    with pytest.raises(MlqmcError, match=says):
        summary_of(returning(value, vectorized))


@pytest.mark.parametrize(
    "value", ["w * t", "(w * t).to(torch.bfloat16)", "{'q': w * t}", "[w * each for each in t]"]
)
def test_a_torch_output_that_requires_grad_is_read(value):
    pytest.importorskip("torch")
    source = (
        "import torch\nw = torch.nn.Parameter(torch.tensor(2.0))\n"
        f"def f(level, x):\n    t = torch.from_numpy(x[:, 0])\n    return {value}"
    )
    assert summary_of(study(source))["outputs"]["q"]["estimate"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("installed", [True, False])
def test_a_package_that_pip_put_in_any_folder_is_not_searched_as_the_models_code(installed, folder):
    """Searching all of PyTorch for the names of data files takes many minutes."""
    name = f"package_{installed}"
    (folder / "target" / name).mkdir(parents=True)
    (folder / "target" / name / "__init__.py").touch()
    if installed:
        Path("target/package-1.0.dist-info").mkdir()
        Path("target/package-1.0.dist-info/RECORD").write_text(f"{name}/__init__.py,,\n")
    write_model(f"import sys\nsys.path.append({str(folder / 'target')!r})\nimport {name}\nf = 1")
    helpers = load_source("model.py:f", folder, {}, []).code.helpers
    assert list(helpers) == ([] if installed else [f"module {name}"])


def test_a_curve_with_a_fixed_index_stays_an_array():
    summary = summary_of(returning("pd.Series([v, 2 * v], [0.2, 0.1])", False))
    assert summary["outputs"]["q"]["estimate"] == pytest.approx([0.5, 1], abs=0.04)


def test_a_run_that_stored_a_table_as_one_array_continues():
    table = "pd.DataFrame(np.c_[x, 10 + x], columns=['a', 'b'])"
    source = f"{PREFACE}\ndef f(level, x):\n    t = {table}\n"
    summary_of(study(source + "    return t.to_numpy()"))
    summary = summary_of(study(source + "    return t", points=(32, 2)), accept_model_change=True)
    assert summary["outputs"]["q"]["estimate"] == pytest.approx([0.5, 10.5], abs=0.01)


@pytest.mark.parametrize("strategy", ["dynamic", "serial"])
def test_a_model_may_use_multiprocessing(strategy):
    source = (
        "import multiprocessing, signal\n"
        "def handler(v): return float(signal.getsignal(signal.SIGTERM) == signal.SIG_DFL)\n"
        "def f(level, x):\n    with multiprocessing.Pool(2) as pool:\n"
        "        return pool.map(handler, x[:, 0])"
    )
    file = study(source, {"resources": {"strategy": strategy}}, points=(2,), batch_size=4)
    assert mlqmc_json("run", file)["outputs"]["q"]["estimate"] == 1


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    "when",
    ["os.chdir('case')\ndef f(level, x):\n", "def f(level, x):\n    os.chdir(HERE + '/case')\n"],
)
def test_a_model_may_change_the_working_directory(when, workers, folder):
    Path("case").mkdir()
    Path("case/gain").write_text("4")
    source = f"import os\nHERE = os.getcwd()\n{when}    return np.loadtxt('gain') * x[:, 0]"
    summary = summary_of(study(source, {"resources": {"workers": workers}}))
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(2, abs=0.1)
    assert Path.cwd() == folder and list(Path().rglob("*.h5*")) == [Path("runs/study.h5")]


@pytest.mark.slow
def test_a_model_that_takes_comm_may_set_signal_handlers():
    body = "def f(level, x, comm):\n    signal.signal(signal.SIGALRM, signal.SIG_IGN)\n    return x"
    assert mlqmc_json("run", study(f"import signal\n{body}"), ranks=2)["status"] == "complete"
    hidden = study(f"signal = __import__('signal')\n{body}")  # as in a library
    assert (
        "dedicated_coordinator = true" in mlqmc("run", hidden, "--fresh", ranks=2, expect=1).stderr
    )
    mlqmc("run", hidden, "--set", "resources.dedicated_coordinator=true", ranks=2)


def test_an_exception_in_a_large_batch_is_shown_once():
    source = "def f(level, x):\n    if x.max() > 0.9999: raise KeyError('mesh')\n    return x"
    with pytest.raises(MlqmcError) as raised:
        summary_of(study(source, points=(4096,)))
    assert str(raised.value).count("Traceback") == 1


@pytest.mark.parametrize(
    ("inputs", "says"),
    [
        ({"distribution": "dirichlet", "alpha": [1, 2]}, "only the normal works"),
        ({"distribution": "wishart", "df": 3}, "only the normal works"),
        ({"distribution": "norm", "label": "E"}, "has no parameter 'label'"),
        ({"distribution": "norm", "loc": "high"}, "'loc' of norm must be a number, not 'high'"),
        ({"distribution": "lognorm"}, "'s' is missing"),
    ],
)
def test_messages_about_distributions_are_true(inputs, says):
    with pytest.raises(InputError, match=says):
        summary_of(study("def f(level, x): return x", inputs=[inputs]))


def test_a_shift_jis_study_is_not_blamed_on_curly_quotes():
    Path("study.toml").write_bytes('name = "\u65e5\u672c\u8868"\n'.encode("cp932"))
    with pytest.raises(InputError, match=r"Shift-JIS.*UTF-8"):
        summary_of("study.toml")


@pytest.mark.slow
def test_workers_that_share_a_scratch_file_are_found_out():
    source = (
        "import time\ndef f(level, x):\n"
        "    with open('deck.txt', 'w') as deck: deck.write('1.0')\n"
        "    time.sleep(0.03)\n    return x[0]"
    )
    path = study(source, {"levels": {"finest": 0}}, points=(16,), vectorized=False)
    summary = mlqmc_json("run", path, "-j", 2)
    assert "Several workers kept rewriting deck.txt" in summary["warnings"][0]
