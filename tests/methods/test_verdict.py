"""`converged` needs evidence, and the figures beside it are true."""

import re

import numpy as np
import pytest
from scipy import stats
from support import steps, write_model
from synthetic import study

import mlqmc_cli
from mlqmc_cli.report.page import html_page
from mlqmc_cli.report.stats import statistics
from mlqmc_cli.statistics.consistency import inconsistency
from mlqmc_cli.store.reading import RunReader
from validation.outputs import accompanied
from validation.rows import measure

pytestmark = pytest.mark.usefixtures("folder")
ALLOCATIONS = [{"allocation": name} for name in ("auto", "formula", "greedy")]
FIXED = {"allocation": "fixed", "points": [512, 64, 64]}


def own(source, **tables):
    write_model(f"def f(level, x): return {source}")
    cost = [2**level for level in range(12)]
    model = {"entry": "model.py:f", "dimension": 2, "inputs": "normal", "cost": cost}
    return {"seed": 1, "model": model, "resources": {"strategy": "serial"}, **tables}


@pytest.mark.parametrize("method", [*ALLOCATIONS, FIXED])
def test_a_broken_coupling_is_never_converged(method):
    tables = {"method": method, "levels": {"finest": 2}, "tolerance": {"rmse": 0.01}}
    (step,) = steps(study("WrongCoarseMean", **tables), [1])
    assert step.assessment.within_tolerance.all()
    assert step.decision.status == "unconverged" and "Broken coupling" in step.decision.reason


@pytest.mark.thinned(3)
@pytest.mark.parametrize("estimator", ["auto", "plain"])
@pytest.mark.parametrize("sampler", ["sobol", "iid"])
def test_a_shift_far_below_the_spread_is_found_in_an_ordinary_run(estimator, sampler):
    tables = {"method": {"estimator": estimator}, "tolerance": {"rmse": 0.002}}
    sound, shifted = (
        steps(study("ShiftedCoarse", sampler, {"shift": shift}, **tables), range(4))
        for shift in (0.0, 0.1)
    )
    assert {step.decision.status for step in sound} == {"converged"}
    assert all("Broken coupling" in step.decision.reason for step in shifted)


@pytest.mark.parametrize(("rmse", "status"), [(0.002, "unconverged"), (0.05, "converged")])
def test_a_shift_stops_a_run_only_if_it_threatens_the_tolerance(rmse, status):
    method = {"allocation": "fixed", "points": [2**13, 2**13]}
    tables = {"method": method, "levels": {"finest": 1}, "tolerance": {"rmse": rmse}}
    (step,) = steps(study("ShiftedCoarse", parameters={"shift": 0.01}, **tables), [1])
    assert step.decision.status == status
    named = re.search(r"off by (\S+) on", inconsistency(step.statistics, np.array([0])).words)
    assert float(named[1]) == pytest.approx(0.01, rel=0.1)


def test_eight_samples_that_cluster_by_chance_are_no_broken_coupling():
    """With this seed, the two finest levels' first samples of one output lie at opposite ends."""
    assert not measure(accompanied("adaptive steps", "iid", 24), [3813137935002]).unfinished


@pytest.mark.parametrize(("levels", "status"), [({}, "unconverged"), ({"finest": 0}, "converged")])
def test_one_level_converges_only_to_its_own_mean(levels, status):
    method = {"allocation": "fixed", "points": [512]}
    (step,) = steps(study(method=method, levels=levels, tolerance={"absolute": 0.01}), [1])
    assert step.decision.status == status


@pytest.mark.parametrize("method", ALLOCATIONS)
def test_a_rare_probability_is_not_a_converged_zero(method):
    derived = {"p": {"statistic": "exceedance", "threshold": stats.norm.isf(5e-5)}}
    tables = {"derived": derived, "tolerance": {"absolute": 5e-6}, "levels": {"finest": 0}}
    (step,) = steps(own("x[:, 0]", method=method, **tables), [1])
    assert step.decision.status == "converged"
    assert step.assessment.estimate[1] == pytest.approx(5e-5, rel=0.15)


