"""Every key of a study, with its type, default and meaning. rules.py says how they combine."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from mlqmc_cli.points.spec import Kind
from mlqmc_cli.study import values as v

DEFAULT_MAX_LEVEL = 16
DEFAULT_REPLICATIONS = 8
DEFAULT_CONFIDENCE = 0.95
DEFAULT_POSTERIOR_TOLERANCE = 0.1

Auto = Annotated[Literal["auto"], v.Choice]
Distribution = str | dict[str, Any]


def key(default: Any, description: str, **options: Any) -> Any:
    return Field(default=default, description=description, **options)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def gives(self, name: str) -> bool:
        """Whether the user wrote this key."""
        return name in self.model_fields_set and getattr(self, name) is not None

    def as_written(self) -> dict[str, Any]:
        """The keys that the user gave, shaped like the TOML."""
        return self.model_dump(by_alias=True, exclude_unset=True, exclude_none=True)


class ModelOutputTable(Table):
    unit: str | None = key(None, "Shown with the output's name.")
    mesh: v.Paths | None = key(None, "The mesh file of a field: one, or a list from level 0.")
    per_cell: v.Flag | None = key(None, "The field has a value in each cell, not at each point.")
    file: v.InnerPath | None = key(None, "Where it is read. Default: output_file, or else stdout.")
    column: v.Column | None = key(None, "Of a table or array: a name, or a position from 0.")
    row: v.Position | None = key(None, "One row, from 0; -1 is the last. Default: all rows.")
    where: dict[str, v.Number | str] | None = key(
        None, "Only the rows that hold these values in these columns."
    )
    after: str | None = key(
        None, "The table is the one below the last line with this text.", min_length=1
    )
    before: str | None = key(
        None, 'The table ends above the next line with this text; with "", where the file does.'
    )
    join_pages: v.Flag | None = key(
        None, "Whether blocks of rows that are in doubt are pages of one table."
    )
    skip_empty: v.Flag | None = key(None, "Pass over the rows in which the column is empty.")
    reduce: (
        Annotated[Literal["max", "min", "max_abs", "mean", "rms", "sum", "integral"], v.Choice]
        | None
    ) = key(None, "One number from all the values.")
    against: v.Column | None = key(None, "The column of times or places, for at and for reduce.")
    at: v.Grid | None = key(None, "Interpolate onto these values of the column `against`.")
    key_: str | None = key(
        None, "The path of a value in a JSON, HDF5 or .npz file.", alias="key", min_length=1
    )
    pattern: str | None = key(
        None,
        "A regular expression with one group. Its last match counts, or all with row or reduce.",
        min_length=1,
    )


class SolverTable(Table):
    """The keys that say how a model is evaluated. A fidelity has its own."""

    entry: v.PathText | None = key(
        None, 'A bundled model, "package.module:name" or "file.py:name".'
    )
    parameters: dict[str, Any] = key(
        {}, "Passed to a class's constructor, or as keywords to a function."
    )
    outputs: dict[str, ModelOutputTable] | None = key(
        None, "A table for each output: its unit, and where a program writes it."
    )
    vectorized: v.Flag | None = key(None, "false: the model takes one point a call.")
    files: v.Paths | None = key(
        None,
        "Files and folders that the model reads, to watch for changes. With command, they are "
        "also copied into each working folder.",
    )
    command: v.Command | None = key(
        None, "In place of entry: a program and its arguments, or a list of such steps."
    )
    setup: v.Command | None = key(
        None, "With command: steps that run once a level. Their files reach every sample."
    )
    interface: Annotated[Literal["dakota", "dakota-aprepro"], v.Choice] | None = key(
        None, "With command: exchange Dakota's parameters and results files with it."
    )
    level_variable: v.Flag | None = key(
        None, "With interface: the parameters file holds level. Default: if the driver needs it."
    )
    link: v.Paths | None = key(
        None, "With command: large files and folders that it only reads. They are not copied."
    )
    keep: v.InnerPaths | None = key(None, "With command: the files to keep from each evaluation.")
    scratch: v.PathText | None = key(
        None, 'With command: where working folders go, such as "$TMPDIR". Default: beside the run.'
    )
    env: v.Variables | None = key(None, "With command: further environment variables.")
    template: v.Paths | None = key(
        None, "With command: an input file with placeholders, or several."
    )
    input_file: v.InnerPath | None = key(
        None, "With command: where the input goes. Default: the template's name, or stdin."
    )
    output_file: v.InnerPath | None = key(
        None, "With command: where the outputs are read. Default: stdout."
    )
    output_pattern: str | None = key(
        None, "With command: a regular expression whose groups hold the outputs."
    )
    decimal_mark: Literal[".", ","] | None = key(
        None, "With command: that of its output. Default: a point, and 1,5 is refused as ambiguous."
    )
    accept_exit_codes: v.ExitCodes | None = key(
        None, "With command: the exit codes of a successful run. Default: [0]."
    )
    failure_pattern: str | None = key(
        None,
        "With command: a regular expression that marks a failed run in its output. "
        "Default: a line that begins with FATAL.",
    )
    url: v.Url | None = key(None, "In place of entry: a UM-Bridge server.")
    config: dict[str, Any] | Annotated[list[dict[str, Any]], Field(min_length=1)] | None = key(
        None, "With url: a table for each level, or one table, to which level is added."
    )
    retries: v.Retries | None = key(
        None, "With url: further tries while the server cannot be reached. Default: 3."
    )


class FidelityTable(SolverTable):
    name: str = key(..., "Names the model in plans and reports.", min_length=1)
    cost: v.Positive | None = key(None, "Of one evaluation. Default: the model's, or measured.")
    level: v.Level | None = key(None, "The level that the model is given. Default: its position.")
    served_as: str | None = key(None, "With url: the server's model. Default: its only one.")


class ModelTable(SolverTable):
    dimension: v.Dimension | Annotated[list[v.Dimension], Field(min_length=1)] | None = key(
        None, "Random inputs of a sample: one number, or one per level."
    )
    inputs: str | v.InputTables | Annotated[list[Distribution], Field(min_length=1)] | None = key(
        None,
        'A table for each named input. Or, for the array x: "uniform" (default), "normal", a '
        "distribution, or one per coordinate.",
    )
    correlations: dict[str, dict[str, v.Correlation]] | None = key(
        None, "Rank correlations of pairs of named inputs: E.density = 0.5."
    )
    per_level: v.LevelValues | None = key(
        None, "Named values that depend on the level: a list from level 0, or start and factor."
    )
    cost: Annotated[list[v.Positive], Field(min_length=1)] | None = key(
        None, "Cost of one evaluation on each level. Default: the model's, or measured seconds."
    )
    max_level: v.Level | Annotated[list[v.Level], Field(min_length=1)] | None = key(
        None, "The finest level that exists. With axes, it may be one for each."
    )
    batch_size: v.Count | None = key(None, "The most samples to pass in one call.")
    fixed_batch_sizes: bool | None = key(
        None, "Pass only 1, 8, 64, ... samples in a call. By default, if the model imports JAX."
    )
    repeatable: v.Flag = key(
        True, "false: one input may give two outputs, so no stored sample is evaluated again."
    )
    name: str | None = key(None, "With url: the server's model. Default: its only one.")
    axes: v.Count | None = key(None, "The model takes a level for each of so many axes.")
    fidelities: list[FidelityTable] = key(
        [], "Unlike models on the same inputs. The last is the reference."
    )

    @property
    def is_program(self) -> bool:
        """Whether all that it evaluates are external programs."""
        parts = list(map(self.of_fidelity, range(len(self.fidelities)))) or [self]
        return all(each.command for each in parts)

    def of_fidelity(self, position: int) -> "ModelTable":
        """This table with one fidelity's keys in place of its own."""
        own = self.fidelities[position]
        given = {name: getattr(own, name) for name in SolverTable.model_fields if own.gives(name)}
        shared = {name: getattr(self, name) for name in self.model_fields_set - {"fidelities"}}
        if given.keys() & {"entry", "command", "url"}:
            units = {n: ModelOutputTable(unit=t.unit) for n, t in (self.outputs or {}).items()}
            kept = (set(ModelTable.model_fields) - set(SolverTable.model_fields)) | {"parameters"}
            shared = {name: each for name, each in shared.items() if name in kept - {"name"}}
            shared |= {"outputs": self.outputs if own.command else units} if self.outputs else {}
        return ModelTable.model_construct(
            **shared | given | ({"name": own.served_as} if own.served_as else {})
        )


