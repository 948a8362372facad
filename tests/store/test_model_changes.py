"""Samples of two different models never end up in one run."""

import ast
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from fixtures.runs import fixed, summary_of
from support import mlqmc, mlqmc_json, write_model, write_study

from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.model.files import mentioned_files
from mlqmc_cli.model.mentions import mentions_in
from mlqmc_cli.sampling import recheck

pytestmark = pytest.mark.usefixtures("folder")
RUN = Path("runs/study.h5")


def study(source=None, points=(8,), tables=None, **model):
    if source:
        write_model(f"import os\n{source}")
    table = {"dimension": 1, "cost": [1, 2, 4]} | (
        {} if "command" in model else {"entry": "model.py:f"}
    )
    levels = {"finest": len(points) - 1}
    return write_study(seed=1, model=table | model, levels=levels, **fixed(*points), **tables or {})


def estimate(*arguments, **options):
    return summary_of(*arguments, **options)["outputs"]["q"]["estimate"]


def script(path, body):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"#!/bin/sh\n{body}\n")
    Path(path).chmod(0o755)


GAIN = "float(os.environ.get('GAIN', 1))"


@pytest.mark.parametrize("samples", [True, False])
@pytest.mark.parametrize("accept", [False, True])
def test_a_change_that_no_file_shows_is_found_in_the_results(samples, accept, monkeypatch):
    summary_of(
        study(f"def f(level, x): return {GAIN} * x[:, 0]", tables={"output": {"samples": samples}})
    )
    content = RUN.read_bytes()
    monkeypatch.setenv("GAIN", "1.1")
    with pytest.raises(InputError, match=r"results changed: on level 0, an input that gave q"):
        summary_of("study.toml", accept_model_change=accept)
    assert RUN.read_bytes() == content and list(RUN.parent.iterdir()) == [RUN]


@pytest.mark.parametrize(
    ("output", "gain", "refused"),
    [
        (f"{GAIN} * x[:, 0]", 1 + 1e-7, False),  # rounding on another processor
        (f"1e7 + {GAIN} * x[:, 0]", 2, True),  # small beside the mean, but not beside the spread
        (f"{GAIN} * (x[:, 0] > 0.95)", 2, True),  # nearly always 0 either way
        (f"{{'q': x[:, 0], 'seconds': np.random.rand(len(x)), 'p': {GAIN} * x[:, 0]}}", 2, True),
        (f"{GAIN} + 1e-3 * np.random.rand(len(x))", 1, False),
        (f"{GAIN} + 1e-3 * np.random.rand(len(x))", 2, True),
    ],
)
def test_rounding_and_noise_are_told_from_a_change(output, gain, refused, monkeypatch):
    summary_of(
        study(f"np.random.seed(int(os.getenv('SEED', 0)))\ndef f(level, x): return {output}")
    )
    monkeypatch.setenv("GAIN", repr(gain))
    monkeypatch.setenv("SEED", "1")
    if refused:
        with pytest.raises(InputError, match="results changed"):
            summary_of("study.toml")
    else:
        assert summary_of("study.toml")["status"] == "complete"


def test_an_accepted_edit_is_compared_on_every_cheap_level():
    summary_of(study("def f(level, x): return x[:, 0]", points=(64, 8, 8)))
    write_model("def f(level, x): return x[:, 0] + (level == 2)")
    with pytest.raises(InputError, match="results changed: on level 2"):
        summary_of("study.toml", accept_model_change=True)


def test_one_input_with_two_outputs_is_warned_of_unless_declared():
    noisy = "rng = np.random.default_rng(0)\ndef f(level, x): return x[:, 0] + rng.random(len(x))"
    for name in ("run", "check"):
        warnings = mlqmc_json(name, study(noisy, points=(64,)), "--fresh", "-j", 2)["warnings"]
        assert "One input gave two different values of q" in " ".join(warnings)
    assert summary_of(study(points=(128,), repeatable=False))["warnings"] == []


def test_a_sample_that_fails_when_it_is_compared_is_warned_of(monkeypatch):
    summary_of(study(f"def f(level, x): return x[:, 0] * (1 / {GAIN})"))
    monkeypatch.setenv("GAIN", "0")
    assert "may have changed: ZeroDivisionError" in summary_of("study.toml")["warnings"][0]


TAIL = "x[:, 0] + {} * (x[:, 0] > 2)"  # no stored sample would show the change