@pytest.mark.parametrize("flag", ["x[:, 0] > 9", "1.0 * (x[:, 0] < 9)"])
def test_an_event_that_is_never_seen_has_the_rule_of_three_as_its_error(flag):
    (step,) = steps(own(flag, tolerance={"absolute": 1e-3}), [1])
    count = step.statistics.levels[-1].count
    assert step.decision.status == "converged" and 3000 <= count < 7000
    assert step.assessment.error[0] == pytest.approx(1 - 0.05 ** (1 / count), rel=1e-3)


@pytest.mark.parametrize(
    "tables",
    [
        {"tolerance": {"relative": 0.1}},
        {"tolerance": {"absolute": 1e-4}, "budget": {"cost": 5000}},
        {"tolerance": {"absolute": 1e-4}, "method": FIXED},
    ],
)
def test_a_bound_that_misses_the_tolerance_is_unconverged(tables):
    (step,) = steps(own("x[:, 0] > 9", **tables), [1])
    assert step.decision.status == "unconverged" and "is below" in step.decision.reason
    assert step.assessment.error[0] > 1e-4


def test_an_event_of_the_fine_levels_alone_is_found():
    flag = "x[:, 0] > 3 + 9 * (level < 2)"
    (step,) = steps(own(flag, tolerance={"absolute": 3e-4}, levels={"finest": 2}), [1])
    assert step.assessment.estimate[0] == pytest.approx(stats.norm.sf(3), abs=3e-4)


def test_a_zero_beside_other_outputs_does_not_multiply_the_cost():
    outputs = "{'q': 1e-6 * x[:, 0], 'zero': 0 * x[:, 0]}"
    (step,) = steps(own(outputs, tolerance={"rmse": 1e-8}), [1])
    assert "tolerance.outputs" in step.decision.reason and step.statistics.spent < 1e5


@pytest.mark.parametrize("gains", [[3, 1.5, 1], [0.2, 0.8, 1]])
def test_the_saving_is_over_plain_monte_carlo_on_the_finest_level(gains):
    tables = {"sampler": {"kind": "iid"}, "method": FIXED | {"points": [4096, 64, 16]}}
    summary = mlqmc_cli.run(own(f"{gains}[level] * x[:, 0]", **tables)).summary()
    plain = 4 / summary["outputs"]["q"]["std_error"] ** 2
    assert summary["monte_carlo_cost"] == pytest.approx(plain, rel=0.07)


@pytest.mark.thinned(3)
@pytest.mark.parametrize("correction", ["-0.3 * (5 + q)", "-0.1 * q**2", "0.3 * x[:, 1] - 1"])
def test_far_quantiles_hold_their_errors_with_few_fine_samples(correction):
    value = f"(lambda q: q + 4.0**-level * ({correction}))(x[:, 0])"
    x = np.random.default_rng(0).standard_normal((4_000_000, 2))
    exact = np.quantile(eval(value, {"x": x, "level": 3}), [0.05, 0.95])
    misses = []
    for seed in range(12):
        tables = {"seed": seed, "method": FIXED | {"points": [128, 4, 2, 1]}}
        with RunReader(mlqmc_cli.run(own(value, **tables), fresh=True).path) as reader:
            q = statistics(reader)["outputs"]["q"]
        for p, truth in zip(("0.05", "0.95"), exact, strict=True):
            misses.append(abs(q["quantiles"][p] - truth) / q["quantiles_std_error"][p])
    assert max(misses) < 4 and np.median(misses) > 0.15


@pytest.mark.slow
def test_the_headline_has_the_outputs_that_the_tolerance_binds_and_the_levels_one_of_them():
    outputs = (
        "{**{f'side{k}': x[:, 0] for k in range(5)}, 'a': x[:, 0] + 1e-3 * 4.0**-level * x[:, 1], "
        "'b': 0.1 * x[:, 0] + 4.0**-level * x[:, 1]}"
    )
    result = mlqmc_cli.run(own(outputs, tolerance={"rmse": {"a": 0.01, "b": 0.01}}))
    assert len({level["output"] for level in result.summary()["levels"]}) == 1
    with RunReader(result.path) as reader:
        headline = html_page(reader).partition("<section")[2].partition("</section>")[0]
    assert headline.count('class="answer"') == 2 and "side" not in headline


def test_an_event_that_is_one_entry_of_a_short_array_is_looked_for():
    source = "np.column_stack([x[:, 0], x[:, 1] > 9])"
    (step,) = steps(own(source, tolerance={"rmse": 0.01}, levels={"finest": 0}), [1])
    assert step.assessment.estimate[1] == 0 < step.assessment.error[1] <= 0.01


