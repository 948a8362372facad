"""Models that use numba: its threads, its switch for debugging, and its cache."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from fixtures.runs import fixed
from support import mlqmc_json, write_model, write_study

from mlqmc_cli.core.environment import cores_allowed
from mlqmc_cli.model.stale import discard_stale

pytestmark = pytest.mark.usefixtures("folder")
several_cores = pytest.mark.skipif(cores_allowed() < 2, reason="numba has one thread anyway")
TABLES = {"sampler": {"kind": "iid"}, **fixed(4)}


def without_thread_limits():
    ours = ("_THREADS", "MLQMC_LIMITS_NUMBA")
    return {name: value for name, value in os.environ.items() if not name.endswith(ours)}


def printed_by(script, env=os.environ):
    Path("script.py").write_text(script)
    return subprocess.check_output([sys.executable, "script.py"], text=True, env=env).split()


@pytest.mark.thinned(3)
@several_cores
@pytest.mark.parametrize(
    ("variables", "first_line", "threads"),
    [({}, "", 1), ({"OMP_NUM_THREADS": "2"}, "", 2), ({}, "numba.set_num_threads(2)", 2)],
)
def test_a_worker_has_one_thread_unless_the_user_asks_for_more(variables, first_line, threads):
    write_model(f"import numba\n{first_line}\ndef f(x): return numba.get_num_threads() + 0 * x")
    study = write_study(model={"entry": "model.py:f", "dimension": 1}, **TABLES)
    summary = mlqmc_json("run", study, "-j", 1, env=without_thread_limits() | variables)
    assert summary["outputs"]["q"]["estimate"] == [threads]


@several_cores
def test_the_calling_process_has_one_thread_during_a_run_and_all_of_them_afterwards():
    script = f"""
from numba import get_num_threads, njit
import mlqmc_cli
@njit
def threads(): return get_num_threads()
def f(x): return threads() + 0 * x[:, 0]
before = get_num_threads()
study = {{"model": {{"entry": f, "dimension": 1}}, "resources": {{"strategy": "serial"}}}}
result = mlqmc_cli.run(study | {TABLES}, progress=False)
print(result.outputs["q"].estimate, before > 1, get_num_threads() == before)
"""
    assert printed_by(script, without_thread_limits()) == ["1.0", "True", "True"]


def test_the_points_are_the_same_with_compilation_turned_off():
    """There are enough of each kind for the kernels to be wanted."""
    script = """
import hashlib, warnings
from mlqmc_cli.points import PointSpec, open_stream
warnings.simplefilter("error", RuntimeWarning)
for kind, count in [("iid", 1024), ("sobol", 1024), ("lattice", 1024), ("halton", 8)]:
    points = open_stream(PointSpec(kind, seed=3), 1, 40).normal(0, count)
    print(hashlib.sha256(points.tobytes()).hexdigest())
"""
    compiled = printed_by(script)
    assert len(compiled) == 4
    assert printed_by(script, os.environ | {"NUMBA_DISABLE_JIT": "1"}) == compiled


@pytest.mark.parametrize(
    ("variable", "below"),
    [
        ("NUMBA_CACHE_DIR", ""),
        ("XDG_CACHE_HOME", "numba"),
        ("HOME", ".cache/numba"),
        ("HOME", "Library/Caches/numba"),
        ("TMPDIR", f"mlqmc-cache-{os.getuid()}"),  # where neither code nor home can be written
    ],
)
def test_a_stale_cache_is_found_wherever_it_is_kept(variable, below, folder, monkeypatch):
    from numba.core.caching import _CacheLocator

    monkeypatch.setenv(variable, str(folder / "elsewhere"))
    monkeypatch.setattr("tempfile.tempdir", None)
    code = [folder / "kernels.py", folder / "material.py"]
    place = Path("elsewhere", below, _CacheLocator.get_suitable_cache_subpath(str(code[0])))
    place.mkdir(parents=True)
    for file in code:
        file.touch()
    (index := place / "kernels.solve-4.py311.nbi").touch()
    assert not discard_stale(code, [], set()) and index.exists()
    while code[1].stat().st_ctime_ns <= index.stat().st_ctime_ns:
        code[1].write_text("STIFFNESS = 2")
    assert discard_stale(code, [], set()) and not index.exists()


def test_a_script_that_has_loaded_a_stale_kernel_gets_the_new_code():
    Path("kernels.py").write_text(
        "from numba import njit\nfrom material import STIFFNESS\n"
        "@njit('f8()', cache=True)\ndef inner(): return STIFFNESS\n"
        "@njit('f8()', cache=True)\ndef outer(): return inner()\n"
    )
    script = f"""
import mlqmc_cli
from kernels import outer
def f(x): return outer() + 0 * x[:, 0]
study = {{"model": {{"entry": f, "dimension": 1}}}} | {TABLES}
print(mlqmc_cli.run(study, progress=False, fresh=True).outputs["q"].estimate)
"""
    Path("material.py").write_text("STIFFNESS = 1.0")
    printed_by("import kernels")
    Path("material.py").write_text("STIFFNESS = 20.0")
    assert printed_by(script) == ["20.0"]