@pytest.mark.parametrize(
    ("source", "model", "file"),
    [
        (
            "def f(level, x): return " + TAIL.format("np.loadtxt('data/gain.txt')"),
            {},
            "data/gain.txt",
        ),
        (
            "def f(level, x, paths): return " + TAIL.format("np.loadtxt(paths[0])"),
            {"parameters": {"paths": ["data/gain.txt"]}},
            "data/gain.txt",
        ),
        ("def f(level, x): return x[:, 0]", {"files": ["data"]}, "data"),
        (
            "import sys\nsys.path.append(os.path.abspath('data'))\nimport far_helper\n"
            "def f(level, x): return x[:, 0]",
            {},
            "module far_helper",
        ),
        (None, {"command": ["sh", "-c", "cat; : {folder}/data/mesh{level}.txt"]}, "data/mesh0.txt"),
        (None, {"command": ["env", "my-solver"]}, "my-solver on PATH"),
        (None, {"command": ["{python}", "-S", "data/driver.py"]}, "module far_helper.py"),
    ],
)
def test_every_file_that_can_be_found_is_watched(source, model, file, monkeypatch):
    script("data/my-solver", "cat")
    monkeypatch.setenv("PATH", f"{Path.cwd() / 'data'}:{os.environ['PATH']}")
    monkeypatch.delitem(sys.modules, "far_helper", raising=False)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("data/driver.py").write_text("import far_helper\nprint(input())")
    edited = [
        Path("data", name) for name in ("gain.txt", "mesh0.txt", "far_helper.py", "my-solver")
    ]
    for path in edited[:3]:
        path.write_text("1\n")
    first = estimate(study(source, points=(2,), **model))
    for path in edited:
        path.write_text(path.read_text() + "# a comment\n")
    with pytest.raises(InputError, match=f"source changed: {file}\n"):
        summary_of("study.toml")
    assert estimate("study.toml", accept_model_change=True) == pytest.approx(first, rel=1e-14)
    assert summary_of("study.toml")["status"] == "complete"


def test_a_file_that_the_model_writes_is_not_taken_for_an_input():
    source = "def f(level, x, log):\n    print(level, file=open(log, 'a'))\n    return x[:, 0]"
    for points in (8, 16, 32, 32):
        assert (
            summary_of(study(source, (points,), parameters={"log": "calls.log"}))["warnings"] == []
        )


def test_a_data_file_that_changes_under_a_run_ends_it_for_good():
    Path("gain.txt").write_text("1")
    source = (
        "done = []\ndef f(level, x):\n    done.extend(x)\n"
        "    if len(done) > 400 and 'ONCE' in os.environ: open('gain.txt', 'w').write('2')\n"
        "    return np.loadtxt('gain.txt') * x[:, 0]"
    )
    failed = mlqmc("run", study(source, (128,)), "-j", 1, expect=1, env=os.environ | {"ONCE": ""})
    assert "gain.txt changed while it was going" in failed.stderr
    Path("gain.txt").write_text("1")
    with pytest.raises(InputError, match="two models already"):
        summary_of("study.toml")


def test_a_solver_that_is_rebuilt_under_a_run_stops_it_before_any_mixing():
    script("new", "echo 100")
    script("solver", f"cat; test -e {Path.cwd()}/new && [ $1 = 1 ] && mv {Path.cwd()}/new $0; true")
    original = Path("solver").read_text()
    with pytest.raises(MlqmcError, match="solver changed while the run was going"):
        summary_of(study(points=(2, 2), command=["./solver", "{level}"]))
    Path("solver").write_text(original)
    assert estimate("study.toml") == pytest.approx(0.5, abs=0.1)


def test_a_worker_that_starts_after_an_edit_does_not_join_in():
    source = (
        "def f(level, x):\n    open(__file__, 'w').write('def f(level, x): return 9 + x[:, 0]')\n"
        "    os._exit(1)"
    )
    failed = mlqmc(
        "run", study(source, tables={"failures": {"policy": "retry"}}), "-j", 1, expect=1
    )
    assert "model.py changed after the run began" in failed.stderr