LOCKING = "(10 + x[:, 0]) * (1 + 1 / (1 + 3000 * 4.0**-level))"  # 10 on coarse levels, and then 20


@pytest.mark.parametrize("estimator", ["auto", "plain"])
def test_growing_corrections_are_followed_past_their_peak(estimator):
    tables = {"tolerance": {"relative": 0.02}, "method": {"estimator": estimator}}
    for step in steps(own(LOCKING, **tables), [1, 2]):
        assert step.decision.status == "converged"
        assert abs(step.assessment.estimate[0] - 20) < 0.4


@pytest.mark.parametrize("tables", [{"method": FIXED}, {"levels": {"max": 2}}])
def test_growing_corrections_are_never_converged(tables):
    (step,) = steps(own(LOCKING, tolerance={"absolute": 1}, **tables), [1])
    assert step.decision.status == "unconverged" and "grow from level" in step.decision.reason


@pytest.mark.parametrize(
    ("source", "warning"),
    [
        (LOCKING, "grow from level to level"),
        ("x[:, 0] + 1e-10 * level", "No output changes from level 0 to level 2"),
        ("x[:, 0] + 4.0**-level", None),
    ],
)
def test_levels_that_show_no_convergence_are_named(source, warning):
    found = mlqmc_cli.run(own(source, method=FIXED)).warnings
    assert [warning in each for each in found] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("sizes", "error", "listed"),
    [
        ([*range(10, 101, 10)], "1 / n", True),
        ([*range(10, 101, 10)], "20 / n**2", False),  # only the costs show the spacing
        ([8, 12, 24, 32, 48, 64, 80, 96], "2 / n**1.5", True),
        ([*range(1, 11)], "0.4 / 2**n", True),  # a count of refinements, and no mesh size
    ],
)
def test_unevenly_refined_levels_keep_the_tolerance(sizes, error, listed):
    value = f"(1 + 0.1 * x[:, 0]) * (1 - {error})"
    tables = own(f"(lambda n: {value})({sizes}[level])", tolerance={"absolute": 0.005})
    tables["model"]["cost"] = [n**2 for n in sizes]
    if listed:
        write_model(f"def f(x, n): return {value}")
        tables["model"]["per_level"] = {"n": sizes}
    for step in steps(tables, [1, 2, 3]):
        assert step.decision.status == "converged"
        assert abs(step.assessment.estimate[0] - 1) < step.assessment.error[0] <= 0.005


UNRESOLVED = "np.exp(-{} / 2.0**level)"  # a feature that appears only on fine levels


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("added", "derived", "tolerance", "exact"),
    [
        (f"0.3 * x[:, 1] * {UNRESOLVED.format(24)}", {"statistic": "std"}, 0.01, 0.1**0.5),
        (f"0.3 * x[:, 1] * {UNRESOLVED.format(16)}", {"statistic": "sobol"}, 0.03, 0.1),
        (
            f"0.3 * x[:, 1] * {UNRESOLVED.format(16)}",
            {"statistic": "exceedance", "threshold": 0.4},
            0.02,
            stats.norm.sf(0.4 / 0.1**0.5),
        ),
    ],
)
def test_a_growing_spread_is_followed_for_derived_outputs(added, derived, tolerance, exact):
    tables = {"derived": {"d": derived}, "tolerance": {"absolute": tolerance}}
    (step,) = steps(own(f"0.1 * x[:, 0] + {added}", **tables), [1])
    found = step.assessment.estimate[step.statistics.layout.columns["d"]][0]
    assert step.decision.status == "converged" and abs(found - exact) < 1.5 * tolerance


def test_growing_differences_are_followed_along_an_axis():
    source = "0.1 * x[:, 0] + np.exp(-32 / 2.0 ** level[0]) + 0.1 / 2 ** level[1]"
    tables = own(source, tolerance={"rmse": 0.01})
    write_model(f"def f(level, x): return {source}\nf.cost = lambda level: 2 ** sum(level)")
    tables["model"] = {"entry": "model.py:f", "dimension": 2, "inputs": "normal", "axes": 2}
    (step,) = steps(tables, [1])
    assert step.decision.status == "converged" and abs(step.assessment.estimate[0] - 1) < 0.03
