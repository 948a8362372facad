"""The contract of every method: crossed with awkward models, each gives the right value within its
error, at a cost near that of the plain case, or refuses with the true cause.

`make test` runs a part of the table. With CONTRACT=full, as in `make validate`, all of it runs.
"""

import csv
import functools
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pytest

import mlqmc_cli
from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.context import Context
from mlqmc_cli.commands.exchanging.ask_tell import ask, tell
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.sampling.budget import Budget, OutOfTime
from mlqmc_cli.study.loading import load_study
from validation.awkward import BY_NAME, CASES

IS_FULL = os.environ.get("CONTRACT") == "full"
SEEDS = (1, 2) if IS_FULL else (1,)
# The whole table has a thousand comparisons, so one may be off by so many errors.
MOST_ERRORS = 4.0
# Counts come in doublings. A rough output may take up to this many times the plain case's cost,
# where fits remove nearly all the variance.
NEAR_PLAIN_COST, MOST_COST_IF_ROUGH = 4.0, 1000.0
# The cells that are known to be dearer, as patterns of question and case, each with its limit.
DEAR = (
    # No fit helps an output that jumps, and each level needs thousands of samples for its jumps.
    (".*", "flag", 1e4),
    ("indices|std, axes", "flag", 2e5),
    ("std, axes", "discrete", 2e4),
    # One sample in a thousand makes the whole variance.
    ("variance", "rare middle value", 1e4),
    # Only the rule of three bounds an event that never happens.
    ("rare event", "constant|zero|flag", 1e4),
    # Importance sampling takes one threshold, so an array's are sampled plainly.
    ("rare event", "wide", 2e5),
    # The correlation lengthens the tail in which the cheap model parts from the reference.
    ("mfmc", "correlated.*", 10),
    # The plain output is nearly linear in its logarithm, and one with an offset is not.
    ("rare event, emulated", "offset", 6),
)

MODELS = {
    "Ladder": {"entry": "validation.awkward:Ladder"},
    "Sized": {"entry": "validation.awkward:Sized"},
    "Axes": {"entry": "validation.awkward:Axes"},
    "Fidelities": {
        "fidelities": [
            {"name": name, "entry": "validation.awkward:Fidelities", "level": level}
            for level, name in enumerate(("cheap", "reference"))
        ]
    },
}


@dataclass(frozen=True)
class Question:
    """What is asked of q. `tolerance` is a root-mean-square error for the case."""

    name: str
    truth: Callable = lambda case: case.mean
    tolerance: Callable = lambda case: 0.02 * scale(case)
    derived: Callable | None = None
    model: str = "Ladder"
    tables: dict = field(default_factory=dict)

    def study(self, case, seed):
        model = MODELS[self.model] | case.model_keys() | {"parameters": {"case": case.name}}
        study = {"seed": seed, "model": model, "tolerance": {"rmse": self.tolerance(case)}}
        if self.derived:
            study["derived"] = {"d": self.derived(case)}
        if case.fails:
            study["failures"] = {"policy": "skip", "max_fraction": 0.3}
        return study | self.tables


def scale(case):
    return float(case.std.max()) or 1.0


def statistic(name, **keys):
    return lambda case: {"statistic": name, **keys}


def exceedance(name, probability, tolerance, **options):
    def truth(case):
        return case.mean_of(lambda q: q > case.value_at(probability))

    def derived(case):
        return {"statistic": "exceedance", "threshold": case.value_at(probability)}

    return Question(name, truth, lambda case: tolerance(truth(case).max()), derived, **options)


