"""From a finished design study to its entry in the summary."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.core.summary import Summary
from mlqmc_cli.core.wording import counted
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.design import explanation
from mlqmc_cli.methods.design.candidate import Candidate, bound_of
from mlqmc_cli.methods.design.choice import CAUTION, Choice
from mlqmc_cli.methods.design.entry import (
    CandidateEntry,
    ConstraintEntry,
    Curve,
    DesignEntry,
    Figure,
    Profile,
    Region,
)
from mlqmc_cli.methods.design.estimator import DesignAssessment
from mlqmc_cli.methods.design.problem import Problem, Response
from mlqmc_cli.methods.design.sampling import SampledSweep
from mlqmc_cli.methods.setting import Setting

# The points along a range in a profile, and along each side of the map of two variables.
_PROFILE_POINTS, _REGION_POINTS = 25, 21
# A limit is loosened by these factors if it is a probability, and otherwise by these shares.
_LOOSER_FACTORS, _LOOSER_SHARES = (2, 5, 10), (0.02, 0.05, 0.1)
_AVOIDED_NAMED = 3


def concluded(summary: Summary, assessment: Assessment) -> DesignEntry:
    """A sweep's summary also gets the first design's outputs, and the worst error of all."""
    if isinstance(assessment, SampledSweep):
        names, outputs = assessment.own_layout.names, summary["outputs"]
        first = [assessment.name_at(name, 0) for name in names]
        summary["outputs"] = {name: outputs[own] for name, own in zip(names, first, strict=True)}
        driving = summary["driving_outputs"]
        summary["driving_outputs"] = [
            n for n, own in zip(names, first, strict=True) if own in driving
        ]
        # Each design's groups are listed, with no term of their own.
        problem, count = assessment.problem, len(assessment.statistics.levels)
        for position, level in enumerate(summary["levels"]):
            if len(summary["levels"]) == count * len(problem.swept):
                level["design"] = problem.in_words(problem.swept[position // count])
            level.update({"mean": None, "variance": None, "output": None})
        return _of_sampling(assessment)
    assert isinstance(assessment, DesignAssessment)
    summary["monte_carlo_cost"] = None  # that would be for one design alone
    if assessment.choice is None and assessment.goal.has_tolerance:
        worst = max(assessment.candidates, key=lambda each: each.shortfall.max())
        own, design = worst.assessment, assessment.problem.in_words(worst.design)
        summary["worst"] = {
            "output": f"{own.criteria.label(own.worst)} at {design}",
            "estimate": own.estimate[own.worst_column],
            "error": own.criteria.size(own.error)[own.worst],
            "tolerance": own.error_scale[own.worst],
        }
    return _of_emulator(assessment)


def _figures(layout: Layout, estimate: Floats, error: Floats) -> dict[str, Figure]:
    estimates, errors = layout.unpack(estimate), layout.unpack(error)
    return {name: {"estimate": estimates[name], "error": errors[name]} for name in layout.names}


def _verdict(responses: Sequence[Response], estimate: Floats, bound: Floats) -> bool | None:
    limited = [each for each in responses if each.limit is not None]
    excess = np.array([each.sign * (estimate[each.column] - each.limit) for each in limited])
    bounds = bound[[each.column for each in limited]]
    return True if (excess + bounds <= 0).all() else False if (excess > bounds).any() else None


def _kind(response: Response) -> str:
    return "at_most" if response.sign > 0 else "at_least"


def _blank(problem: Problem, setting: Setting, design: Floats) -> DesignEntry:
    return {
        "variables": problem.values_at(design),
        "units": {each.name: each.unit for each in problem.variables if each.unit},
        "candidates": [],
        "avoided": [],
        "probabilities": sorted(setting.events),
        "limits": [(each.name, _kind(each), each.limit or 0.0) for each in problem.constraints],
        "words": "",
        "warnings": [],
    }


def _of_sampling(found: SampledSweep) -> DesignEntry:
    problem, layout = found.problem, found.own_layout
    entry = _blank(problem, found.setting, problem.swept[0])
    bound = np.where(np.isnan(found.bias), np.nan, bound_of(found.error, found.goal))
    for position, (design, own) in enumerate(zip(problem.swept, found.columns, strict=True)):
        estimate, failures = found.estimate[own], found.failures[position]
        verdict = _verdict(found.responses, estimate, bound[own])
        difference = estimate - found.estimate[found.columns[0]]
        entry["candidates"].append(
            {
                "variables": problem.values_at(design),
                "outputs": _figures(layout, estimate, found.error[own]),
                "feasible": None if any(found.failures) else verdict,
                "failures": failures,
                "differences": _figures(layout, difference, found.error_of_difference(position)),
            }
        )
    entry["words"] = explanation.sweep_in_words(problem, problem.swept[0])
    entry["words"] += " All designs were sampled at the same points."
    return entry


def _of_emulator(found: DesignAssessment) -> DesignEntry:
    problem, choice, tried = found.problem, found.choice, found.tried
    shown = choice.chosen if choice else found.candidates[0]
    entry = _blank(problem, found.setting, shown.design)
    entry["avoided"] = list(map(problem.values_at, tried.designs[tried.is_avoided]))
    if avoided := tried.designs[tried.is_avoided][:_AVOIDED_NAMED].tolist():
        named = "; ".join(problem.in_words(np.array(each)) for each in avoided)
        rest = ", such as" * (len(entry["avoided"]) > len(avoided)) or ":"
        effect = "Designs near those were avoided, so a better one may lie there"
        entry["warnings"].append(
            f"The solver failed at {counted(len(entry['avoided']), 'design')}{rest} {named}. "
            f"{effect if choice else 'The sweep gives no figures for those'}."
        )
    if choice:
        others = [each for each in found.candidates if each is not shown]
        entry["candidates"] = [_candidate(found, each) for each in (shown, *others)]
        _add_choice(entry, found, choice)
        return entry
    by_design = {each.design.tobytes(): each for each in found.candidates}
    for design in problem.swept:
        if (candidate := by_design.get(design.tobytes())) is None:
            values, failures = problem.values_at(design), tried.failures_at(design)
            own = CandidateEntry(variables=values, outputs={}, feasible=False, failures=failures)
        else:
            own = _candidate(found, candidate)
            own["differences"] = _differences(candidate, shown)
        entry["candidates"].append(own)
    entry["words"] = explanation.sweep_in_words(problem, shown.design)
    return entry


def _candidate(found: DesignAssessment, candidate: Candidate) -> CandidateEntry:
    own, failures = candidate.assessment, found.tried.failures_at(candidate.design)
    verdict = _verdict(found.responses, own.estimate, candidate.bound)
    return {
        "variables": found.problem.values_at(candidate.design),
        "outputs": _figures(own.statistics.layout, own.estimate, own.error),
        "feasible": None
        if found.obstacle or (failures and verdict and not found.choice)
        else verdict,
        "failures": failures,
    }


def _differences(candidate: Candidate, first: Candidate) -> dict[str, Figure]:
    """Both designs have the same paths of the emulator, so much of its error cancels."""
    own, other, found = candidate.assessment.answer, first.assessment.answer, first.assessment
    variance = ((own.deviations - other.deviations) ** 2).mean(axis=0)
    std_error = np.sqrt(variance + own.integration + other.integration)
    error = found.goal.error(np.hypot(own.bias, other.bias), std_error, found.quantile)
    error = np.where(np.isnan(found.error), np.nan, error) * (candidate is not first)
    return _figures(found.statistics.layout, own.value - other.value, error)


def _add_choice(entry: DesignEntry, found: DesignAssessment, choice: Choice) -> None:
    objective, *constraints = found.responses
    entry["objective"] = objective.name
    entry["sense"] = "minimize" if objective.sign > 0 else "maximize"
    entry["feasible"], entry["confirmed"] = found.is_feasible, choice.is_confirmed
    entry["gap"] = choice.gap if found.is_feasible else None
    entry["constraints"] = [_constraint(found, choice, k) for k in range(1, len(constraints) + 1)]
    entry["profiles"] = list(_profiles(choice))
    if len(found.problem.variables) > 1:
        entry["region"] = _region(choice, found.tried.designs)
    entry["words"] = explanation.choice_in_words(found, choice)
    entry["warnings"] += explanation.doubts_about(found, choice)


def _constraint(found: DesignAssessment, choice: Choice, position: int) -> ConstraintEntry:
    response, chosen = choice.search.responses[position], choice.chosen
    assert response.limit is not None
    bound = chosen.value(response, 1)
    return {
        "output": response.label,
        "kind": _kind(response),
        "limit": response.limit,
        "estimate": chosen.value(response),
        "bound": float(np.clip(bound, 0, 1)) if response.is_probability else bound,
        "met": chosen.meets(response) and not found.obstacle,
        "looser": list(_looser(choice, position)) if found.is_feasible else [],
    }


def _looser(choice: Choice, position: int) -> Iterator[tuple[float, float]]:
    """Near the chosen design, with the other limits as they are. Empty if it gains nothing."""
    search, chosen = choice.search, choice.chosen
    objective, response = search.responses[0], search.responses[position]
    assert response.limit is not None
    if response.is_probability:
        tail = response.limit if response.sign > 0 else 1 - response.limit
        steps = [tail * (factor - 1) for factor in _LOOSER_FACTORS if tail * factor < 1]
    else:
        size = abs(response.limit) or chosen.assessment.spread[response.source]
        steps = [size * share for share in _LOOSER_SHARES]
    found, design = [], chosen.design
    for limit in (response.limit + response.sign * step for step in (0.0, *steps)):
        slack = np.zeros(len(search.responses) - 1)
        slack[position - 1] = response.scaled(limit) - response.scaled(response.limit)
        design = search.best_beside(design, 0.0, slack).design
        found.append((limit, float(objective.unscaled(search.estimates(design[None])[0][0, 0]))))
    gain = objective.sign * (found[0][1] - found[-1][1])
    if gain > max(CAUTION * chosen.bound[objective.column], 1e-4 * abs(found[0][1])):
        yield from found


def _profiles(choice: Choice) -> Iterator[Profile]:
    search = choice.search
    for position, variable in enumerate(search.problem.variables):
        places = np.unique(np.r_[variable.steps(_PROFILE_POINTS), choice.chosen.design[position]])
        designs = np.tile(choice.chosen.design, (len(places), 1))
        designs[:, position] = places
        values, errors = search.estimates(designs)
        objective, *constraints = map(_curve, search.responses, values.T, errors.T)
        at = list(map(variable.value_at, places.tolist()))
        yield {
            "variable": variable.name,
            "is_range": not variable.values,
            "at": at,
            "objective": objective,
            "constraints": constraints,
        }


def _curve(response: Response, values: Floats, errors: Floats) -> Curve:
    ends = np.sort([response.unscaled(values + side * errors) for side in (-1, 1)], axis=0)
    return {
        "value": response.unscaled(values).tolist(),
        "low": ends[0].tolist(),
        "high": ends[1].tolist(),
    }


def _region(choice: Choice, tried: Floats) -> Region:
    """Through the chosen design, over the first two variables; ranges come before lists."""
    search, problem = choice.search, choice.search.problem
    pair = np.argsort(~problem.is_range, kind="stable")[:2]
    variables = [problem.variables[each] for each in pair]
    places = [np.sort(each.steps(_REGION_POINTS)) for each in variables]
    designs = np.tile(choice.chosen.design, (len(places[0]) * len(places[1]), 1))
    designs[:, pair] = list(itertools.product(*places))
    objective, excess = search.surveyed(designs)
    shape = (len(places[0]), len(places[1]))
    return {
        "variables": [each.name for each in variables],
        "are_ranges": bool(problem.is_range[pair].all()),
        "at": [
            list(map(each.value_at, own.tolist()))
            for each, own in zip(variables, places, strict=True)
        ],
        "objective": search.responses[0].unscaled(objective).reshape(shape).tolist(),
        "excess": excess.reshape(-1, *shape).tolist(),
        "runs": [
            list(map(each.value_at, tried[:, j].tolist()))
            for each, j in zip(variables, pair, strict=True)
        ],
    }
