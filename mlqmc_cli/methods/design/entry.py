"""The entry `design` of the summary."""

from collections.abc import Mapping
from typing import NotRequired, TypedDict

from mlqmc_cli.core.summary import Numbers, Remarks

Value = float | int | str


class OfDesigns:
    """Marks the assessments from which the entry is made."""


class Figure(TypedDict):
    estimate: Numbers
    error: Numbers


class CandidateEntry(TypedDict):
    variables: dict[str, Value]
    outputs: dict[str, Figure]  # empty if the solver fails there
    feasible: bool | None  # None if the errors leave it open
    failures: int
    differences: NotRequired[dict[str, Figure]]  # in a sweep: this design less the first


class ConstraintEntry(TypedDict):
    """At the chosen design. `bound` is the estimate with its error on the side of the limit."""

    output: str
    kind: str  # "at_most" or "at_least"
    limit: float
    estimate: float
    bound: float | None
    met: bool
    # Looser limits, each with the objective that it would allow.
    looser: list[tuple[float, float]]


class Curve(TypedDict):
    """One response along one variable, through the chosen design."""

    value: list[float]
    low: list[float]
    high: list[float]


class Profile(TypedDict):
    variable: str
    is_range: bool
    at: list[Value]
    objective: Curve
    constraints: list[Curve]


class Region(TypedDict):
    """Over two variables, as (first, second). An excess of at most 0 meets every constraint."""

    variables: list[str]
    are_ranges: bool
    at: list[list[Value]]
    objective: list[list[float]]
    excess: list[list[list[float]]]  # with the errors subtracted, left out, and added
    runs: list[list[Value]]


class DesignEntry(Remarks):
    variables: dict[str, Value]  # of the chosen design, or of a sweep's first
    units: dict[str, str]
    candidates: list[CandidateEntry]
    avoided: list[dict[str, Value]]  # the designs at which the solver failed
    probabilities: list[str]  # the outputs that are
    limits: list[tuple[str, str, float]]  # the output, the kind and the limit
    # The rest is an optimisation's.
    objective: NotRequired[str]
    sense: NotRequired[str]  # "minimize" or "maximize"
    feasible: NotRequired[bool]
    confirmed: NotRequired[bool]
    gap: NotRequired[float | None]  # how much better than the estimate another design could be
    constraints: NotRequired[list[ConstraintEntry]]
    profiles: NotRequired[list[Profile]]
    region: NotRequired[Region]


def shown(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.6g}"


def in_words(values: Mapping[str, Value], units: Mapping[str, str]) -> str:
    return ", ".join(
        f"{name} = {shown(value)} {units.get(name, '')}".rstrip() for name, value in values.items()
    )


def titled(name: str, units: Mapping[str, str]) -> str:
    return f"{name} ({unit})" if (unit := units.get(name)) else name
