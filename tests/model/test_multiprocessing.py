"""A model's own processes find its functions, however they start and wherever it is defined."""

import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from fixtures.runs import fixed
from support import mlqmc_json, write_model, write_study

pytestmark = pytest.mark.usefixtures("folder")

# A function and a class go to the child, and an object of that class comes back.
MODEL = """
import dataclasses, multiprocessing
@dataclasses.dataclass
class Box:
    value: float
def triple(box):
    return Box(3 * box.value)
def f(t):
    with multiprocessing.get_context(METHOD).Pool(1) as pool:
        boxes = pool.map(triple, [Box(each) for each in t])
    return [box.value / each for box, each in zip(boxes, t) if type(box) is Box]
"""
INPUTS = {"t": {"distribution": "uniform", "low": 0, "high": 1}}
TABLES = {"sampler": {"kind": "iid"}, **fixed(4)}


def run_script(method, workers, guard="if __name__ == '__main__':"):
    study = {"model": {"inputs": INPUTS, "batch_size": 4}, **TABLES}
    study |= {"resources": {"workers": workers}} if workers else {}
    call = f"""
    import mlqmc_cli
    {guard}
        study = {study}
        study["model"]["entry"] = f
        print(mlqmc_cli.run(study, progress=False, fresh=True).outputs["q"].estimate)
    """
    Path("script.py").write_text(f"METHOD = {method!r}{MODEL}{textwrap.dedent(call)}")
    return subprocess.run(
        [sys.executable, "script.py"], capture_output=True, text=True, timeout=120
    )


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("method", "workers"), [("fork", 2), ("forkserver", 2), ("spawn", None)])
def test_a_scripts_model_may_start_processes(method, workers):
    done = run_script(method, workers)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(3)


def test_a_script_that_would_run_again_in_each_child_is_told_the_fix():
    done = run_script("spawn", 2, guard="if True:")
    assert done.returncode == 1 and 'under `if __name__ == "__main__":`' in done.stderr


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("name", "method"),
    [("queue.py", "spawn"), ("numpy.py", "forkserver"), ("beam v1.2.py", "spawn")],
)
def test_a_model_in_a_file_of_any_name_may_start_processes(name, method):
    Path("case").mkdir()
    write_model(f"METHOD = {method!r}{MODEL}", f"case/{name}")
    model = {"entry": f"case/{name}:f", "inputs": INPUTS, "batch_size": 4}
    summary = mlqmc_json("run", write_study(model=model, **TABLES), "-j", 1)
    assert summary["outputs"]["q"]["estimate"] == pytest.approx(3)
