import json

import numpy as np
import pytest
from typer.testing import CliRunner

from mlqmc_cli.cli.points import app
from mlqmc_cli.errors import InputError
from mlqmc_cli.points import PointSpec, open_stream


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, *paths):
    result = CliRunner().invoke(app, [*command.split(), *paths], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def merit(options, *paths):
    return json.loads(run(f"inspect --json {options}", *paths))["merit"]


def test_written_points_are_a_studys_own_to_the_last_digit():
    expected = open_stream(PointSpec("sobol", 7, 3), 2, 300).normal(0, 300)
    for name in ("x.npy", "x.csv"):
        run(f"write sobol -d 300 -n 100 --seed 7 --level 2 --replications 3 --normal -o {name}")
    assert np.array_equal(np.load("x.npy"), expected)
    assert np.array_equal(np.loadtxt("x.csv", delimiter=","), expected)


def test_a_constructed_rule_its_dnet_and_the_rule_on_demand_are_the_same():
    options = "--interlacing 3 --weights spod --scale 0.4 --decay 3"
    run(f"construct ipl -d 5 -n 2^7 {options} -o rule.txt")
    run("convert rule.txt --to dnet -o net.txt")
    written = {
        run(f"write {source} -d 5 -n 128 --no-randomize")
        for source in ("rule.txt", "net.txt", f"ipl {options}")
    }
    assert len(written) == 1
    assert not json.loads(run("inspect net.txt --json"))["extensible"]


@pytest.mark.parametrize("conversion", ["sobol", "sobol --to dnet", "lattice"])
def test_built_in_rules_survive_a_file(conversion):
    run(f"convert {conversion} -d 40 -o rule.txt")
    options = "-d 40 -n 512 --no-randomize"
    assert run(f"write rule.txt {options}") == run(f"write {conversion.split()[0]} {options}")


def test_a_lattice_is_best_for_the_weights_it_was_built_for():
    weights = "--values 0.01,0.01,0.01,1,1,1"
    run(f"construct lattice -d 6 -n 256 --one-size {weights} -o rule.txt")
    assert merit(f"rule.txt {weights}") < merit(f"lattice -n 256 {weights}")


@pytest.mark.parametrize("source", ["lattice", "sobol"])
def test_the_merit_in_one_dimension_is_that_of_the_rectangle_rule(source):
    assert merit(f"{source} -n 32 --values 1") == pytest.approx(1 / (6 * 32**2))


@pytest.mark.parametrize(
    ("name", "stated"),
    [("lattice", 3.43232e7), ("plattice", 0.000818148), ("plattice-as-dnet", 0.000818148)],
)
def test_merits_are_latnet_builders(public_file, name, stated):
    path = public_file(f"latnetbuilder.{name}.txt")
    assert merit("--p2 0.1", path) == pytest.approx(stated, rel=2e-6)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("construct lattice -d 3 -n 100", "power of two"),
        ("construct lattice -d 3 -n 64 --values 1,0.5", "2 weights are listed for 3"),
        ("construct lattice -d 3 -n 64 --values 1,x", "give numbers"),
        ("construct ipl -d 3 -n 64 --weights pod", "product or spod"),
        ("convert lattice --to dnet", "no dnet form"),
        ("convert lattice -d 10001", "10,000 coordinates"),
        ("inspect halton", "not one stored rule"),
        ("inspect lattice -n 2^21", "at most 1,048,576"),
        ("write ipl -d 2 -n 100 -o x.csv", "power of two"),
        ("write lattice -d 2 -n 2^21 -o x.csv", "has 1,048,576"),
        ("write sobol -d 2 -n 4 -o x.xlsx", ".csv or .npy"),
    ],
)
def test_a_bad_request_is_explained_and_writes_nothing(tmp_path, command, message):
    with pytest.raises(InputError, match=message):
        run(command)
    assert not list(tmp_path.glob("x.*"))
