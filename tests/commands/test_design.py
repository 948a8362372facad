"""Design studies of a rod, against closed forms."""

import csv
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from fixtures import rod
from fixtures.pages import Page
from fixtures.runs import (
    assert_nothing_left_running,
    assert_same_result,
    evaluations,
    started,
    summary_of,
    wait_until,
)
from scipy import optimize, stats
from support import mlqmc, mlqmc_json, write_study

import mlqmc_cli
from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.exchanging import ask_tell
from mlqmc_cli.study.loading import load_study
from validation.design import measure

pytestmark = pytest.mark.usefixtures("folder")
slow = pytest.mark.slow
LOOSE = {"relative": {"mass": 0.02, "failure": 0.2}}


def run(study):
    return mlqmc_cli.run(study, progress=False).summary()


def chosen(summary, name="area"):
    assert summary["status"] == "converged", summary["reason"]
    assert summary["design"]["feasible"] and summary["design"]["confirmed"]
    return summary["design"]["variables"][name]


def assert_near(figure, truth):
    assert abs(figure["estimate"] - truth) <= 4 * figure["error"] + 1e-6 * abs(truth)


def test_the_choice_is_safe_and_near_the_optimum_and_a_new_limit_reuses_every_run():
    result = mlqmc_cli.run(write_study(**rod.study(tolerance=LOOSE)), progress=False)
    first = result.summary()
    area, least = chosen(first), rod.least_area(0.01)
    assert least <= area <= 1.03 * least
    assert 2 * (area - least) <= first["design"]["gap"]
    assert_near(first["outputs"]["failure"], rod.failure(area))
    for limit, mass in first["design"]["constraints"][0]["looser"]:
        assert mass == pytest.approx(2 * rod.least_area(limit) + 1, rel=0.01)

    # The area is not random, so reports hold it at the choice.
    found = result.stats(quantiles=[0.9])["outputs"]
    assert found["stress"]["std"] == pytest.approx(10 / area, rel=0.02)
    assert found["mass"]["std"] < 0.01
    indices = result.sensitivity()["outputs"]
    assert indices["stress"]["total"] == {"load": pytest.approx(1, abs=0.02)}
    assert indices["mass"]["total"] is None

    predicted = result.predict({"load": [90.0], "area": [2.6]})
    assert predicted["stress"] == pytest.approx([90 / 2.6], rel=0.01)

    looser = {"constraints": {"failure": {"at_most": 0.05}}}
    second = summary_of(write_study(**rod.study(design=looser, tolerance=LOOSE)))
    assert rod.least_area(0.05) <= chosen(second) <= 1.03 * rod.least_area(0.05)
    assert 0 < sum(second["evaluations"]) - sum(first["evaluations"]) <= 12


@slow
def test_another_objective_and_a_wider_range_reuse_the_runs():
    stiff = {"constraints": {"stress": {"at_most": 40}}}
    first = summary_of(write_study(**rod.study(design=stiff, derived={})))
    light = {"minimize": "stress", "constraints": {"mass": {"at_most": 9}}}
    second = summary_of(write_study(**rod.study(design=light, derived={})))
    assert 4 / 1.03 <= chosen(second) <= 4
    assert sum(second["evaluations"]) - sum(first["evaluations"]) < sum(first["evaluations"])

    wider = rod.study(design=stiff | {"variables": {"area": {"low": 0.5, "high": 9}}}, derived={})
    third = summary_of(write_study("wider.toml", reuse=["runs/study.h5"], **wider))
    assert 2.5 <= chosen(third) <= 2.5 * 1.03
    assert third["reused_runs"] == sum(second["evaluations"])
    assert sum(third["evaluations"]) < sum(first["evaluations"])


@slow
def test_a_mesh_that_flatters_the_design_does_not_make_it_feasible():
    study = rod.study(design={"constraints": {"stress": {"at_most": 40}}}, derived={})
    summary = run(rod.on_meshes(study))
    assert 2.5 <= chosen(summary) <= 2.5 * 1.03
    assert summary["evaluations"][0] > sum(summary["evaluations"]) / 2