class WeightsTable(Table):
    kind: Annotated[Literal["product", "pod", "spod"], v.Choice] = key(
        "product", "How the weights of single coordinates combine."
    )
    scale: v.Positive = key(1.0, "c in beta_j = c j^-p.")
    decay: v.NonNegative = key(2.0, "p in beta_j = c j^-p.")
    values: Annotated[list[v.Positive], Field(min_length=1)] | None = key(
        None, "beta_j as a list, in place of scale and decay."
    )


class SamplerTable(Table):
    kind: Annotated[Kind, v.Choice] = key("sobol", "The point set.")
    replications: v.Replications | None = key(
        None, "Independent randomisations. Default: 8, or 1 for iid, unrandomised and Bayesian."
    )
    randomize: v.Flag = key(True, "false: the plain rule, which has no error estimate.")
    periodize: v.Flag | None = key(None, "Apply the tent transform to a lattice. Default: true.")
    interlacing: v.Interlacing | None = key(
        None, "Digit interlacing, for higher order. Default: 2 for ipl, otherwise 1."
    )
    file: v.PathText | None = key(None, "A generating vector or matrices to use.")
    weights: WeightsTable | None = key(None, "Construct the rule for these coordinate weights.")
    padding: v.Flag | None = key(
        None, "Use iid coordinates beyond the set's dimension. Default: on added levels only."
    )


