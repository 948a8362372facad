"""What [design] needs of its own keys and of the rest of the study."""

import math
from collections.abc import Iterator
from typing import Any

from mlqmc_cli.core import limits
from mlqmc_cli.study.schema import ConstraintTable, DesignTable, Study, VariableTable

Problems = Iterator[tuple[str, str]]

# A solver may well fail in most of the variables' ranges, which are chosen before any run.
_MOST_FAILING = 0.75


def with_design_defaults(document: dict[str, Any]) -> dict[str, Any]:
    """A design at which the solver fails is avoided, unless the study has a policy of its own."""
    failures = document.get("failures", {})
    if "design" not in document or not isinstance(failures, dict) or "policy" in failures:
        return document
    return document | {"failures": {"policy": "skip", "max_fraction": _MOST_FAILING} | failures}


def conflicts(study: Study) -> Problems:
    if (design := study.design) is None:
        return
    if design.minimize and design.maximize:
        yield "design.maximize", "does not go with minimize. Keep one, and constrain the other"
    if not design.variables:
        yield "design.variables", "is missing. Give each, as in width = { low = 1, high = 4 }"
    if len(design.variables) > limits.DESIGN_VARIABLES:
        yield "design.variables", f"has more than the limit of {limits.DESIGN_VARIABLES}"
    for name, variable in design.variables.items():
        if reason := _fault_of_variable(variable):
            yield f"design.variables.{name}", reason
    for name, constraint in design.constraints.items():
        if reason := _fault_of_constraint(constraint, _is_probability(study, name)):
            yield f"design.constraints.{name}", reason
    yield from _beside_the_rest(study, design)


def _is_probability(study: Study, name: str) -> bool:
    return name in study.derived and study.derived[name].threshold is not None


def _fault_of_variable(variable: VariableTable) -> str | None:
    low, high, values = variable.low, variable.high, variable.values
    if values is None:
        if low is None or high is None:
            return "needs low and high, or a list of values"
        return None if 0 < high - low < math.inf else "low must be below high"
    if low is not None or high is not None:
        return "has both a range and values. Keep one"
    kinds = set(map(type, values))
    are_numbers = kinds <= {int, float} and all(abs(each) < 1e300 for each in values)
    if not (values and (are_numbers or kinds == {str})):
        return "values must be a list of numbers, or a list of text"
    return "lists a value twice" if len(set(values)) < len(values) else None


def _fault_of_constraint(constraint: ConstraintTable, is_probability: bool) -> str | None:
    given = [each for each in (constraint.at_least, constraint.at_most) if each is not None]
    if not given:
        return "needs at_most or at_least"
    if len(given) == 2 and given[0] >= given[1]:
        return "at_least must be below at_most, with room for the error"
    if is_probability and not all(0 < each < 1 for each in given):
        return "is a probability, so its limit must be above 0 and below 1"
    return None


def _beside_the_rest(study: Study, design: DesignTable) -> Problems:
    if study.method.allocation != "auto" or study.estimates:
        yield "design", 'chooses its own runs, which needs allocation = "auto" and no [estimates]'
    if study.method.estimator not in ("auto", "emulator", "sampling"):
        yield "method.estimator", 'with [design], it is "auto", "emulator" or "sampling"'
    if study.calibration:
        yield "design", "does not go with [calibration]. Calibrate first, in a study of its own"
    if study.tolerance.rarest:
        yield "tolerance.rarest", "does not go with [design]. Constrain a [derived] probability"
    for name in filter(None, [design.objective, *design.constraints]):
        if name in study.derived and study.derived[name].statistic == "sobol":
            yield f"derived.{name}", "Sobol' indices can be neither an objective nor a constraint"
    correlations = (study.model and study.model.correlations) or {}
    for first, others in correlations.items():
        for name in design.variables.keys() & {first, *others}:
            yield f"model.correlations.{first}", f"{name} is a design variable, and not random"
    tolerance = study.tolerance
    given = [each for each in (tolerance.rmse, tolerance.absolute, tolerance.relative) if each]
    is_bound = (not isinstance(each, dict) or design.objective in each for each in given)
    if design.objective and given and not any(is_bound):
        yield (
            "tolerance",
            f"has none for {design.objective}. It says how near the optimum the design must be",
        )