@slow
@pytest.mark.parametrize(
    ("derived", "times_area"),
    [
        ({"statistic": "std"}, 10),
        ({"statistic": "quantile", "probability": 0.99}, stats.norm.ppf(0.99, 100, 10)),
        ({"statistic": "cvar", "probability": 0.9}, 100 + 100 * stats.norm.pdf(1.281552)),
    ],
)
def test_any_statistic_can_be_constrained(derived, times_area):
    design = {"constraints": {"d": {"at_most": times_area / 3}}}
    summary = run(rod.study(design=design, derived={"d": derived | {"of": "stress"}}))
    assert 3 <= chosen(summary) <= 3 * 1.03


@slow
def test_a_probability_can_be_the_objective():
    design = {"minimize": "failure", "constraints": {"mass": {"at_most": 6}}}
    summary = run(rod.study(design=design, tolerance={"relative": {"failure": 0.2}}))
    assert chosen(summary) <= 2.5 and rod.failure(chosen(summary)) <= 1.25 * rod.failure(2.5)


@slow
def test_a_maximum_under_a_lower_limit():
    design = {"maximize": "stress", "minimize": None, "constraints": {"mass": {"at_least": 7}}}
    assert 3 <= chosen(run(rod.study(design=design, derived={}))) <= 3 * 1.03


@slow
def test_the_search_is_global():
    design = {"minimize": "price", "constraints": None}
    summary = run(rod.study("two_valleys", design, derived={}))
    assert rod.two_valleys(100, chosen(summary))["price"] <= 1.6 * 1.02


@slow
def test_text_and_ranges_mix():
    variables = rod.AREA | {"alloy": {"values": ["steel", "aluminium", "titanium"]}}
    design = {"variables": variables, "constraints": {"utilisation": {"at_most": 1}}}
    summary = run(rod.study("alloyed", design, derived={}))
    assert chosen(summary, "alloy") == "titanium" and 2.5 <= chosen(summary) <= 2.5 * 1.03
    assert summary["outputs"]["mass"]["estimate"] - 4.5 * 2.5 <= summary["design"]["gap"]


def test_an_infeasible_problem_names_the_nearest_design_and_what_blocks_it():
    design = {"constraints": {"stress": {"at_most": 10}, "mass": {"at_most": 30}}}
    summary = run(rod.study(design=design, derived={}))
    assert summary["status"] != "converged" and not summary["design"]["feasible"]
    assert "No design is feasible. The nearest is area = 8, where stress is 12" in summary["reason"]
    assert "mass" not in summary["reason"]


@slow
def test_designs_at_which_the_solver_fails_are_avoided_and_reported():
    summary = run(rod.study("buckling", tolerance=LOOSE))
    assert 3 <= chosen(summary) <= 3 * 1.05
    assert all(each["area"] < 3 for each in summary["design"]["avoided"])
    assert any("The solver failed at" in each for each in summary["warnings"])


@slow
def test_a_solver_that_fails_for_the_inputs_that_matter_confirms_no_unsafe_design():
    """A failed run may be a failed rod."""
    summary = run(rod.study("diverging", tolerance=LOOSE))
    assert summary["status"] != "converged" and "inputs that decide a tail" in summary["reason"]
    assert sum(summary["evaluations"]) < 100


@slow
def test_a_design_that_only_the_emulator_can_solve_is_not_feasible():
    design = {"variables": {"area": {"values": [2.8, 3, 4, 5]}}}
    design["constraints"] = {"mass": {"at_most": 6.8}}
    summary = run(rod.study("buckling", design, derived={}))
    assert summary["status"] != "converged" and not summary["design"]["feasible"]


def test_a_model_that_always_fails_is_told_so():
    with pytest.raises(MlqmcError, match=r"Every run failed[\s\S]*KeyError"):
        run(rod.study("alloyed", {"variables": rod.AREA | {"alloy": {"values": ["tin"]}}}))


def test_an_optimisation_says_why_the_emulator_cannot_serve():
    design = {"constraints": {"cracked": {"at_most": 0.1}}}
    summary = run(rod.study("cracking", design, derived={}))
    assert summary["status"] != "converged" and not summary["design"]["feasible"]
    assert "cracked takes only a few separate values" in summary["reason"]