class LevelsTable(Table):
    coarsest: v.Level | Auto | None = key(
        None,
        'The first level. "auto" starts at 0 and drops levels that do harm. '
        'Default: "auto" with the automatic estimator, otherwise 0.',
    )
    max: v.Level = key(DEFAULT_MAX_LEVEL, "Levels are added as the bias needs, up to here.")
    finest: v.Level | None = key(None, "Exactly this last level: the target is its mean.")
    step: v.Step | Auto = key(
        "auto",
        'Use only every so many levels. "auto" skips levels that refine very little.',
    )
    warmup: v.Count | None = key(None, "Points per replication when a level is first sampled.")
    size: v.Sizes | None = key(
        None, "The per_level value that is the mesh size; or a list of sizes, or start and factor."
    )
    order: v.Order | None = key(
        None, "With size: the scheme's formal order. It is a prior, which the runs may overrule."
    )

    @property
    def given_step(self) -> int:
        return 1 if self.step == "auto" else self.step


class ToleranceTable(Table):
    rmse: v.Positive | dict[str, v.Positive] | None = key(
        None, "Root-mean-square error: one number, or a table by output."
    )
    absolute: v.Positive | dict[str, v.Positive] | None = key(
        None, "Bound on the error at the confidence: one number, or a table by output."
    )
    relative: v.Relative | dict[str, v.Relative] | None = key(
        None, "The same as a share of the mean. With absolute, the looser of the two applies."
    )
    confidence: v.Confidence | None = key(None, "Chance that the bound holds. Default: 0.95.")
    theta: v.Fraction | Auto = key(
        "auto",
        "With rmse, the share of the mean-square error left to bias; "
        "otherwise the share of the tolerance left to statistical error.",
    )
    outputs: v.Names | None = key(
        None, "The outputs that drive the run. Default: the derived ones, or else all."
    )
    norm: Annotated[Literal["max", "l2"], v.Choice] = key(
        "max", "For array outputs: every entry meets the tolerance, or their root mean square."
    )
    rarest: v.Relative | None = key(
        None, "Events at least this likely are looked for on the levels that could show them."
    )
    posterior: v.Relative | None = key(
        None,
        "With [calibration]: the root-mean-square error of each posterior mean, in posterior "
        "standard deviations. Default: 0.1.",
    )


class BudgetTable(Table):
    cost: v.Positive | None = key(None, "The most to spend, in the model's cost units.")
    runs: v.Runs | None = key(
        None, "The most new solver runs, on all levels together. With reuse it may be 0."
    )
    seconds: v.Seconds | None = key(None, "The most wall time to spend, over all restarts.")


class MethodTable(Table):
    allocation: Annotated[Literal["auto", "formula", "apriori", "greedy", "fixed"], v.Choice] = key(
        "auto", "How the samples are shared among the levels."
    )
    points: Annotated[list[v.Points], Field(min_length=1)] | None = key(
        None, "With fixed: points per replication on each level. 0.5 is one point of half of them."
    )
    error: Annotated[Literal["replications", "bayesian"], v.Choice] = key(
        "replications", "Where the sampling error estimate comes from."
    )
    estimator: Annotated[
        Literal[
            "auto",
            "emulator",
            "sampling",
            "extrapolated",
            "plain",
            "blue",
            "mfmc",
            "multi-index",
            "unbiased",
        ],
        v.Choice,
    ] = key(
        "auto",
        'How the samples are combined. Default: auto with allocation = "auto", otherwise plain.',
    )
    batch: v.Count | None = key(
        None, "With the emulator: the fewest runs in a round, to keep many workers busy."
    )


