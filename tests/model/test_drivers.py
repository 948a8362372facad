"""Dakota's analysis drivers, and how a program is told the level."""

from pathlib import Path

import numpy as np
import pytest

import mlqmc_cli
from mlqmc_cli.commands.setting_up.setup import load_model, setup_for
from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.study.loading import load_study

pytestmark = pytest.mark.usefixtures("scripts")
SCRIPTS = {
    "deck": """awk '$2 == "t" {print $1, "mass"}' "$1" > "$2" """,
    "hull": """awk '$2 == "t" {print 10 * $1, "mass"}' "$1" >> "$2" """,
    "by_variables": 'deck "$DAKOTA_PARAMETERS_FILE" "$DAKOTA_RESULTS_FILE"',
    "by_options": 'test $# = 2 && deck "${2#in=}" "${1#out=}"',
    "elsewhere": 'mkdir sub; cd sub; inner "../$1" "../$2"',
    "tools/inner": 'echo 7 > "$2"',
    "prepare": 'rm "$2"; test -f "$1"',
    "largest": 'sort -g results.out.* | tail -1 > "$2"',
    "fixed_names": "deck params.in results.out",
    "doubling": 'echo $((2 * $(cut -d. -f1 "$2") + 0)) > "$2"',
    "lenient": 'old=$(cut -d. -f1 "$2"); echo $((2 * old)) > "$2"',
    "by_name": "cat results.out > old; mv old results.out",
    "failing": 'echo FAIL > "$2"',
    "sometimes": """if grep -q '^ *2.* t$' "$1"; then hull "$@"; fi""",
    "count": """awk 'NR == 1 {print $1}' "$1" > "$2" # of variables, with or without level""",
    "looks_up": """grep -c level "$1" > /dev/null; count "$@" """,
    "delegates": '"$(dirname "$0")/looks_up" "$@"',
    "logs": """true 'basicConfig(level=0)' water_level; count "$@" """,
}
T = {"t": {"distribution": "uniform", "low": 1, "high": 4}}


@pytest.fixture
def scripts(folder):
    Path("tools").mkdir()
    for name, text in SCRIPTS.items():
        Path(name).write_text(f"#!/bin/sh\n{text}\n")
        Path(name).chmod(0o755)


def study(command, tables=None, **keys):
    model = {"command": command, "interface": "dakota", "inputs": T, "outputs": {"mass": {}}}
    return load_study({"model": model | keys, "tolerance": {"rmse": 1}, **(tables or {})})


def program(command, **keys):
    return load_model(study(command, **keys), Path("work").absolute()).model


def mass(model, t=2.0):
    return model.evaluate(0, np.array([t]))["mass"]


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["./by_variables"], 2),
        (["by_options", "out={RESULTS}", "in={PARAMETERS}"], 2),
        (["deck", "$DAKOTA_PARAMETERS_FILE", "${DAKOTA_RESULTS_FILE}"], 2),
        (["./elsewhere"], 7),
        (["inner"], 7),
        ([["cp", "params.in", "copy"], ["test", "-f", "copy"], ["sh", "deck"]], 2),
        ([["./deck"], ["cp", "results.out", "copy"]], 2),
        ([["./hull"], ["./deck"], ["inner"]], 29),
        ([["./hull"], ["./by_variables"], ["deck", "{PARAMETERS}", "{RESULTS}"]], 24),
        ([["./prepare"], ["./hull"], ["./prepare"], ["./deck"]], 22),
        ([["./prepare"], ["./fixed_names"]], 2),
        ([["./hull"], ["./deck"], ["./largest", "{PARAMETERS}", "results.out"]], 20),
        ([[name, "params.in", "results.out"] for name in ("./deck", "./doubling")], 4),
    ],
)
def test_drivers_find_their_files_and_their_results_are_added(command, expected):
    Path("results.out.1").write_text("100")  # left by Dakota
    assert mass(program(command, files=["tools/inner", "results.out.1"])) == expected


def test_drivers_that_each_give_some_responses_follow_one_another():
    model = program([["tools/inner"], ["./deck"]], outputs={"tip": {}, "mass": {}})
    assert model.evaluate(0, np.array([2.0])) == {"tip": 7, "mass": 2}


@pytest.mark.parametrize(
    ("steps", "says"),
    [
        (["deck", "failing"], "results.out.2: The driver reported a failure"),
        (["deck", "doubling"], "write the names of the files in each step"),
        (["deck", "lenient"], "write the names of the files in each step"),
        (["deck", "by_name"], "write the names of the files in each step"),
        (["fixed_names", "hull"], "wrote both results.out and results.out.2"),
    ],
)
def test_a_doubtful_sum_is_refused(steps, says):
    with pytest.raises((SampleError, ModelUnavailable), match=says):
        mass(program([[step] for step in steps]))


@pytest.mark.parametrize(
    ("first", "second", "error"), [(2.0, 3.0, SampleError), (3.0, 2.0, ModelUnavailable)]
)
def test_a_term_that_only_some_samples_have_is_noticed(first, second, error):
    model = program([["./deck"], ["./sometimes"]])
    mass(model, first)
    with pytest.raises(error, match=r"results\.out\.2"):
        mass(model, second)


@pytest.mark.parametrize(
    ("driver", "keys", "variables", "last"),
    [
        ("count", {}, 1, 0),
        ("count", {"max_level": 0}, 1, 0),
        ("count", {"per_level": {"h": [4, 2, 1]}}, 2, 2),
        ("count", {"max_level": 3}, 2, 3),
        ("count", {"tables": {"levels": {"finest": 2}}}, 2, 2),
        ("count", {"level_variable": True}, 2, 16),
        ("looks_up", {}, 2, 16),
        ("looks_up", {"max_level": 0}, 2, 0),
        ("looks_up", {"level_variable": False}, 1, 0),
        ("delegates", {}, 2, 16),
        ("logs", {"parameters": {"water_level": 1}}, 2, 0),
    ],
)
def test_level_is_a_variable_only_where_it_is_wanted(driver, keys, variables, last):
    simulation = load_model(loaded := study([driver], **keys))
    assert mass(simulation.model) == variables
    assert setup_for(loaded, simulation).setting.last == last


@pytest.mark.parametrize(
    ("arguments", "keys", "last"),
    [
        (["{t}", "{cores}"], {}, 0),
        (["{t}", "{level}"], {}, 16),
        (["{t}"], {"env": {"MESH": "{level}"}}, 16),
        (["{t}"], {"max_level": 2}, 2),
    ],
)
def test_a_program_that_is_never_told_the_level_has_one_unless_more_are_asked_for(
    arguments, keys, last
):
    loaded = study(["echo", *arguments], interface=None, **keys)
    setup = setup_for(loaded, load_model(loaded))
    assert setup.setting.last == last
    assert any("has {level}" in note for note in setup.notes) == (last < 16)


def test_a_driver_that_reads_the_level_by_its_position_is_told_how_to_get_it():
    Path("deck").write_text("""#!/bin/sh\nawk 'NR == 2 {t = $1} NR == 4 {print t + $1}' $1 > $2""")
    model = {"command": ["./deck"], "interface": "dakota", "inputs": T, "outputs": {"mass": {}}}
    tables = {"model": model | {"per_level": {"h": [4, 2, 1]}}, "tolerance": {"rmse": 1}}
    assert "model.level_variable = true" in " ".join(mlqmc_cli.run(tables).warnings)
    assert mass(program(["./deck"], per_level={"h": [4, 2, 1]}, level_variable=True)) == 2