@slow
def test_a_small_budget_is_not_called_converged():
    summary = run(rod.study(tolerance=LOOSE, budget={"runs": 6}))
    assert summary["status"] != "converged" and sum(summary["evaluations"]) <= 6
    assert not summary["design"]["confirmed"]


def test_a_sweep_gives_each_design_and_the_differences():
    areas, design = [2.4, 2.2, 2.6], {"constraints": {"failure": {"at_most": 0.01}}}
    summary = run(rod.sweep(areas, design=design, tolerance={"relative": 0.1}))
    candidates = summary["design"]["candidates"]
    assert summary["status"] == "converged" and sum(summary["evaluations"]) < 60
    assert [each["feasible"] for each in candidates] == [False, False, True]
    for area, each in zip(areas, candidates, strict=True):
        assert each["variables"] == {"area": area}
        assert_near(each["outputs"]["failure"], rod.failure(area))
        assert_near(each["differences"]["stress"], 100 / area - 100 / areas[0])


def test_a_sweep_of_a_flag_is_sampled_at_shared_points():
    areas = [2.0, 2.02]
    study = rod.sweep(areas, "cracking", derived={}, tolerance={"rmse": {"cracked": 0.02}})
    result = mlqmc_cli.run(study | {"sampler": {"kind": "iid"}}, progress=False)
    first, second = result.summary()["design"]["candidates"]
    assert result.status == "converged"
    assert_near(first["outputs"]["cracked"], 0.5)
    assert_near(second["differences"]["cracked"], rod.failure(2.02) - 0.5)
    assert second["differences"]["cracked"]["error"] < second["outputs"]["cracked"]["error"] / 2
    assert result.stats()["outputs"]["cracked"]["std"] == pytest.approx(0.5, abs=0.02)
    with pytest.raises(InputError, match="no emulator over its designs"):
        result.predict({"load": [90.0], "area": [2.02]})


def test_failures_at_one_design_of_a_sampled_sweep_do_not_flatter_another():
    design, method = {"constraints": {"stress": {"at_most": 99}}}, {"estimator": "sampling"}
    summary = run(rod.sweep([2.4, 4.0], "diverging", design=design, derived={}, method=method))
    assert summary["status"] != "converged" and "at area = 2.4" in summary["reason"]
    assert [each["feasible"] for each in summary["design"]["candidates"]] == [None, None]


@slow
@pytest.mark.parametrize("area", [rod.AREA["area"], {"values": [5, 2, 3, 4, 6]}])
def test_a_model_without_random_inputs(area):
    design = {"variables": {"area": area}, "constraints": {"stress": {"at_most": 40}}}
    study = rod.study(design=design, derived={})
    study["model"] = {"entry": study["model"]["entry"], "parameters": {"load": 100.0}}
    assert 2.5 <= chosen(run(study)) <= (3 if "values" in area else 2.5 * 1.03)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"maximize": "stress"}, "does not go with minimize"),
        ({"variables": None}, "design.variables"),
        ({"variables": {"area": {"low": 2, "high": 1}}}, "low must be below high"),
        ({"variables": {"area": {"values": [1, "a"]}}}, "a list of numbers, or a list of text"),
        ({"variables": rod.AREA | {"load": {"values": [1]}}}, "is also an input"),
        ({"constraints": {"failure": {}}}, "needs at_most or at_least"),
        ({"constraints": {"failure": {"at_most": 5}}}, "is a probability"),
        ({"constraints": {"stres": {"at_most": 5}}}, "stress"),
        ({"minimize": None, "variables": {"area": {"values": [*range(1, 99)]}}}, "up to 64"),
    ],
)
def test_a_wrong_table_is_refused_with_its_cause(design, words):
    with pytest.raises(InputError, match=words):
        run(rod.study(design=design))


@slow
@pytest.mark.parametrize("is_sweep", [False, True])
def test_the_page_and_the_plots(is_sweep):
    variables = rod.AREA | {"alloy": {"values": ["steel", "titanium"]}}
    design = {"variables": variables, "constraints": {"utilisation": {"at_most": 1}}}
    study = rod.study("alloyed", design, derived={})
    if is_sweep:
        del study["design"]["minimize"]
    assert "titanium" in mlqmc("run", write_study(**study)).stdout
    mlqmc("report", "html", "-o", "page.html")
    titles = ["Along each variable", "The feasible region", "What a looser limit would gain"]
    source = Path("page.html").read_text(encoding="utf-8")
    for title in ["The sweep"] if is_sweep else titles:
        assert source.index(title) < source.index("<h2>Inputs")
    assert "alloydesign variablesteel, titanium" in Page(source).text


