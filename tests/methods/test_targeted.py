"""Rare events, far tails and Sobol' indices, against closed forms."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import mlqmc, mlqmc_json, steps, write_model, write_study

import mlqmc_cli
from mlqmc_cli.core.designs import Design, Proposal
from mlqmc_cli.core.groups import Group
from mlqmc_cli.points import PointSpec
from mlqmc_cli.points.designed import stream_of
from mlqmc_cli.points.value_order import rare_values_outermost, reordered
from mlqmc_cli.report.page import html_page
from mlqmc_cli.report.sensitivity import sensitivity
from mlqmc_cli.statistics.failure_regions import log_ratio
from mlqmc_cli.store.reading import RunReader
from validation import rare_events
from validation import sensitivity as indices
from validation.rows import Row, measure

pytestmark = pytest.mark.usefixtures("folder")

MIXTURE = Proposal(((2.0, -1.0, 0.5), (0.0, 0.0, 0.0)), (0.7, 0.3), (0.8, 2.0), (1.0, 2.0), 3)
BEAM = """
def margin(level, load, strength):
    return strength - load * (1 + 0.2 * 4.0**-level)
"""
BEAM_INPUTS = {
    "load": {"distribution": "gumbel", "mean": 100, "std": 10, "unit": "kN"},
    "strength": {"distribution": "uniform", "low": 170, "high": 200, "unit": "kN"},
}
_GUMBEL = stats.gumbel_r(100 - np.euler_gamma * (_SCALE := 10 * 6**0.5 / np.pi), _SCALE)
BEAM_FAILS = _GUMBEL.sf(np.linspace(170, 200, 4001)[1::2]).mean()
BELOW = {"p": {"statistic": "below", "threshold": 0}}


def beam(**tables):
    write_model(BEAM)
    model = {"entry": "model.py:margin", "inputs": BEAM_INPUTS, "cost": [4.0**k for k in range(9)]}
    return {"model": model, "derived": BELOW, "tolerance": {"relative": 0.2}, "seed": 2, **tables}


@pytest.mark.parametrize("spreads", [(), (0.9, 1.3, 1.0)])
def test_a_proposals_density_is_that_of_its_points(spreads):
    proposal = replace(MIXTURE, spreads=spreads)
    group = Group.of(0).designed(Design(1, proposal=proposal))
    z = stream_of(PointSpec("sobol", 1), group, 3).normal(0, 2**15)
    direction = np.array(MIXTURE.centres[0]) / np.linalg.norm(MIXTURE.centres[0])
    covariance = (np.eye(3) - 0.36 * np.outer(direction, direction)) * np.outer(*[spreads or 1] * 2)
    density = 0.7 * stats.multivariate_normal(MIXTURE.centres[0], covariance).pdf(z)
    density += 0.3 * stats.multivariate_normal(np.zeros(3), 4).pdf(z)
    np.testing.assert_allclose(
        log_ratio(proposal, z), np.log(density) - stats.norm.logpdf(z).sum(axis=1)
    )
    weights = np.exp(-log_ratio(proposal, z))
    np.testing.assert_allclose((weights * z.T) @ z / len(z), np.eye(3), atol=0.02)


def test_chosen_samples_are_the_same_points_on_every_level():
    spec, design = PointSpec("iid", 1), Design(1, proposal=MIXTURE)
    base = stream_of(spec, Group.of(0).designed(design), 3).normal(0, 100)
    chosen = Design(1, proposal=MIXTURE, numbers=(3, 40, 99))
    middle, fine = (
        stream_of(spec, Group.of(k).designed(chosen), 3 * k).normal(0, 3) for k in (2, 3)
    )
    np.testing.assert_array_equal(fine[:, :3], base[[3, 40, 99]])
    np.testing.assert_array_equal(fine[:, :6], middle)


@pytest.mark.parametrize("name", [*rare_events.MOST_RUNS, "HiddenMode", "TwoSides", "Bowl"])
def test_a_rare_probability_is_met_in_few_runs(name):
    found = measure(rare_events.probability_row(name), range(5))
    assert found.rmse * found.row.rmse < 0.13 * found.row.exact
    assert np.median(found.of_each("cost")) <= min(rare_events.MOST_RUNS.get(name, 5000), 5000)


def test_all_four_branches_are_found():
    (step,) = steps(rare_events.study_of("FourBranches"), [1])
    points = np.array(
        [p["normal"] for p in step.assessment.details()["rare_events"]["p"]["points"]]
    )
    for expected in np.array([[3, 3], [-3, -3], [3.5, -3.5], [-3.5, 3.5]]) / 2**0.5:
        assert np.linalg.norm(points - expected, axis=1).min() < 0.4


def test_a_misplaced_threshold_is_mended_with_few_fine_runs():
    (step,) = steps(rare_events.study_of("Misplaced"), [1])
    runs = list(step.assessment.details()["rare_events"]["p"]["levels"].values())
    assert step.assessment.estimate[-1] == pytest.approx(stats.norm.sf(3.7), rel=0.25)
    assert runs[-1] <= runs[0] / 10


@pytest.mark.parametrize("name", ["quantile 0.0001", "cvar 0.9999"])
def test_far_tails_meet_closed_forms(name):
    statistic, probability, exact = rare_events.TAILS[name]
    given = {"model": {"entry": rare_events.Lognormal}, "tolerance": {"relative": 0.04}}
    (step,) = steps(
        given | {"derived": {"t": {"statistic": statistic, "probability": probability}}}, [0]
    )
    assert step.decision.status == "converged" and step.statistics.spent < 1e5
    assert step.assessment.estimate[-1] == pytest.approx(exact, rel=0.04)


def test_an_impossible_event_falls_back_and_says_so():
    model = {"entry": lambda x: 1 + np.sin(9 * x).prod(axis=1), "dimension": 2, "max_level": 0}
    given = {"model": model, "derived": {"p": {"statistic": "below", "threshold": -1}}}
    with pytest.warns(Warning):
        summary = mlqmc_cli.run(given | {"tolerance": {"absolute": 2e-4}, "seed": 1}).summary()
    assert summary["outputs"]["p"]["estimate"] == 0 < summary["outputs"]["p"]["error"] <= 2e-4
    assert any("was given up" in each for each in summary["warnings"])


def test_a_rare_flag_gets_the_advice_to_return_the_margin():
    model = {"entry": lambda x: x[:, 0] > 0.999, "dimension": 1, "max_level": 0, "cost": [1]}
    summary = mlqmc_cli.run({"model": model, "tolerance": {"rmse": 1e-4}, "seed": 1}).summary()
    assert "Return the margin" in summary["advice"][0]


def failing_where(fails, most=0.01):
    """The event is x[0] > 4."""
    model = {"dimension": 2, "inputs": "normal", "cost": [1]}
    model["entry"] = lambda x: np.where(fails(*x.T), np.nan, 4 - x[:, 0])
    failures = {"policy": "skip", "max_fraction": most}
    return {"model": model, "derived": BELOW, "failures": failures, "tolerance": {"relative": 0.1}}


@pytest.mark.parametrize(
    "fails",
    [
        lambda a, b: a > 3,
        lambda a, b: a > 4.2,
        lambda a, b: (a > 4) & (a < 4.1),
        lambda a, b: a + b > 4.5,
    ],
)
def test_solver_failures_near_the_limit_are_not_passed_over(fails):
    (step,) = steps(failing_where(fails), [0])
    assert step.decision.status == "unconverged" and "fails for so many" in step.decision.reason
    assert step.statistics.spent < 1e4


@pytest.mark.parametrize(
    ("fails", "most"),
    [
        (lambda a, b: a < -2.5, 0.01),
        (lambda a, b: b < -2.5, 0.01),
        (lambda a, b: stats.norm.cdf(a) * 1e12 % 1 < 0.2, 0.3),
    ],
    ids=["on the safe side", "to one side", "at random"],
)
def test_other_solver_failures_cost_little_and_leave_no_bias(fails, most):
    runs = steps(failing_where(fails, most), range(4))
    assert all(run.decision.status == "converged" and run.statistics.spent < 2e4 for run in runs)
    mean = np.mean([run.assessment.estimate[-1] for run in runs])
    assert mean == pytest.approx(stats.norm.sf(4), rel=0.05)


def test_reordered_values_keep_their_probabilities():
    chances = (0.3, 0.001, 0.5, 0.01, 0.189)
    orders = rare_values_outermost({1: chances})
    assert orders[0][2] == (1, 0, 2, 4, 3)
    z = stats.norm.ppf(stats.qmc.Sobol(2, seed=1).random(2**14))
    moved = reordered(z, orders)
    counts, _ = np.histogram(stats.norm.cdf(moved[:, 1]), np.cumsum([0, *chances]))
    np.testing.assert_allclose(counts / len(z), chances, atol=2 / len(z))
    np.testing.assert_allclose(reordered(moved, orders, back=True), z, atol=1e-9)


def test_a_rare_value_in_the_middle_of_a_list_is_found():
    def margin(load, weld):
        return 4 - load - 9 * (weld == "cracked")

    weld = {"values": ["thin", "cracked", "thick"], "weights": [5000, 1, 4999]}
    inputs = {"load": "normal", "weld": {"distribution": "choice", **weld}}
    study = {"model": {"entry": margin, "inputs": inputs, "cost": [1]}, "derived": BELOW}
    summary = mlqmc_cli.run(study | {"tolerance": {"relative": 0.2}, "seed": 1}).summary()
    assert summary["outputs"]["p"]["estimate"] == pytest.approx(1e-4 + stats.norm.sf(4), rel=0.2)
    assert summary["rare_events"]["p"]["points"][0]["inputs"]["weld"] == "cracked"
    assert summary["total_cost"] < 5000


@pytest.mark.slow
def test_a_rare_event_repeats_on_any_workers_resumes_and_reports(folder):
    (expected,) = steps(beam(), [2])
    write_study(**beam())
    mlqmc("run", "study.toml", "--set", "budget.cost=900", expect=3)
    summary = mlqmc_json("run", "study.toml", ranks=3)
    p, (point,) = summary["outputs"]["p"]["estimate"], summary["rare_events"]["p"]["points"]
    assert p == pytest.approx(expected.assessment.estimate[-1], rel=1e-9)
    assert p == pytest.approx(BEAM_FAILS, rel=0.2)
    assert summary["rare_events"]["p"]["reliability_index"] == pytest.approx(stats.norm.isf(p))
    assert point["inputs"]["load"] == pytest.approx(point["inputs"]["strength"], rel=0.02)
    assert "load (kN)" in mlqmc("report").stdout
    # The other statistics come from ordinary points, which no proposal has moved.
    q = mlqmc_cli.load("runs/study.h5").stats()["outputs"]["q"]
    assert q["estimate"] == pytest.approx(85, abs=q["error"])
    assert q["variance"] == pytest.approx(175, abs=3 * q["variance_std_error"])


def test_ask_and_tell_follow_a_proposal(folder):
    from mlqmc_cli.commands.context import Context
    from mlqmc_cli.commands.exchanging.ask_tell import ask, tell
    from mlqmc_cli.study.loading import load_study

    given = beam(levels={"finest": 1}) | {"method": {"estimator": "sampling"}}
    (direct,) = steps(given, [2])
    loaded, table = load_study(given), folder / "todo.csv"
    while ask(loaded, Context(), table, 10**6).needed:
        rows = list(csv.DictReader(table.read_text().splitlines()))
        for row in rows:
            growth = 1 + 0.2 * 4.0 ** -int(row["level"])
            row["q"] = float(row["strength"]) - float(row["load"]) * growth
        lines = (f"{row['id']},{row['q']!r}" for row in rows)
        (folder / "done.csv").write_text("\n".join(["id,q", *lines]))
        summary = tell(loaded, Context(), [folder / "done.csv"], None).result.summary()
    assert summary["outputs"]["p"]["estimate"] == pytest.approx(direct.assessment.estimate[-1])


def sobol(name, dimension, tolerance, levels=1):
    model = {
        "entry": getattr(indices, name),
        "dimension": dimension,
        "cost": 4.0 ** np.arange(levels),
    }
    return {
        "model": model,
        "derived": {"s": {"statistic": "sobol"}},
        "tolerance": {"rmse": tolerance},
    }


ISHIGAMI = indices.ISHIGAMI


@pytest.mark.parametrize(
    ("study", "exact", "most"),
    [
        (sobol("ishigami", 3, 0.0084), ISHIGAMI, 512),
        (sobol("ishigami_in_the_limit", 3, 0.01, levels=9), ISHIGAMI, 5e4),
        (sobol("checkers", 3, 0.04), [[0, 0, 0.25], [0.75, 0.75, 0.25]], 2e4),
    ],
)
def test_sobol_indices_meet_their_tolerance(study, exact, most):
    found = measure(Row("indices", study, exact, study["tolerance"]["rmse"], "s"), range(3))
    assert found.rmse < 1.3 and np.median(found.of_each("cost")) <= most


def test_rough_models_get_indices_in_the_report_with_correlated_inputs_as_one():
    def rough(a, b, c):
        return np.floor(60 * c) % 2 + (a + b) / 2

    inputs = {"a": "normal", "b": "normal", "c": "uniform"}
    model = {"entry": rough, "inputs": inputs, "correlations": {"a": {"b": 0.5}}, "max_level": 0}
    given = {"model": model, "derived": {"s": {"statistic": "sobol"}}, "tolerance": {"rmse": 0.01}}
    with RunReader(mlqmc_cli.run(given | {"seed": 1}).path) as reader:
        q = sensitivity(reader)["outputs"]["q"]
    variance = (1 + 2 * np.sin(np.pi / 12)) / 2  # the rank correlation as Pearson's
    share = variance / (variance + 0.25)
    assert q["method"] == "pick-freeze"
    assert q["first_order"] == pytest.approx({"a+b": share, "c": 1 - share}, abs=0.03)


def test_each_entry_of_an_array_gets_its_indices():
    def series(a, b):
        return np.outer(a, [0.5, 1, 0]) + np.outer(b, [0.25, 1, 0])

    model = {"entry": series, "inputs": {"a": "uniform", "b": "uniform"}, "cost": [1]}
    given = {"model": model, "derived": {"s": {"statistic": "sobol"}}, "tolerance": {"rmse": 0.01}}
    run = mlqmc_cli.run(given | {"seed": 1})
    found, exact = run.summary()["outputs"]["s"], [[0.8, 0.5, 0], [0.2, 0.5, 0]]
    np.testing.assert_allclose(found["estimate"], [exact, exact], atol=1e-9)
    assert found["labels"][1][0][2] == "total, a, q[2]"
    assert "constant in 1 of its entries" in run.summary()["sobol"]["s"]["words"]
    with RunReader(run.path) as reader:
        np.testing.assert_allclose(sensitivity(reader)["outputs"]["q"]["total"]["a"], exact[0])
        assert "share of the output" in html_page(reader)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("factor", "offset"), [(1e-20, 0), (1e20, 0), (100, 1e12)])
def test_indices_ignore_the_unit_and_the_offset(factor, offset):
    def found(factor, offset):
        study = sobol("ishigami", 3, 0.01, levels=9)
        exact = indices.ishigami_in_the_limit
        study["model"]["entry"] = lambda level, x: offset + factor * exact(level, x)
        (step,) = steps(study, [1])
        return step.assessment.estimate[1:], step.statistics.spent

    (plain, cost), (changed, its_cost) = found(1, 0), found(factor, offset)
    np.testing.assert_allclose(changed, plain, atol=1e-4)
    assert its_cost == cost
