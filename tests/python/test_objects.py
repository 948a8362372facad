"""Models that are handed over as Python objects."""

import functools
import importlib
import json
import os
import shlex
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import mlqmc

import mlqmc_cli
from mlqmc_cli.model.fingerprint import Fingerprint

pytestmark = pytest.mark.usefixtures("folder")


def study(entry, **tables):
    model = {"entry": entry, "inputs": {"a": stats.uniform(0, 2)}, "cost": [1]}
    fixed = {"method": {"allocation": "fixed", "points": [64]}, "levels": {"finest": 0}}
    return {"seed": 1, "model": model | tables.pop("model", {}), **fixed, **tables}


def mean_of(entry, **tables):
    return mlqmc_cli.run(study(entry, **tables)).outputs["q"].estimate


def scaled(factor):
    return lambda a: factor * a


class Scaled:
    def __init__(self, factor=1.0):
        self.factor, self.calls = np.array([factor]), 0

    def evaluate(self, a):
        self.calls += 1
        return self.factor[0] * a


def with_factor(a, factor):
    return factor * a


@pytest.mark.parametrize(
    "design", [scaled, Scaled, lambda factor: functools.partial(with_factor, factor=factor)]
)
def test_each_design_has_its_own_run_and_returns_to_it(design):
    assert [mean_of(design(k)) for k in (2, 3, 2)] == pytest.approx([2, 3, 2], rel=0.01)
    assert len(list(Path("runs").glob("*.h5"))) == 2


def test_parameters_and_inputs_make_designs_too():
    found = [mean_of(Scaled, model={"parameters": {"factor": k}}) for k in (2, 3)]
    found.append(mean_of(Scaled, model={"inputs": {"a": stats.norm(5, 0.1)}}))
    assert found == pytest.approx([2, 3, 5], rel=0.01)


def test_a_model_that_changes_itself_as_it_runs_continues_its_run():
    model = Scaled()
    first = mlqmc_cli.run(study(model))
    assert model.calls and mlqmc_cli.run(study(model)).path == first.path


def test_the_advice_after_a_failure_works_for_a_function():
    def valid_below(limit):
        return lambda a: np.where(a < limit, a, np.nan)

    broken = valid_below(1.99)
    with pytest.raises(mlqmc_cli.MlqmcError, match="accept_model_change=True") as caught:
        mean_of(broken)
    (command,) = (line for line in str(caught.value).splitlines() if "mlqmc " in line)
    failure = json.loads(mlqmc(*shlex.split(command)[1:]).stdout)["failures"][0]
    assert np.isnan(broken(failure["inputs"]["a"]))
    path = shlex.split(command)[3]
    result = mlqmc_cli.run(study(valid_below(2), output={"path": path}), accept_model_change=True)
    assert result.outputs["q"].estimate == pytest.approx(1, rel=0.01)
    assert len(list(Path("runs").glob("*.h5"))) == 1


def test_a_named_output_refuses_another_design():
    output = {"path": "mine.h5"}
    first = mlqmc_cli.run(study(scaled(2), output=output))
    with pytest.raises(mlqmc_cli.InputError, match=r"a value that it uses\n.*fresh=True"):
        mean_of(scaled(3), output=output)
    mlqmc_cli.run(study(scaled(3), output=output), fresh=True)
    with pytest.raises(mlqmc_cli.InputError, match="now holds another run"):
        first.stats()


CELLS = """
import dataclasses, enum, functools, types, typing
import numpy as np, pandas as pd
from scipy import stats
K, TABLE, NAMES = 1.0, np.zeros(5000), {"steel", "brass", "oak"}
FRAME, LAW = pd.DataFrame({"E": [210.0]}), stats.norm(0, 7)
class Kind(enum.Enum):
    CAST = 11
@dataclasses.dataclass
class Part:
    width: float = 12.0
    depth = 13.0
    @property
    def area(self):
        return self.width * 14.0
class Pair(typing.NamedTuple):
    low: float
@functools.cache
def helper(n: int, offset=15.0):
    return n * K + offset + 16.0
part = Part()
def f(a):
    return [helper(1) for _ in NAMES], TABLE, FRAME, LAW, Kind.CAST, part.area, Pair(0)
UNUSED = 17.0
"""


def digest_of(source):
    cells = {"__name__": "__main__"}
    exec(source, cells)
    found = Fingerprint(cells["f"])
    assert not found.unreadable
    return found.digest


def test_the_fingerprint_sees_every_value_that_a_function_reaches():
    edits = ["1.0", "210.0", "7)", "11", "12.0", "13.0", "14.0", "15.0", "16.0"]
    sources = [CELLS, *(CELLS.replace(old, f"9{old}", 1) for old in edits)]
    sources += [CELLS + "TABLE[2500] = 1e-300", CELLS + "part.width = 3", CELLS + "NAMES.pop()"]
    assert len(set(map(digest_of, sources))) == len(sources)
    same = "\n\n# moved down\n" + CELLS.replace("17.0", "18.0") + "np.random.random()"
    assert digest_of(same) == digest_of(CELLS)