MEANS = (
    Question("ladder"),
    Question("fidelities", model="Fidelities"),
    Question("axes", model="Axes", tables={"method": {"estimator": "multi-index"}}),
    Question("ladder, iid", tables={"sampler": {"kind": "iid"}}),
    Question("plain sum", tables={"method": {"estimator": "plain"}}),
    Question("mfmc", model="Fidelities", tables={"method": {"estimator": "mfmc"}}),
    Question("axes by default", model="Axes"),
    Question("unbiased", tables={"method": {"estimator": "unbiased"}}),
)
STD = {"truth": lambda case: case.std, "tolerance": lambda case: 0.04 * scale(case)}
STATISTICS = (
    exceedance("rare event", 1 - 1e-4, lambda chance: 0.1 * max(chance, 1e-4)),
    Question("indices", lambda case: case.sobol_indices, lambda case: 0.03, statistic("sobol")),
    exceedance("exceedance", 0.8, lambda chance: 0.01),
    Question(
        "variance",
        lambda case: case.std**2,
        lambda case: 0.08 * scale(case) ** 2,
        statistic("variance"),
    ),
    Question("std", derived=statistic("std"), **STD),
    Question("std, fidelities", derived=statistic("std"), model="Fidelities", **STD),
    Question("std, axes", derived=statistic("std"), model="Axes", **STD),
    Question(
        "quantile",
        lambda case: case.quantile(0.8),
        lambda case: 0.04 * scale(case),
        statistic("quantile", probability=0.8),
    ),
    Question(
        "cvar",
        lambda case: case.cvar(0.8),
        lambda case: 0.06 * scale(case),
        statistic("cvar", probability=0.8),
    ),
)

EMULATED = tuple(
    replace(each, name=f"{each.name}, emulated", tables={"method": {"estimator": "emulator"}})
    for each in MEANS[:2] + STATISTICS
    if each.name not in ("variance", "std, fidelities", "std, axes")
)


def reading(case):
    """Of the first entry of q, and its noise."""
    return case.value_at(0.7), 0.5 * scale(case)


def posterior_mean(case):
    (values, chances), (value, noise) = case.distribution, reading(case)
    weights = chances * np.exp(-(((values[:, 0] - value) / noise) ** 2) / 2)
    return value + weights @ (values - value) / weights.sum()


class Calibrated(Question):
    def study(self, case, seed):
        (value, noise), data = reading(case), Path(f"{case.name}.csv").resolve()
        data.write_text(f"q[0]\n{value!r}")
        calibration = {"data": str(data), "noise": {"q": noise}}
        return super().study(case, seed) | {"calibration": calibration}


CALIBRATED = tuple(
    Calibrated(name, posterior_mean, tables={"method": {"estimator": estimator}})
    for name, estimator in (("calibration", "sampling"), ("calibration, emulated", "emulator"))
)
# The outputs are those of a sweep's first design, or of the best one. Both have the size 1.
DESIGNS = tuple(
    Question(name, model="Sized", tables={"design": {"variables": {"size": {"values": v}}} | aim})
    for name, v, aim in (("sweep", [1, 1.2], {}), ("best design", [2, 1, 1.5], {"minimize": "q"}))
)
QUESTIONS = {each.name: each for each in MEANS + STATISTICS + EMULATED + CALIBRATED + DESIGNS}

# The cells that may refuse, as patterns of question and case, each with the words of its cause.
REFUSALS = (
    ("quantile|cvar", "wide", "scalar"),
    ("indices", "constant|zero", "does not vary|is constant"),
    ("indices", "correlated, unnamed", "correlated"),
    ("sweep|best design", "correlated, unnamed", "needs a name for each input"),
    ("best design", "wide", "has 20 entries"),
    ("best design", "flag|discrete|zero", "takes only a few separate values|has not varied"),
    ("axes", "flag|discrete", "q jumps"),
    ("unbiased", "constant|zero", "do not vary"),
    ("unbiased", "flag|discrete", "beta"),
    ("unbiased", ".*", "An unlikely level was drawn"),
    ("rare event", "cheap model fails", "fails for so many samples near the threshold"),
    (".*", "cheap model fails", "fails .*where .* does not"),
)


