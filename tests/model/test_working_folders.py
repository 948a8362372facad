"""A sample's folder is what the user would have after running the setup in a copy of the files."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("folder")
STREAMS = ("stdin.txt", "stdout.txt", "stderr.txt")
LOAD = {"load": {"distribution": "uniform", "low": 1, "high": 3}}


def shell(script, folder="."):
    subprocess.run(["sh", "-c", f"{script}\ntrue"], cwd=folder, check=True, capture_output=True)


def program(setup, command="echo 1", **keys):
    model = {"command": ["sh", "-c", f"{command} # {{load}}"], "inputs": LOAD, **keys}
    if setup is not None:
        model["setup"] = ["sh", "-c", f"{setup}\ntrue"]
    return load_model(load_study({"model": model, "tolerance": {"rmse": 1}})).model


def sample(model):
    folder = Path(tempfile.mkdtemp(dir=".")).absolute() / "sample"
    model.attempt(0, np.array([2.5]), keep_as=folder)
    return folder


def contents(folder):
    """What a program can see at each path, and where each link ends."""
    found = {}
    for parent, folders, files in os.walk(folder):
        for path in (Path(parent, name) for name in folders + files):
            end = os.path.relpath(os.path.realpath(path), folder.resolve())
            text = (path.read_text(), os.access(path, os.X_OK)) if path.is_file() else None
            found[str(path.relative_to(folder))] = (path.is_dir(), text, path.exists() and end)
    return {name: each for name, each in found.items() if name not in STREAMS}


PATHS = st.lists(st.sampled_from(["a", "b", "c d"]), min_size=1, max_size=3).map(
    lambda parts: "'" + "/".join(["case", *parts]) + "'"
)
ACTIONS = [
    "mkdir -p {0}",
    'mkdir -p "$(dirname {0})"; echo {2} > {0}',
    'mkdir -p "$(dirname {0})"; echo {2} >> {0}',
    'mkdir -p "$(dirname {0})"; ln -s b {0}',
    "chmod +x {0}",
    "rm -r {0}",
    "rm -r {0}; echo {2} > {0}",
    "rm -r {0}; mkdir {0}",
    "mv {0} {1}",
    "mv {0} stdout_{2}.txt",
]


def scripts(actions):
    lines = st.builds(str.format, st.sampled_from(actions), PATHS, PATHS, st.integers(0, 9))
    return st.lists(lines, max_size=8).map("\n".join)


@pytest.mark.slow
@settings(max_examples=40)
@given(scripts(ACTIONS[:5]), st.none() | scripts(ACTIONS))
def test_a_sample_gets_the_folder_that_setup_would_leave_by_hand(files, setup):
    shutil.rmtree("case", ignore_errors=True)
    shell(f"mkdir case\n{files}")
    by_hand = Path(tempfile.mkdtemp(dir=Path.cwd()))
    shutil.copytree("case", by_hand / "case", symlinks=True)
    shell(setup or "", by_hand)
    before = contents(Path("case"))
    # The first sample spoils all that it can reach, which the second must not notice.
    spoil = "find case -type f -exec truncate -s 0 '{}' +; rm -r case; touch spoiled"
    model = program(setup, f"mkdir {by_hand}.once && {{ {spoil}; }}; echo 1", files=["case"])
    sample(model)
    assert contents(sample(model)) == contents(by_hand)
    assert contents(Path("case")) == before


def test_links_reach_the_samples_own_files_and_nothing_outside_is_shared():
    shell("""
        mkdir case library; echo 1 > library/steel; echo old > deck; echo {load} > deck.template
        echo 2 > case/plain; ln -s "$PWD/case/plain" case/absolute; ln -s ../library case/outside
        ln -s ../deck case/deck; ln -s ../mesh case/mesh
    """)
    setup = 'echo 3 > mesh; ln -s "$PWD/case/plain" made; ln -s case/plain near'
    command = "echo 4 | tee case/absolute case/outside/steel"
    folder = sample(program(setup, command, files=["case"], template="deck.template"))
    names = ("case/deck", "case/mesh", "case/plain", "made", "near")
    assert [float((folder / name).read_text()) for name in names] == [2.5, 3, 4, 4, 4]
    assert Path("case/plain").read_text() + Path("library/steel").read_text() == "2\n1\n"


def test_a_link_whose_copy_would_have_no_end_is_refused():
    shell("mkdir case; ln -s .. case/up")
    with pytest.raises(InputError, match="would have no end"):
        program(None, files=["case"])


@pytest.mark.parametrize(
    ("setup", "expected"),
    [
        ("", {"0.orig/U": "u 2.5", "system/mesh": "n 0", "system/fixed": "kept"}),
        ("cp -r 0.orig 0", {"0/U": "u 2.5"}),
        ("sed -i s/u/v/ 0.orig/U", {"0.orig/U": "v 2.5"}),
        ("echo other > 0.orig/U", {"0.orig/U": "u 2.5"}),
        ("sed -i s/n/m/ system/mesh", {"system/mesh": "m 0"}),
        ("mv system/mesh used", {"system/mesh": None, "used": "n 0"}),
    ],
)
def test_templates_in_folders_follow_what_setup_did_to_them(setup, expected):
    shell("""
        mkdir 0.orig system; printf 'u {load}' > 0.orig/U
        printf 'n {level}' > system/mesh.template; printf kept > system/fixed
    """)
    templates = ["0.orig/U", "system/mesh.template"]
    folder = sample(program(setup, files=["0.orig", "system"], template=templates))
    paths = {name: folder / name for name in expected}
    assert {n: p.read_text() if p.exists() else None for n, p in paths.items()} == expected


def test_setup_may_build_a_program_in_a_copied_folder_and_dates_are_kept_for_make():
    shell("mkdir src; echo old > src/run; touch -t 200001010000 src/run")
    shell("printf '#!/bin/sh\\ntest src/run -nt src/code && echo 7' > src/code")
    shell("touch -t 201001010000 src/code")
    setup = ["sh", "-c", "test src/code -nt src/run && cp src/code src/run && chmod +x src/run"]
    model = {"setup": setup, "command": ["src/run", "{load}"], "files": ["src"], "inputs": LOAD}
    built = load_model(load_study({"model": model, "tolerance": {"rmse": 1}})).model
    assert built.evaluate(0, np.array([2.5]))["q"] == 7


def test_a_large_file_of_the_study_stays_a_copy_when_setup_changes_it():
    Path("mesh").write_bytes(bytes(2**21))
    model = program("echo 1 >> mesh", "echo 2 >> mesh; echo 1", files=["mesh"])
    assert [(sample(model) / "mesh").stat().st_size for _ in "12"] == [2**21 + 4] * 2


def test_a_sample_that_writes_through_a_link_of_setup_stops_the_run():
    Path("table").write_text("1")
    with pytest.raises(MlqmcError, match="A sample changed table"):
        sample(program(f"ln -s {Path.cwd()}/table alias", "echo 2 | tee -a alias"))
