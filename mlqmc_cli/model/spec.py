"""The study's [model] table, in a form that travels to workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.errors import ModelKeyError
from mlqmc_cli.model.axes import Axes

if TYPE_CHECKING:
    from mlqmc_cli.model.objects import ModelObject

__all__ = ["Fidelity", "ModelKeyError", "ModelSpec"]


@dataclass(frozen=True)
class Fidelity:
    name: str
    level: int | None
    cost: float | None
    keys: Mapping[str, Any]  # of ModelSpec, in place of those of [model]


@dataclass(frozen=True)
class ModelSpec:
    entry: str | None
    folder: Path
    parameters: Mapping[str, Any] = field(default_factory=dict)
    dimension: int | list[int] | None = None
    inputs: Any = None
    correlations: Mapping[str, Mapping[str, float]] | None = None
    per_level: Mapping[str, Any] | None = None
    outputs: Mapping[str, Mapping[str, Any]] | None = None
    meshes: Mapping[str, list[str]] = field(default_factory=dict)  # files, by output and level
    per_cell: Sequence[str] = ()  # the outputs with a value in each cell of their mesh
    cost: list[float] | None = None
    vectorized: bool | None = None
    max_level: int | list[int] | None = None
    axes: int | None = None
    fidelities: Sequence[Fidelity] = ()
    batch_size: int | None = None
    fixed_batch_sizes: bool | None = None
    files: list[str] | None = None
    repeatable: bool = True

    command: list[str] | list[list[str]] | None = None
    setup: list[str] | list[list[str]] | None = None
    interface: str | None = None
    level_variable: bool | None = None
    link: list[str] | None = None
    keep: list[str] | None = None
    scratch: str | None = None
    env: Mapping[str, str] | None = None
    template: list[str] | None = None
    input_file: str | None = None
    output_file: str | None = None
    output_pattern: str | None = None
    decimal_mark: str | None = None
    accept_exit_codes: list[int] | None = None
    failure_pattern: str | None = None

    url: str | None = None
    name: str | None = None
    config: dict[str, Any] | list[dict[str, Any]] | None = None
    retries: int | None = None

    # From the rest of the study, for a program.
    workspace: Path | None = None
    timeout: float | None = None
    several_levels: bool | None = None  # None: the study does not say
    cores: tuple[int, ...] = (1,)  # by level; the last entry holds beyond
    worker: int = 0  # its working folders bear this number

    model_object: "ModelObject | None" = None  # what `entry` stands for, if given from Python
    variables: Mapping[str, Any] = field(default_factory=dict)  # of a design, as inputs' tables
    first_level: int = 0
    offline: bool = False  # its results come from elsewhere, so the program need not be here
    reuses: bool = False  # the study starts from finished evaluations

    @property
    def may_have_one_level(self) -> bool:
        """If the solver is not told its level. `ask` tells it, unless earlier runs set the form."""
        return self.several_levels is None and (self.reuses or not self.offline)

    @property
    def runs_programs(self) -> bool:
        return bool(self.command) or any(each.keys.get("command") for each in self.fidelities)

    @property
    def axis_ends(self) -> list[Any]:
        """The study's limits on the axes: `max_level`, and one for each list in `per_level`."""
        lists = (
            each
            for each in (self.per_level or {}).values()
            if isinstance(each, dict) and "values" in each
        )
        return [self.max_level] + [
            [
                len(each["values"]) - 1 if axis == each["axis"] else None
                for axis in range(self.axes or 0)
            ]
            for each in lists
        ]

    def with_variables(self, inputs: Any) -> Any:
        """The description of the inputs, if there is one, with the design variables after them."""
        from mlqmc_cli.points.inputs import are_named  # loads NumPy, which a relaying rank spares

        if not self.variables:
            return inputs
        if (inputs and not are_named(inputs)) or self.dimension:
            raise ModelKeyError(
                "dimension" if self.dimension else "inputs",
                "[design] needs a name for each input, as in [model.inputs.load], and no dimension",
            )
        for name in (name for name in self.variables if name in (inputs or ())):
            raise ModelKeyError(f"inputs.{name}", "is also an input of the model. Keep one")
        return {**(inputs or {}), **self.variables}

    def as_given(self, level: Resolution) -> int | list[int]:
        """A level as a program or a server gets it."""
        given = Axes.of(self.axes, *self.axis_ends).index(level) if self.axes else level
        return list(given) if isinstance(given, tuple) else given

    def values_on(self, level: Resolution) -> dict[str, Any]:
        """Of `per_level`. Whole numbers stay whole, as counts of cells and steps must."""
        values: dict[str, Any] = {}
        index: Any = self.as_given(level) if self.per_level else level
        for name, given in (self.per_level or {}).items():
            own = index[given["axis"]] if self.axes else index
            listed = given if isinstance(given, list) else given.get("values")
            value = listed[own] if listed else given["start"] * given["factor"] ** own
            # Rounding takes 0.3 * 0.1 from 0.030000000000000002 to what a person would write.
            is_computed = isinstance(value, float) and not listed
            values[name] = float(f"{value:.15g}") if is_computed else value
        return values

    @property
    def units(self) -> dict[str, str]:
        """Of the outputs that have one."""
        return {
            name: each["unit"] for name, each in (self.outputs or {}).items() if each.get("unit")
        }

    @property
    def listed_levels(self) -> list[int]:
        """The length of each list in `per_level`, and of each list of several meshes."""
        lists = [each for each in (self.per_level or {}).values() if isinstance(each, list)]
        return [*map(len, lists), *(len(each) for each in self.meshes.values() if len(each) > 1)]

    def existing(self, key: str, name: str) -> Path:
        """The file that `key` names; for `files` and `link`, a folder will do."""
        path = self.folder / Path(name).expanduser()
        if not (path.is_file() or (key in ("files", "link") and path.is_dir())):
            raise ModelKeyError(key, f"there is no file {path}. Paths start at the study's folder")
        return path