def cells(questions, in_every_test=0, step=5):
    """The first few questions meet every case. In a quick test the others meet every `step`th."""
    for row, question in enumerate(questions):
        for column, case in enumerate(CASES):
            if IS_FULL or row < in_every_test or (row + column) % step == 0:
                yield pytest.param(question.name, case.name, id=f"{question.name}: {case.name}")


def seed_of(question, number):
    """The cases of a question share their seeds, so that their costs can be compared."""
    return zlib.crc32(f"{question} {number}".encode())


@functools.lru_cache(maxsize=4)
def last_step(question, case, seed):
    loaded = load_study(QUESTIONS[question].study(BY_NAME[case], seed))
    return run_in_memory(loaded, load_model(loaded), seed)[0]


@functools.cache
def plain_cost(question):
    steps = (last_step(question, "plain", seed_of(question, number)) for number in SEEDS)
    return max(step.statistics.spent for step in steps)


def entries_for(question, case, table):
    """An emulator hands over what it cannot serve, so the entries for sampling hold for it too."""
    return [
        entry
        for q, c, entry in table
        if re.fullmatch(f"({q})(, emulated)?", question) and re.fullmatch(c, case)
    ]


def assert_refusal_is_true(question, case, message):
    assert any(re.search(words, message) for words in entries_for(question, case, REFUSALS)), (
        message
    )


def assert_within(estimate, error, truth, case):
    """Beyond its error, a value may be off by rounding, the quadrature and skipped samples."""
    size = np.abs(np.ravel(truth) - (case.mean if np.allclose(truth, case.mean, 1e-6, 0) else 0))
    slack = 1e-15 * np.abs(np.ravel(truth)) + 1e-3 * size
    if case.fails and np.allclose(truth, case.mean):
        slack += 1e-3 * case.std
    miss = np.abs(np.ravel(estimate) - np.ravel(truth))
    assert (miss <= MOST_ERRORS * np.ravel(error) + slack).all(), (estimate, error, truth)


@pytest.mark.parametrize(
    ("question", "case"),
    [
        *cells(MEANS, 3),
        *cells(STATISTICS),
        *cells(EMULATED + CALIBRATED, step=9),
        *cells(DESIGNS * IS_FULL),
    ],
)
def test_the_right_value_or_the_true_cause(question, case, folder):
    asked, awkward = QUESTIONS[question], BY_NAME[case]
    is_slow = question.endswith("emulated") or asked in DESIGNS  # each round takes a second
    seeds = SEEDS[:1] if is_slow else SEEDS
    for seed in (seed_of(question, number) for number in seeds):
        try:
            step = last_step(question, case, seed)
        except MlqmcError as error:
            assert_refusal_is_true(question, case, str(error))
            continue
        if step.decision.status != "converged":
            assert_refusal_is_true(question, case, step.decision.reason)
            continue
        found = step.assessment
        columns = step.statistics.layout.columns
        own = columns.get("q at size = 1") or columns["d" if asked.derived else "q"]
        assert_within(found.estimate[own], found.error[own], asked.truth(awkward), awkward)
        assert found.error[own].max() <= asked.tolerance(awkward)
        is_searched = not awkward.std.any() or awkward.beside is not None  # for a rare event
        most = MOST_COST_IF_ROUGH if awkward.is_rough or is_searched else NEAR_PLAIN_COST
        most = max([most, *entries_for(question, case, DEAR)])
        plain = question if step.statistics.is_emulated else question.removesuffix(", emulated")
        if plain == "sweep" and not step.statistics.is_emulated:
            plain = "ladder"
        assert step.statistics.spent <= most * plain_cost(plain)


