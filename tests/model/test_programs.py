"""External programs as models."""

import re
import signal
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from fixtures.runs import assert_nothing_left_running, fixed, started, summary_of, wait_until
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import lognorm
from support import mlqmc, mlqmc_json, write_study

from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.errors import SampleError
from mlqmc_cli.model.program.placeholders import fill, fill_arguments
from mlqmc_cli.model.program.printout import Printout

pytestmark = pytest.mark.usefixtures("folder")
WORK = Path("runs/study.h5.work")


def program(script, arguments=(), points=(3, 2), tables=None, **model):
    Path("my solver").write_text(f"#!/bin/sh\n{script}\n")
    Path("my solver").chmod(0o755)
    return write_study(
        seed=1,
        model={"command": ["./my solver", *arguments], "dimension": 2, **model},
        sampler={"kind": "iid"},
        output={"inputs": True},
        **fixed(*points),
        **(tables or {}),
    )


@pytest.mark.parametrize(
    ("script", "model"),
    [
        ("cat", {}),
        ('echo "$2" "$3"', {"arguments": ["{level}", "{x}"]}),
        ("echo noise; cp in/x.txt y.txt", {"input_file": "in/x.txt", "output_file": "y.txt"}),
        ("grep -v level deck.dat", {"template": "deck.dat.template"}),
        ("echo v: 0 0; echo v: $(cat)", {"output_pattern": "v:(.*)"}),
    ],
)
def test_inputs_go_in_and_outputs_come_back_exactly(script, model):
    Path("deck.dat.template").write_text('{"level": {level}}\n{x[0]}, {x[1]:.17g}\n')
    summary_of(program(script, **model))
    with h5py.File("runs/study.h5") as file:
        for side in ("fine", "coarse"):
            np.testing.assert_array_equal(file[f"levels/1/q/{side}"], file["inputs/1"])
    assert not WORK.exists()


def test_each_evaluation_has_a_clean_folder_with_its_files_and_text_stays_text():
    Path("mesh").mkdir()
    Path("mesh/size").write_text("7")
    script = 'test ! -e used && touch used && echo "size = $(cat mesh/size)" && echo "n = ${#1}"'
    text = "a b; touch $HOME/x `id` *"
    study = program(script, ["{label}"], files=["mesh"], parameters={"label": text})
    outputs = summary_of(study)["outputs"]
    assert (outputs["size"]["estimate"], outputs["n"]["estimate"]) == (7, len(text))
    Path("mesh/size").write_text("8")
    with pytest.raises(InputError, match="source changed: mesh/size"):
        summary_of(study)


@pytest.mark.parametrize(
    ("script", "says"),
    [
        ("echo diverged >&2; exit 4", r"(?s)diverged.*exited with code 4"),
        ("kill -SEGV $$", "Segmentation fault"),
        ("echo '*****'", "Fortran prints stars"),
        ("echo Solving; echo 1", "output_pattern"),
        ("echo NaN", "NaN or infinity"),
        ("true", "holds no number"),
    ],
)
def test_a_failure_is_explained_and_its_folder_kept(script, says):
    with pytest.raises(MlqmcError, match=says) as raised:
        summary_of(program(script))
    (kept,) = WORK.iterdir()
    assert str(kept) in str(raised.value) and len((kept / "stdin.txt").read_text().split()) == 2


HANGS = "sleep 600 & setsid sleep 600 & touch ../../../hanging; wait"


def test_a_timeout_ends_all_that_the_program_started():
    with pytest.raises(MlqmcError, match="longer than the timeout of 1 s"):
        summary_of(program(HANGS, tables={"failures": {"timeout": 1}}))
    assert [folder.name[:7] for folder in WORK.iterdir()] == ["failed-"]
    assert_nothing_left_running()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_program_outlives_its_run(number):
    with started("run", program(HANGS), "-j", "1") as process:
        wait_until(Path("hanging").exists)
        process.send_signal(number)
        assert process.wait(100) in (75, -signal.SIGKILL)
        assert_nothing_left_running()


@pytest.mark.slow
def test_under_mpiexec_the_program_may_call_mpiexec_on_the_cores_held_for_it():
    code = "from mpi4py.MPI import COMM_WORLD as world; world.rank or print(world.size)"
    script = f"env | grep -q PMI_ && exit 9; mpiexec -n $1 {sys.executable} -c '{code}'"
    study = program(script, ["{cores}"], [2], {"resources": {"cores_per_sample": 2}})
    assert mlqmc_json("run", study, ranks=2)["outputs"]["q"]["estimate"] == 2


@pytest.mark.parametrize(
    ("model", "says"),
    [
        ({"command": "./solver --fast"}, "expected a list"),
        ({"command": ["no-such-solver"]}, "no program 'no-such-solver'"),
        ({"command": ["study.toml"]}, "chmod"),
        ({"command": ["cat", "{levle}"]}, "Did you mean {level}"),
        ({"command": ["cat", "{x0}"]}, r"Write {x\[0\]}"),
        ({"command": ["cat"], "parameters": {"mach": 2}}, "mach: is not used"),
        ({"command": ["cat"], "template": "nothing.txt"}, "no file"),
        ({"command": ["cat"], "output_file": "../out"}, "not inside"),
        ({"command": ["cat"], "output_pattern": "("}, "not a regular expression"),
        ({"command": ["cat"], "entry": "darcy"}, "does not go with entry"),
        ({"entry": "darcy", "template": "deck"}, "applies to a model with command"),
    ],
)
def test_a_wrong_table_is_refused_before_anything_runs(model, says):
    with pytest.raises(InputError, match=says):
        summary_of(write_study(model={"dimension": 1, **model}, **fixed(2)))
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.0D-3", {"q": 1e-3}),
        (" -.5d+2,  2.q0\r\n1.5-100 # note", {"q": [-50, 2, 1.5e-100]}),
        ("drag = 1\nprofile: 1 2\n 3", {"drag": 1, "profile": [1, 2, 3]}),
    ],
)
def test_numbers_are_read_as_solvers_print_them(text, expected):
    assert {name: each.tolist() for name, each in Printout().read(text).items()} == expected


def test_a_pattern_takes_the_last_of_each_group():
    pattern = re.compile(r"Cd (?P<drag>\S+)|Cl (?P<lift>\S+)")
    assert Printout(pattern).read("Cl 1 Cd 2 Cd 3") == {"drag": 3, "lift": 1}
    with pytest.raises(SampleError, match="finds no lift"):
        Printout(pattern).read("Cd 2")


@given(st.lists(st.floats(allow_nan=False), min_size=2, max_size=4))
def test_any_number_survives_the_round_trip(x):
    assert Printout().read(fill("{x}", {"x": x}))["q"].tolist() == x
    assert list(map(float, fill_arguments(["{x}"], {"x": x}))) == x


def test_other_braces_are_left_alone():
    text = '${level} {"a": {b}} {} {mesh size}'
    assert fill(text + " {level}", {"level": 3}) == text + " 3"


@pytest.mark.slow
def test_the_bundled_example_meets_its_closed_form():
    mlqmc("init", "external")
    assert len(list(Path().iterdir())) == 3
    fading = quad(lambda rate: np.exp(-10 * rate) * lognorm.pdf(rate, 0.2, scale=0.1), 0, 1)[0]
    summary = mlqmc_json("run", "external.toml", "--set", "tolerance.absolute=1.5")
    assert summary["outputs"]["temperature"]["estimate"] == pytest.approx(20 + 70 * fading, abs=1.5)