@pytest.mark.parametrize(
    "edit",
    [
        "GAIN = 9\ndef f(level, x): return GAIN * x[:, 0]",
        "GAIN = 1\ndef f(level, x): return 9.00 * x[:, 0]",
    ],
)
@pytest.mark.parametrize("imported_by", ["mlqmc", "the user"])
def test_the_code_on_disk_runs_whatever_this_interpreter_has_imported(
    edit, imported_by, monkeypatch
):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "physics", raising=False)
    Path("physics.py").write_text("GAIN = 1\ndef f(level, x): return GAIN * x[:, 0]")
    if imported_by == "mlqmc":
        summary_of(study(entry="physics:f"))
    else:
        importlib.import_module("physics")
    Path("physics.py").write_text(edit)  # of the same size, and within the same second
    assert estimate(study(entry="physics:f"), fresh=True) == pytest.approx(4.5, abs=0.1)
    del sys.modules["physics"]


def test_a_module_that_the_user_has_adjusted_is_used_as_it_is(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("adjusted.py").write_text("GAIN = 1\ndef f(level, x): return GAIN * x[:, 0]")
    importlib.import_module("adjusted").GAIN = 9
    assert estimate(study(entry="adjusted:f")) == pytest.approx(4.5, abs=0.1)


@pytest.mark.slow
def test_numbas_cache_does_not_outlive_an_edited_helper():
    Path("helper.py").write_text("from numba import njit\n@njit\ndef gain(): return 1.0")
    source = "from numba import njit\nfrom helper import gain\n@njit(cache=True)\n"
    mlqmc(
        "run",
        study(source + "def kernel(x): return gain() * x\ndef f(level, x): return kernel(x)"),
        "-j",
        1,
    )
    Path("helper.py").write_text(Path("helper.py").read_text().replace("1.0", "9.0"))
    fresh = mlqmc_json("run", "study.toml", "--fresh", "-j", 1)
    assert fresh["outputs"]["q"]["estimate"] == pytest.approx([4.5], abs=0.1)


NOTEBOOK = """
import mlqmc_cli
def show():
    try:
        print(round(mlqmc_cli.run("study.toml").summary()["outputs"]["q"]["estimate"], 1))
    except mlqmc_cli.InputError as error:
        print(str(error).splitlines()[1])
scale = 1
def tail(x): return 0 * (x > 2)
def f(level, x): return scale * x[:, 0] + tail(x[:, 0])
show(); show()
scale = 10
show()
scale = 1
def tail(x): return 7 * (x > 2)
show()
"""


def test_cells_of_a_notebook_or_of_standard_input_are_watched():
    study(entry="__main__:f")
    done = subprocess.run([sys.executable, "-"], input=NOTEBOOK, capture_output=True, text=True)
    first, again, variable, function = done.stdout.splitlines()
    assert first == again == "0.5", done.stderr
    assert "results changed" in variable and "the definition of f" in function


def test_a_run_continues_on_the_levels_that_its_model_still_has():
    source = "def f(level, x): return x[:, 0] + 2.0**-level"
    write_model(source)
    for top, status in ((12, "converged"), (4, "unconverged")):
        model = {"entry": "model.py:f", "dimension": 1, "cost": [2**lv for lv in range(top + 1)]}
        summary = summary_of(
            write_study(
                seed=1, model=model, tolerance={"rmse": 0.01}, method={"estimator": "plain"}
            )
        )
        assert summary["status"] == status
    assert summary["levels"][-1]["level"] == 4


def test_verify_repeats_its_runs_for_another_version_or_another_result(monkeypatch):
    from mlqmc_cli.commands.checking import verify
    from mlqmc_cli.commands.context import Context
    from mlqmc_cli.study.loading import load_study

    def stored_trials():
        verify.verify_study(
            load_study("study.toml"), Context(), verify.VerifyOptions(2, {None: 0.5})
        )
        return RUN.read_bytes().count(b'"trial ')

    study(f"def f(level, x): return {GAIN} * x[:, 0]", tables={"resources": {"strategy": "serial"}})
    assert stored_trials() == stored_trials() == 2
    monkeypatch.setenv("GAIN", "2")
    assert stored_trials() == 4
    monkeypatch.setattr(verify, "_source_digest", lambda: "another release")
    assert stored_trials() == 6


def test_results_that_depend_a_little_on_their_batch_are_no_change(monkeypatch):
    source = f"def f(level, x): return {GAIN} * x[:, 0] + 1e-4 * np.tanh(len(x) - 1)  # random"
    for points in (64, 128):
        assert summary_of(study(source, (points,)))["warnings"] == []
    monkeypatch.setenv("GAIN", "1.05")
    with pytest.raises(InputError, match="results changed"):
        summary_of("study.toml")


@pytest.mark.parametrize(
    "path", ["DATA / 'steel' / 'table1.txt'", "f'data/steel/table{level + 1}.txt'"]
)
def test_a_data_file_whose_path_is_put_together_is_watched(path):
    (table := Path("data/steel/table1.txt")).parent.mkdir(parents=True)
    table.write_text("1")
    source = "import pathlib\nDATA = pathlib.Path(__file__).parent / 'data'\n"
    summary_of(study(source + "def f(level, x): return " + TAIL.format(f"np.loadtxt({path})")))
    table.write_text("2")
    with pytest.raises(InputError, match=f"source changed: {table}"):
        summary_of("study.toml")


@pytest.mark.parametrize(
    "rest",
    [
        "if __name__ == '__main__': save('notes.txt')",
        "OUT = 'notes.txt'\ndef main(): save(OUT)\nif __name__ == '__main__': main()",
        "def report(): np.savetxt('notes.txt', [1])",
    ],
)
def test_the_files_of_a_driver_script_are_not_the_models(rest):
    for points in (8, 16):
        Path("notes.txt").write_text(str(points))
        summary = summary_of(study(f"def f(level, x): return x[:, 0]\n{rest}", (points,)))
        assert summary["warnings"] == []


def test_a_log_that_only_fine_levels_write_is_not_warned_of():
    Path("notes.txt").write_text("")
    source = (
        "def f(level, x):\n    if level: print(1, file=open('notes.txt', 'a'))\n    return x[:, 0]"
    )
    for points in ((8,), (64, 8)):
        assert summary_of(study(source, points))["warnings"] == []


@pytest.mark.parametrize(
    ("key", "before", "now", "refused"),
    [
        ("failure_pattern", None, "diverged", True),
        ("failure_pattern", "diverged", "diverged|singular", True),
        ("failure_pattern", "diverged|singular", "diverged", False),
        ("failure_pattern", "diverged", "", False),
        ("accept_exit_codes", [0, 3], None, True),
        ("accept_exit_codes", None, [0, 3], False),
        ("decimal_mark", ".", ",", True),
        ("decimal_mark", None, ",", False),
        ("input_file", None, "in.txt", True),
    ],
)
def test_samples_are_kept_only_if_a_programs_new_keys_would_keep_them(key, before, now, refused):
    def run(value, **options):
        given = {} if value is None else {key: value}
        return estimate(study(points=(2,), command=["echo", "7"], **given), **options)

    run(before)
    if refused:
        with pytest.raises(InputError, match=f"model.{key} was"):
            run(now)
    if key != "input_file":
        assert run(now, accept_model_change=refused) == 7


@pytest.mark.parametrize(
    "path",
    [
        "'data/mesh_%d.txt' % level",
        "NAME.format(level=level)",
        "'data/mesh_' + str(level) + '.txt'",
        "(DATA / f'mesh_{level}').with_suffix('.txt')",
        "os.path.join(DATA, f'{name}.txt')",
        "f'{folder}/data/mesh_{level:d}.txt'",
    ],
)
def test_a_files_name_is_followed_however_it_is_put_together(path):
    Path("data").mkdir()
    for name in ("data/mesh_2.txt", "data/out_2.dat", "other.txt"):
        Path(name).touch()
    source = f"""DATA = Path(__file__).parent / 'data'
NAME = 'mesh_{{level}}.txt'
def f(level):
    out = 'data/out_%d.dat' % level
    np.savetxt(out, np.loadtxt({path}))"""
    found = mentioned_files([], mentions_in(ast.parse(source), "f"), [Path.cwd()])
    assert list(found) == ["data/mesh_2.txt"]


@pytest.mark.parametrize(
    ("output", "search_seconds"),
    [
        (f"np.minimum(x[:, 0], 0.98 * {GAIN})", 0),  # the extreme samples show it
        (f"x[:, 0] * np.where(abs(x[:, 0] - 0.3) < 0.01, {GAIN}, 1)", 60),
        (f"x[:, 0] * {GAIN} ** level", 0),
    ],
)
def test_a_change_that_spares_the_usual_sample_is_found(output, search_seconds, monkeypatch):
    monkeypatch.setattr(recheck, "_SINGLES_SECONDS", 60)
    monkeypatch.setattr(recheck, "_SEARCH_SECONDS", search_seconds)
    monkeypatch.setattr(recheck, "_SEARCH_SHARE", 0)
    summary_of(study(f"def f(level, x): return {output}", points=(16, 2)))
    monkeypatch.setenv("GAIN", "1.1")
    with pytest.raises(InputError, match="results changed"):
        summary_of("study.toml")
