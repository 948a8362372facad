"""`make validate` fails on a missed tolerance, a dearer run or a runaway, and not by chance."""

from dataclasses import replace

import numpy as np
import pytest

from validation import __main__ as command
from validation import checks, tables
from validation.problems import BY_NAME
from validation.rows import Outcome, Result, Row, measure
from validation.studies import STUDIES

ROW = Row("row", {"tolerance": {"rmse": 1.0}}, exact=0.0, rmse=1.0)
RECORDED = {"row": [100.0, 200.0] * 10}


def result(row=ROW, true=1.0, stated=1.0, bias=0.0, costs=RECORDED["row"], seed=1):
    """Of runs whose errors are normal."""
    misses = np.random.default_rng(seed).normal(bias, true, len(costs))
    outcomes = [
        Outcome([miss], [1.96 * stated], cost, 1, "converged")
        for miss, cost in zip(misses, costs, strict=True)
    ]
    return Result(row, outcomes)


@pytest.mark.parametrize(
    ("found", "fault"),
    [
        (result(true=3, stated=3), "RMSE"),
        (result(true=float("nan")), "RMSE"),
        (result(stated=0.1), "coverage"),
        (result(costs=[135.0, 270.0] * 10), "cost 1.35"),
        (result(costs=[1000.0, 2000.0] * 2), "cost 10.00"),
        (result(replace(ROW, name="new")), "no recorded cost"),
        (result(replace(ROW, is_unbiased=True), true=0.1, bias=0.2), "a bias"),
        (result(replace(ROW, name="new", costs_like="row"), costs=[50] * 19 + [450]), "a run"),
    ],
)
def test_a_fault_of_a_row_is_named(found, fault):
    assert checks.faults_of_row(found, RECORDED)[0].startswith(fault)


def test_rows_that_just_meet_their_targets_pass_alone_and_together():
    results = [result(costs=[125.0, 250.0] * 10, seed=seed) for seed in range(100)]
    assert not [each for each in results if checks.faults_of_row(each, RECORDED)]
    assert not checks.faults_of_pool(results, RECORDED)


def test_one_run_in_a_hundred_may_end_unconverged():
    found = result(costs=[100.0] * 100)
    for count, faults in enumerate([[], ["2 unconverged"]]):
        found.outcomes[count] = replace(found.outcomes[count], status="unconverged")
        assert checks.faults_of_row(found, RECORDED) == faults


def test_a_pool_shows_what_is_too_slight_for_its_rows():
    results = [result(stated=0.87, costs=[140.0, 280.0] * 2, seed=seed) for seed in range(150)]
    assert not any(checks.faults_of_row(each, RECORDED) for each in results[:10])
    coverage, cost = checks.faults_of_pool(results, RECORDED)
    assert coverage.startswith("pooled coverage 9") and cost.startswith("pooled cost 1.40")


def test_a_run_is_stopped_before_it_passes_its_cap():
    row = BY_NAME["corner"].row(tight=True)
    free = measure(row, [1])
    capped = measure(row, [1], most_cost=free.cost / 2)
    assert not free.unfinished and capped.unfinished == ["runaway"]
    assert "1 runaway" in checks.faults_of_row(capped, {row.name: [free.cost]})


def test_every_row_has_a_name_of_its_own_and_a_recorded_cost_for_each_seed():
    recorded = checks.recorded_costs()
    rows = [(row, study.seeds) for study in STUDIES.values() for row in study.rows()]
    assert len({row.name for row, _ in rows}) == len(rows)
    # Under a budget alone, the cost is given and not found.
    rows = [(row, seeds) for row, seeds in rows if row.has_tolerance]
    assert set(recorded) == {row.record for row, _ in rows if not row.costs_like}
    assert all(len(recorded[row.costs_like or row.record]) >= seeds for row, seeds in rows)


def test_the_command_fails_when_a_cost_has_grown(monkeypatch, capsys):
    monkeypatch.setattr(checks, "recorded_costs", lambda: {"slow order": [100.0]})
    assert command.main(["ladder", "--rows", "slow order", "--seeds", "1", "--workers", "1"]) == 1
    assert "FAILED slow order" in capsys.readouterr().out


def test_only_the_marked_tables_of_the_manual_are_rewritten(tmp_path):
    before, after = "| Kept |\n\n<!-- table: study -->\n", "\nText\n\n| Kept |\n"
    (page := tmp_path / "page.md").write_text(before + after)
    for cost in (100.0, 120.0):
        tables.write_manual({"study": [result(costs=[cost])]}, RECORDED, tmp_path)
        text = page.read_text()
        assert text.startswith(before) and text.endswith(f"| {cost / 100:.2f} |\n{after}")
        assert text.count("| row |") == 1