class RatesTable(Table):
    alpha: v.Positive | None = key(None, "The bias falls as 2^(-alpha level).")
    beta: v.Positive | None = key(None, "The corrections' variance falls as 2^(-beta level).")
    gamma: v.NonNegative | None = key(None, "The cost grows as 2^(gamma level).")
    lambda_: v.Positive | None = key(
        None, "The sampling error falls as points^(-lambda).", alias="lambda"
    )


class EstimatesTable(Table):
    variance: list[v.NonNegative] = key([], "Variance of one correction, per level.")
    covariance: list[list[v.Number]] = key([], "Or that of the fidelities, a row for each.")
    cost: list[v.Positive] | None = key(
        None, "Cost of one correction per level, or of each fidelity."
    )


class PoolTable(Table):
    name: str = key(..., "Names the pool in plans and reports.", min_length=1)
    workers: v.Ranks = key(..., "Its processes or MPI ranks.")
    parameters: dict[str, Any] = key({}, "Added to the model's parameters on this pool.")
    env: v.Environment = key(
        {}, "Environment variables, set before the model loads. A list gives one value a worker."
    )
    levels: Annotated[list[v.Level], Field(min_length=1)] | None = key(
        None, "The levels that it may take. Default: all."
    )
    cost: Annotated[list[v.Positive], Field(min_length=1)] | None = key(
        None, "Seconds of one correction on one worker, per level. Default: measured."
    )


class ResourcesTable(Table):
    strategy: Annotated[Literal["dynamic", "full", "serial"], v.Choice] = key(
        "dynamic",
        "full: each level has its own workers. serial: the main process alone, for a debugger.",
    )
    workers: v.Workers | None = key(
        None, "Local processes. Default: what the job is worth, up to the cores allowed."
    )
    walltime: v.Seconds | None = key(None, "Save and exit with code 75 after this long.")
    workers_per_level: v.PerLevel | None = key(
        None, "With full: each level's workers. Default: in proportion to its work."
    )
    cores_per_sample: v.PerLevel | None = key(
        None, "Ranks that share one sample, per level. The last entry holds for finer levels."
    )
    dedicated_coordinator: v.Flag = key(False, "Under MPI, rank 0 evaluates no samples.")
    pools: list[PoolTable] = key([], "Kinds of workers that differ in speed.")


class OutputTable(Table):
    path: v.PathText | None = key(None, "The run file. Default: runs/<name>.h5.")
    checkpoint_seconds: v.Interval = key(30.0, "Force finished samples to disk this often.")
    samples: v.Flag = key(True, "false: keep moments only.")
    inputs: v.Flag = key(False, "Store each sample's input too.")


class FailuresTable(Table):
    policy: Annotated[Literal["stop", "retry", "skip"], v.Choice] = key(
        "stop", "What a failed sample leads to."
    )
    retries: v.Replications | None = key(
        None, "Further tries of the same input. Default: 2 with retry, none with skip."
    )
    max_fraction: v.Fraction | None = key(
        None, "With skip: the share of the samples that may be left out."
    )
    timeout: v.Seconds | None = key(None, "A sample that takes longer has failed.")


class DerivedTable(Table):
    statistic: Annotated[
        Literal[
            "ratio",
            "weighted_mean",
            "variance",
            "std",
            "exceedance",
            "below",
            "quantile",
            "cvar",
            "sobol",
        ],
        v.Choice,
    ] = key(..., "What to compute from the output.")
    of: str = key("q", "The output.")
    over: str | None = key(None, "With ratio: the output whose mean is the denominator.")
    log_weight: str | None = key(
        None, "With weighted_mean: the output that holds the log-likelihood."
    )
    threshold: v.Number | None = key(None, "With exceedance or below: the value to compare with.")
    probability: v.Relative | None = key(
        None, "With quantile or cvar: the chance of a value below the quantile."
    )


class CalibrationTable(Table):
    data: v.PathText = key(..., "A table with a row for each experiment.")
    noise: dict[str, v.Noise] = key(
        ...,
        'For each measured output: a standard deviation, a share of the reading such as "2%", '
        'the name of a column, or "unknown".',
    )
    decimal_mark: Literal[".", ","] | None = key(
        None, "That of the table. Default: as its numbers show."
    )


class VariableTable(Table):
    low: v.Number | None = key(None, "The least value of a range.")
    high: v.Number | None = key(None, "The largest value of a range.")
    values: list[Any] | None = key(None, "In place of a range: a list of numbers, or of text.")
    unit: str | None = key(None, "Shown with the variable's name.")


class ConstraintTable(Table):
    at_most: v.Number | None = key(None, "The largest value allowed, its error included.")
    at_least: v.Number | None = key(None, "The least value allowed, its error included.")