# HOLD makes the call with that number wait.
SOLVER = """
echo "$1 $2" >> "$HOME_FOLDER/log"
[ "$(wc -l < "$HOME_FOLDER/log")" -ge "${HOLD:-9999}" ] && sleep 60
awk -v load="$1" -v area="$2" 'BEGIN { printf "%.17g\\n", load / area + area * 4 }'
"""


@slow
def test_kills_ranks_and_ask_and_tell_all_give_one_choice(folder, monkeypatch):
    Path("solve.sh").write_text(SOLVER)
    monkeypatch.setenv("HOME_FOLDER", str(folder))
    model = {"inputs": rod.LOAD, "cost": [1]}
    offline = rod.study(design={"minimize": "q", "constraints": None}, derived={})
    offline |= {"model": model, "tolerance": {"relative": 0.002}}
    study = offline | {
        "model": model | {"command": ["sh", "{folder}/solve.sh", "{load}", "{area}"]}
    }
    alone = study | {"resources": {"workers": 1}}
    reference = summary_of(write_study("reference.toml", **alone))
    assert 100 / chosen(reference) + 4 * chosen(reference) <= 40 * 1.002

    Path("log").unlink()
    for held in (4, sum(reference["evaluations"])):  # in the first batch, and in the last
        monkeypatch.setenv("HOLD", str(held))
        with started("run", write_study(**alone)) as process:
            wait_until(lambda held=held: len(evaluations()) >= held)
            process.send_signal(signal.SIGKILL)
            process.wait()
            assert_nothing_left_running()
    monkeypatch.delenv("HOLD")
    resumed = mlqmc_json("run", write_study(**study), ranks=2)

    loaded, todo = load_study(write_study("offline.toml", **offline)), Path("todo.csv")
    while ask_tell.ask(loaded, Context(), todo, 10**6).needed:
        rows = list(csv.DictReader(todo.read_text().splitlines()))
        rows = [(row["id"], float(row["load"]), float(row["area"])) for row in rows]
        lines = [f"{key},{load / area + area * 4}" for key, load, area in rows]
        Path("done.csv").write_text("\n".join(["id,q", *lines]))
        ask_tell.tell(loaded, Context(), [Path("done.csv")], None)
    for summary in (resumed, mlqmc_cli.load("runs/offline.h5").summary()):
        assert_same_result(summary, reference)
        assert chosen(summary) == chosen(reference)


@slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
def test_the_calculix_example_meets_timoshenkos_beam_theory():
    def times_modulus(across, along):
        """The tip's deflection for a unit force."""
        return 1000 * (4e6 / (across * along**3) + 2 / (5 / 6 * across * along))

    def sway(width, height):
        return 2e3 * times_modulus(height, width) * (1 + 0.05**2) / 210e3

    def failure(width, height):
        spread = np.sqrt(np.log1p(0.05**2))
        modulus = stats.lognorm(spread, scale=210e3 * np.exp(-(spread**2) / 2))
        most = 3 * modulus.ppf((np.arange(9999) + 0.5) / 9999) / times_modulus(width, height)
        return stats.norm.sf(most, 10e3, 1e3).mean()

    def at_both_limits(design):
        return [np.log(sway(*design) / 1.5), np.log(failure(*design) / 1e-3)]

    mlqmc("init", "design")
    summary = mlqmc_json("run", "design.toml", "--set", "seed=1")
    design = chosen(summary, "width"), chosen(summary, "height")
    assert sway(*design) <= 1.5 and failure(*design) <= 1e-3
    assert np.prod(design) <= 1.01 * np.prod(optimize.fsolve(at_both_limits, design))


@pytest.mark.slow
def test_misses_at_far_designs_do_not_stall_the_error_at_the_chosen_one():
    outcome = measure("exact", "three constraints", seed=3)
    assert outcome.is_right and sum(outcome.runs) <= 100
