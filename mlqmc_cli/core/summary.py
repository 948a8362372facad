"""The summary of a run or a plan: what `--json` prints, and the run file holds.

An analysis may add an entry of its own, whose type stands beside its `AnalysisReport`. A key is
`NotRequired` if only some runs have it, or if an older release did not write it. None stands for
a number that is not known, as NaN does until the summary has been through JSON.
"""

from typing import Any, Literal, NotRequired, TypedDict

# A number or an array of them: NumPy's until the summary has been through JSON, then lists.
Numbers = Any

Status = Literal[
    "planned", "running", "converged", "complete", "unconverged", "interrupted", "failed"
]
FINISHED: tuple[Status, ...] = ("converged", "complete", "unconverged")
UNFINISHED: tuple[Status, ...] = ("running", "interrupted", "failed")

# With an input's label, this names a column that a tolerance binds, but that is no output.
POSTERIOR_MEAN = "the posterior mean of "


class OutputEntry(TypedDict):
    """Each figure has the output's shape."""

    estimate: Numbers
    std_error: Numbers
    bias: Numbers
    error: Numbers
    # The three parts that add up to the estimate.
    plain_estimate: NotRequired[Numbers]
    control_variates: NotRequired[Numbers]
    extrapolation: NotRequired[Numbers]
    labels: NotRequired[list[Any]]  # of the entries, in the output's shape
    unit: NotRequired[str]


class GroupKeys(TypedDict, total=False):
    """What tells a group from the plain level that it is listed under."""

    index: list[int]
    models: list[str]
    design: str
    serves: str


class LevelEntry(GroupKeys):
    """One group. `mean` and `variance` are those of its term, for the entry `output`."""

    level: int
    points: int
    replications: int
    samples: int
    mean: float | None
    variance: float | None
    cost: float | None
    failures: int
    output: NotRequired[str | None]
    optimal: NotRequired[float]  # a plan's points, before rounding


class PoolEntry(TypedDict):
    name: str
    samples: Numbers  # by group
    # The rest is a plan's.
    workers: NotRequired[int]
    optimal: NotRequired[Numbers]
    cost: NotRequired[Numbers]
    wall_time_alone: NotRequired[float | None]
    saving: NotRequired[float | None]


class Tolerance(TypedDict):
    """With `rmse` if there is no confidence, and otherwise with `absolute`."""

    rmse: NotRequired[Any]  # a number, or one for each output by name
    absolute: NotRequired[Any]
    posterior: NotRequired[float]
    relative: Any
    confidence: float | None
    norm: str


class DerivedEntry(TypedDict):
    """A table under `[derived]`, with the keys that its statistic uses."""

    statistic: str
    of: str
    over: NotRequired[str]
    log_weight: NotRequired[str]
    threshold: NotRequired[float]
    probability: NotRequired[float]


class Worst(TypedDict):
    """The output, or the entry of one, that is furthest from its tolerance."""

    output: str
    estimate: float | None
    error: float | None
    tolerance: float | None


class Findings(TypedDict, total=False):
    warnings: list[str]
    advice: list[str]


class Remarks(Findings):
    """An entry that explains itself to the reader."""

    words: str


class Split(Remarks):
    """How the tolerance is shared between bias and sampling error."""

    theta: float


class EstimatorEntry(Remarks):
    """Beyond the name, the keys are those of a ladder of levels."""

    name: str
    control_variates: NotRequired[list[int]]  # the levels that have them
    extrapolated: NotRequired[bool]
    dropped_levels: NotRequired[list[int]]
    step: NotRequired[int]
    weights: NotRequired[Numbers]
    plain_error: NotRequired[float | None]
    plain_cost: NotRequired[float | None]


class BlindSpot(Remarks):
    """An event with a chance below `probability` may have escaped these samples."""

    level: int | None
    samples: int
    probability: float
    extreme_inputs: NotRequired[int]


class MeshError(Remarks):
    level: int
    outputs: dict[str, float | None]  # None where an output diverges


class Answer(TypedDict):
    """The part of a summary that the samples decide."""

    outputs: dict[str, OutputEntry]
    driving_outputs: NotRequired[list[str]]
    rates: dict[str, float | None]
    worst: NotRequired[Worst]
    split: Split | None
    monte_carlo_cost: NotRequired[float | None]


class Schedule(TypedDict, total=False):
    """A plan's times, in seconds."""

    workers: int
    wall_time: float | None  # if samples could be split freely
    predicted_seconds: float | None
    efficiency: float | None
    # A low and a high figure that hold nine times in ten, for the cost and for the time.
    cost_range: list[float] | None
    seconds_range: list[float] | None


class Summary(Answer, Schedule):
    name: str
    status: Status
    reason: str
    levels: list[LevelEntry]
    total_cost: float
    evaluations: NotRequired[list[int]]  # solver runs, by level from 0 on
    reused_runs: NotRequired[int]  # further ones that were copied from the study's `reuse`
    repeated_runs: NotRequired[int]  # further ones that only checked a result, under budget.runs
    cost_unit: str
    seconds: float
    warnings: list[str]
    advice: list[str]
    seed: int | None
    pools: list[PoolEntry]
    sampler: str
    allocation: str
    tolerance: Tolerance
    derived: NotRequired[dict[str, DerivedEntry]]
    estimator: NotRequired[EstimatorEntry | None]
    blind_spot: NotRequired[BlindSpot | None]
    mesh_error: NotRequired[MeshError | None]
    stored_samples: NotRequired[int]


def is_calibration(summary: Summary) -> bool:
    """If so, its outputs are under the posterior, and its stored samples are not."""
    return "posterior" in summary.get("tolerance", ())