class DesignTable(Table):
    minimize: str | None = key(None, "The objective: an output's mean, or a derived output.")
    maximize: str | None = key(None, "In place of minimize. With neither, the run is a sweep.")
    variables: dict[str, VariableTable] = key({}, "They reach the model by name, as inputs do.")
    constraints: dict[str, ConstraintTable] = key({}, "By output or derived output.")

    @property
    def objective(self) -> str | None:
        return self.minimize or self.maximize


class Study(Table):
    name: str | None = key(None, "Names the run. Default: the file's stem.", min_length=1)
    seed: v.Seed | None = key(None, "Determines every sample. Default: drawn once, then stored.")
    reuse: v.Paths = key([], "Run files and tables of finished evaluations to start from.")
    model: ModelTable | None = None
    sampler: SamplerTable = Field(default_factory=SamplerTable)
    levels: LevelsTable = Field(default_factory=LevelsTable)
    tolerance: ToleranceTable = Field(default_factory=ToleranceTable)
    budget: BudgetTable = Field(default_factory=BudgetTable)
    method: MethodTable = Field(default_factory=MethodTable)
    rates: RatesTable = Field(default_factory=RatesTable)
    estimates: EstimatesTable | None = None
    resources: ResourcesTable = Field(default_factory=ResourcesTable)
    output: OutputTable = Field(default_factory=OutputTable)
    failures: FailuresTable = Field(default_factory=FailuresTable)
    derived: dict[str, DerivedTable] = Field(default_factory=dict)
    calibration: CalibrationTable | None = None
    design: DesignTable | None = None

    @property
    def replications(self) -> int:
        if self.sampler.replications:
            return self.sampler.replications
        replicated = (
            self.sampler.kind != "iid"
            and self.sampler.randomize
            and self.method.error == "replications"
        )
        return DEFAULT_REPLICATIONS if replicated else 1

    @property
    def first_level(self) -> int:
        return self.levels.coarsest if isinstance(self.levels.coarsest, int) else 0

    @property
    def estimator(self) -> str:
        """That of sampling, which an emulator hands over to where it cannot serve."""
        applies = self.method.allocation == "auto" or self.method.gives("estimator")
        if not applies:
            return "plain"
        if self.method.estimator in ("auto", "emulator", "sampling"):
            return "blue" if self.fidelity_names else "auto"
        return self.method.estimator

    @property
    def fidelity_names(self) -> list[str]:
        if self.model and self.model.fidelities:
            return [each.name for each in self.model.fidelities]
        rows = self.estimates.covariance if self.estimates else []
        return [f"model {position}" for position in range(len(rows))]

    @property
    def drops_coarse_levels(self) -> bool:
        by_default = self.estimator in ("auto", "extrapolated") and self.method.allocation == "auto"
        return by_default if self.levels.coarsest is None else self.levels.coarsest == "auto"

    @property
    def last_fixed_level(self) -> int | None:
        """That of the last of `method.points`, if the levels are evenly spaced."""
        points = self.method.points
        return self.first_level + (len(points) - 1) * self.levels.given_step if points else None

    @property
    def has_tolerance(self) -> bool:
        return any(self.tolerance.gives(kind) for kind in ("rmse", "absolute", "relative"))

    @property
    def has_budget(self) -> bool:
        return any(map(self.budget.gives, BudgetTable.model_fields))

    @property
    def rereads_samples(self) -> bool:
        """Whether the planner needs the samples themselves, not only their moments."""
        fits = self.estimator not in ("plain", "extrapolated") and self.output.samples
        skips = self.failures.policy == "skip" and self.output.samples
        return (
            fits
            or skips
            or bool(self.derived or self.calibration)
            or self.method.error == "bayesian"
        )

    @property
    def confidence(self) -> float | None:
        """None when errors are root-mean-square errors."""
        if self.tolerance.gives("absolute") or self.tolerance.gives("relative"):
            return self.tolerance.confidence or DEFAULT_CONFIDENCE
        return self.tolerance.confidence

    @property
    def units(self) -> dict[str, str]:
        """Of the outputs that have one, derived outputs included."""
        tables = [self.model, *self.model.fidelities] if self.model else []
        outputs = {n: each for t in tables for n, each in (t.outputs or {}).items() if each.unit}
        units = {name: each.unit for name, each in outputs.items() if each.unit}
        for name, each in self.derived.items():
            unit = units.get(each.of)
            if unit and each.statistic in ("weighted_mean", "std", "quantile", "cvar"):
                units[name] = unit
            elif unit and each.statistic == "variance":
                units[name] = f"{unit}^2" if unit.isalpha() else f"({unit})^2"
        return units