def test_a_script_continues_its_run_in_a_new_interpreter():
    Path("script.py").write_text(
        "import mlqmc_cli\n"
        "NAMES = {'steel', 'brass', 'oak', 'pine'}\n"
        "model = {'entry': lambda level, x: len(NAMES) * x[:, 0], 'dimension': 1}\n"
        "study = {'model': model, 'levels': {'finest': 0}, 'tolerance': {'rmse': 0.1}}\n"
        "print(mlqmc_cli.run(study).path)\n"
    )
    first, second = (
        subprocess.run(
            [sys.executable, "script.py"],
            env=os.environ | {"PYTHONHASHSEED": seed},
            capture_output=True,
            text=True,
            check=True,
        )
        for seed in "12"
    )
    assert first.stdout == second.stdout and "Continuing" in second.stderr
    address = ["--level", 0, "--index", 0]
    assert "Python object" in mlqmc("replay", first.stdout.strip(), *address, expect=2).stderr


def test_workers_run_the_code_and_values_that_are_in_memory(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    Path("settings.py").write_text("K = 1\n")
    Path("late.py").write_text("K = 1\n")
    settings, late = map(importlib.import_module, ("settings", "late"))
    for module in (settings, late):
        monkeypatch.setitem(sys.modules, module.__name__, sys.modules.pop(module.__name__))
    here, arguments = os.getpid(), list(sys.argv)

    def model(a):
        import late

        assert sys.argv == arguments
        return {"q": settings.K * late.K * a, "elsewhere": a * 0 + (os.getpid() != here)}

    before = Fingerprint(model).digest
    late.K = 3
    assert Fingerprint(model).digest != before
    settings.K = 2
    result = mlqmc_cli.run(study(model, resources={"workers": 2}))
    assert result.outputs["q"].estimate == pytest.approx(6, rel=0.01)
    assert result.outputs["elsewhere"].estimate == 1
    assert b"cloudpickle" not in result.path.read_bytes()


def test_a_model_that_cannot_be_pickled_runs_here_or_says_why_not():
    lock = threading.Lock()

    def model(a):
        with lock:
            return a

    assert mean_of(model) == pytest.approx(1, rel=0.01)
    with pytest.raises(mlqmc_cli.InputError, match=r"cannot be sent to workers.*lock"):
        mean_of(model, resources={"workers": 2})


def test_hidden_state_never_passes_for_another_design():
    def design(factor):
        hidden = (factor for _ in iter(int, 1))
        return lambda a: next(hidden) * a

    with pytest.warns(mlqmc_cli.MlqmcWarning, match="generator, whose state cannot be read"):
        assert [mean_of(design(k)) for k in (2, 3)] == pytest.approx([2, 3], rel=0.01)


def test_a_changed_data_file_is_refused():
    def model(a):
        return float(Path("factor.txt").read_text()) * a

    Path("factor.txt").write_text("2")
    mean_of(model)
    Path("factor.txt").write_text("3")
    with pytest.raises(mlqmc_cli.InputError, match=r"factor\.txt"):
        mean_of(model)


@pytest.mark.usefixtures("costly_samples")
def test_an_interrupt_saves_the_run_and_the_next_call_continues_it(capsys):
    seen = []

    def model(a):
        seen.append(a)
        if len(seen) == 300:
            signal.raise_signal(signal.SIGINT)
        return a

    one_by_one = study(model, model={"vectorized": False, "batch_size": 16})
    with pytest.raises(KeyboardInterrupt):
        mlqmc_cli.run(one_by_one)
    (path,) = Path("runs").glob("*.h5")
    assert str(path) in capsys.readouterr().err
    kept = mlqmc_cli.load(path).summary()["stored_samples"]
    assert kept > 0 and mlqmc_cli.run(one_by_one).path == path
    assert len(seen) - 300 <= 512 - kept + 16  # a few stored samples are checked again


def test_frozen_distributions_take_units_and_may_be_multivariate():
    beside = {"a": {"distribution": stats.expon(scale=3), "high": 6, "unit": "mm"}}
    truth = stats.truncexpon(2, scale=3).mean()
    assert mean_of(scaled(1), model={"inputs": beside}) == pytest.approx(truth, rel=0.01)
    pair = [stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 1]])]
    product = mean_of(lambda level, x: x[:, 0] * x[:, 1], model={"inputs": pair})
    assert product == pytest.approx(2.5, rel=0.03)
    with pytest.raises(mlqmc_cli.InputError, match="model's own `inputs`"):
        mean_of(scaled(1), model={"inputs": {"a": stats.rv_histogram(([1], [0, 1]))}})


@pytest.mark.parametrize(
    "reading",
    ["frame.eval('a.clip(0, @cap)')", "globals()[KEY]", "eval('2 * cap')", "os.getenv('cap')"],
)
def test_a_value_that_only_text_names_is_part_of_the_model(reading, monkeypatch):
    def digest(cap, other):
        cells = {"__name__": "__main__", "os": os, "KEY": "cap", "cap": cap, "a": other}
        monkeypatch.setenv("cap", str(cap))
        monkeypatch.setenv("SLURM_JOB_ID", str(other))
        exec(f"def model(a): return {reading}, 'SLURM_JOB_ID'", cells)
        return Fingerprint(cells["model"]).digest

    assert digest(1, 0) == digest(1, 5) != digest(2, 0)


def test_a_data_file_whose_name_an_object_puts_together_is_watched():
    def model(level, a):
        return a + (a > 9) * np.loadtxt(f"mesh_{level}.txt")

    Path("mesh_0.txt").write_text("1")
    mean_of(model)
    Path("mesh_0.txt").write_text("2")
    with pytest.raises(mlqmc_cli.InputError, match="source changed: mesh_0"):
        mean_of(model)