@pytest.mark.parametrize(("question", "case"), [*cells(MEANS[:3]), *cells(EMULATED[:1], step=9)])
def test_reported_statistics_are_right_or_withheld_with_a_reason(question, case, folder):
    awkward = BY_NAME[case]
    study = QUESTIONS[question].study(awkward, seed_of(question, case))
    result = mlqmc_cli.run(study, progress=False)
    if result.summary()["status"] != "converged":
        assert_refusal_is_true(question, case, result.summary()["reason"])
        return
    stats = result.stats(quantiles=[0.8])
    found = stats["outputs"]["q"]
    pairs = [(found["std"], found["std_std_error"], awkward.std)]
    quantile, error = (found[key]["0.8"] for key in ("quantiles", "quantiles_std_error"))
    pairs.append((quantile, error, awkward.quantile(0.8) if len(awkward.mean) == 1 else quantile))
    for order, name in enumerate(("skewness", "kurtosis") if awkward.std.any() else (), start=3):
        pairs.append((found[name], found[f"{name}_std_error"], awkward.standard_moment(order)))
    for value, error, truth in pairs:
        if np.isnan(np.array(error, float)).any():
            assert stats["notes"]
        else:
            # These errors leave out the bias, which the run holds to its tolerance in the mean.
            is_in_units = truth is pairs[0][2] or truth is pairs[1][2]
            bias = 0.02 * (awkward.std if is_in_units else np.abs(truth))
            assert_within(value, np.hypot(error, bias / 2), truth, awkward)


QUICK = ("ladder", "fidelities", "axes", "rare event", "indices", "ladder, emulated")
STOPPED = QUESTIONS if IS_FULL else QUICK


@pytest.mark.parametrize("question", STOPPED)
def test_a_run_can_end_at_any_sample_and_go_on(question, folder, monkeypatch):
    """Its budget in seconds runs out after a few batches of an odd size, again and again."""
    asked, plain = QUESTIONS[question], BY_NAME["plain"]
    study = asked.study(plain, seed_of(question, 1))
    study["model"]["batch_size"], checks = 7, []

    def check(budget):
        checks.append(budget)
        if checks.count(budget) > 2 * 1.7 ** len(set(checks)):
            raise OutOfTime

    monkeypatch.setattr(Budget, "check", check)
    monkeypatch.setattr("mlqmc_cli.execute.throughput.Throughput.batch_size", lambda *_: 23)
    for _ in range(30):
        summary = mlqmc_cli.run(study, progress=False).summary()
        if summary["status"] == "converged":
            break
        assert "budget" in summary["reason"]
    found = summary["outputs"]["d" if asked.derived else "q"]
    assert summary["status"] == "converged" and len(set(checks)) > 1
    assert_within(found["estimate"], found["error"], asked.truth(plain), plain)


@pytest.mark.parametrize(
    "question", [each for each in STOPPED if QUESTIONS[each].model in ("Ladder", "Fidelities")]
)
def test_results_can_be_told_in_parts_of_a_round(question, folder):
    study = QUESTIONS[question].study(BY_NAME["plain"], seed := seed_of(question, 1))
    method = {"estimator": "sampling"} | study.get("method", {})  # the default for `run` alone
    loaded = load_study(study | {"name": "parts", "method": method})
    model, table = load_model(loaded).model, Path("todo.csv")
    for turn in range(40):
        if not (exchange := ask(loaded, Context(), table, int(37 * 1.5**turn))).needed:
            break
        with table.open(encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        results = ["id,q"]
        for row in rows:
            x = np.array([[float(row["a"]), float(row["b"])]])
            level = int(row["level"]) if "level" in row else int(row["fidelity"] == "reference")
            results.append(f"{row['id']},{model.evaluate(level, x)['q'][0]:.17g}")
        table.write_text("\n".join(results))
        tell(loaded, Context(), [table], None)
        table.unlink()
    whole, told = last_step(question, "plain", seed), exchange.result.summary()
    assert (told["status"], told["total_cost"]) == ("converged", whole.statistics.spent)
    assert told["worst"]["estimate"] == pytest.approx(
        whole.assessment.estimate[whole.assessment.worst_column], rel=1e-6
    )
