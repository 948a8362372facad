"""Any accepted form of model, behind one interface."""

import functools
import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.groups import Group
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.model.axes import Axes
from mlqmc_cli.model.calling import evaluation, function_parameters, instantiate, is_function
from mlqmc_cli.model.fidelities import Fidelities, FidelitiesProvenance
from mlqmc_cli.model.labels import LabelCheck, ShapeError
from mlqmc_cli.model.meshes import OutputMeshes
from mlqmc_cli.model.outputs import Named, as_pair, named_arrays, shapes, stacked
from mlqmc_cli.model.parameters import bind, takes_comm
from mlqmc_cli.model.prolongator import Prolongator
from mlqmc_cli.model.provenance import Provenance
from mlqmc_cli.model.source import load_source, model_traceback, source_of_object
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec
from mlqmc_cli.points.inputs import Inputs, NamedInputs, inputs_from


class Simulation:
    model: Any = None

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        # A program watches its own files, and so does each fidelity.
        watched = () if spec.command or spec.fidelities else spec.files or ()
        declared = {name: spec.existing("files", name) for name in watched}
        self._check_labels = LabelCheck()
        self._source, self.parameters = None, dict(spec.parameters)
        evaluate = self._load_fidelities() if spec.fidelities else self._load(declared)
        self.axes = self._axes()
        if self.axes and self._source and evaluate:
            evaluate = self._taking_an_index(evaluate)
        self.meshes = OutputMeshes(spec, self.model)
        self.comm: Any = None  # of the ranks that share the sample in hand, if there are several
        pair, sample = (getattr(self.model, name, None) for name in ("evaluate_pair", "sample"))
        self.takes_comm = any(map(takes_comm, (evaluate, pair, sample)))
        self._evaluate, self._evaluate_pair, self._sample = map(
            self._with_comm, (evaluate, pair, sample)
        )
        self.draws_own_numbers = self._has("sample") and not self._evaluates_points
        if not (self._evaluates_points or self.draws_own_numbers):
            raise ModelKeyError(
                "entry",
                f"{spec.entry} is not a model: it needs evaluate(level, x), or be f(level, x)",
            )
        for key in () if spec.fidelities else ("dimension", "inputs", "vectorized"):
            if getattr(spec, key) is not None and (self._has(key) or self.draws_own_numbers):
                raise ModelKeyError(key, "does not apply: the model sets this itself. Remove it")
        self.vectorized = bool(self._setting("vectorized", True))
        self._dimension = self._setting("dimension", self.inputs.dimension)
        self._cost = self._setting("cost", None)
        if spec.fidelities:
            self.vectorized, self._dimension = self.model.vectorized, self.model.dimension
        if self._dimension is None and not self.draws_own_numbers:
            raise ModelKeyError(
                "dimension", "is missing. Say how many random inputs the model takes"
            )
        is_fixed = not (callable(self._dimension) or np.ndim(self._dimension) or pair or self.axes)
        self.has_levels = not (getattr(evaluate, "ignores_level", False) and is_fixed)
        self.max_level = self._last_level() if self.has_levels else 0
        self.prolong = Prolongator(self.model, self.meshes, self.vectorized)
        self.prolongs = bool(self.prolong)
        self.antithetic = getattr(self.model, "antithetic", False) is True
        self.provenance = (
            FidelitiesProvenance(self.model)
            if spec.fidelities
            else Provenance(spec, self.model, self._source, self.parameters, self.inputs, declared)
        )
        # JAX compiles a model anew for each size of its inputs.
        is_compiled = self._setting("fixed_batch_sizes", self.provenance.imports("jax"))
        self.fixed_batch_sizes = self.vectorized and bool(is_compiled)
        if self.axes:
            self._refuse_with_axes()

    def _load(self, declared: Mapping[str, Path]) -> Any:
        """Sets the model and its inputs, and returns its evaluation."""
        spec = self.spec
        if spec.entry:
            where = (spec.entry, spec.folder, spec.parameters)
            if spec.model_object:
                self._source = source_of_object(spec.model_object, *where)
            else:
                self._source = load_source(*where, [*declared.values()])
            self.model, self.parameters = instantiate(self._source.target, spec)
        described = spec.with_variables(self._setting("inputs", None))
        self.inputs = inputs_from(
            "uniform" if described is None else described, spec.correlations, spec.folder
        )
        _refuse_shared_names(spec, self.inputs)
        if self._source:
            return evaluation(self._source.target, self.model, self.parameters, self.inputs, spec)
        self.model = _adapter(spec, self.inputs)
        return self.model.evaluate

    def _load_fidelities(self) -> Any:
        self.model = Fidelities(self.spec, Simulation)
        self.inputs = self.model.parts[0].inputs
        return self.model.evaluate

    def _axes(self) -> Axes | None:
        count, own = self._setting("axes", None), getattr(self.model, "max_level", None)
        # An object may have a member of this name for its own purposes, such as a plot's axes.
        if self.spec.axes is None and not hasattr(count, "__index__"):
            return None
        return Axes.of(count, own, *self.spec.axis_ends)

    def _refuse_with_axes(self) -> None:
        members = ("evaluate_pair", "sample", "pair_cost", "prolong", "output_meshes", "restrict")
        for member in filter(self._has, members if self._source else ()):
            raise ModelKeyError("axes", f"does not go with the model's {member}. Remove one")
        if self.spec.per_level and not self.spec.axes:
            raise ModelKeyError("axes", "is missing. With per_level, the study must give it too")
        for key, given in (("cost", self._cost), ("dimension", self._dimension)):
            if np.ndim(given):
                raise ModelKeyError(key, "a list by level does not apply to a model with axes")

    def as_given(self, level: Resolution) -> Resolution:
        """A level as the model knows it."""
        return self.axes.index(level) if self.axes else level

    def _taking_an_index(self, function: Any) -> Any:
        if takes_comm(function):
            return lambda level, x, comm: function(self.as_given(level), x, comm=comm)
        return lambda level, x: function(self.as_given(level), x)

    def _with_comm(self, function: Any) -> Any:
        if not takes_comm(function):
            return function
        return lambda *arguments: function(
            *arguments, comm=_lone_comm() if self.comm is None else self.comm
        )

    def _has(self, member: str) -> bool:
        return getattr(self.model, member, None) is not None

    def _setting(self, key: str, default: Any) -> Any:
        given = getattr(self.spec, key)
        return (
            given if given is not None else getattr(self.model, key) if self._has(key) else default
        )

    @property
    def _evaluates_points(self) -> bool:
        return self._evaluate is not None or self._has("evaluate_pair")

    def _last_level(self) -> int | None:
        declared, given = getattr(self.model, "max_level", None), self.spec.max_level
        if self.axes:
            plain = (each for each in (declared, given) if not isinstance(each, list | tuple))
            ends = [each for each in (*plain, self.axes.last_level) if each is not None]
            return min(ends, default=None)
        if isinstance(given, list):
            raise ModelKeyError("max_level", "is a list, but the model has no axes")
        if declared is not None and (not hasattr(declared, "__index__") or declared < 0):
            raise ModelKeyError("entry", f"the model's max_level must be a level, not {declared!r}")
        caps = [int(cap) for cap in (declared, given) if cap is not None]
        caps += [len(each) - 1 for each in (self._dimension, self._cost) if np.ndim(each)]
        return min(caps + [count - 1 for count in self.spec.listed_levels], default=None)

    def labels(self) -> dict[str, str]:
        return self._check_labels.seen()

    def review(self, first: int, last: int) -> list[str]:
        """Warnings about the inputs, and how those of these levels reach a program."""
        if self.spec.fidelities:
            return list(self.model.review())
        if not self.spec.command:
            return self.inputs.warnings
        x = self.inputs.typical(self.dimension(first))
        return [*self.inputs.warnings, *self.model.review(first, x, several_levels=last > first)]

    def check_parameters(self, changes: Mapping[str, Any]) -> None:
        """Their names only: constructing a pool's model may need that pool's hardware."""
        target, given = self._source and self._source.target, {**self.spec.parameters, **changes}
        if isinstance(target, type):
            bind(target, given, leading=0)
        elif is_function(target):
            function_parameters(self.model, self.spec, given)

    def dimension(self, level: Resolution) -> int:
        if self.draws_own_numbers:
            return 0
        value = self._per_level("dimension", self._dimension, level)
        if not (hasattr(value, "__index__") and value >= 1):
            raise InputError(f"The model's dimension({level}) is {value!r}; it must be a count.")
        if self.inputs.dimension is not None and value > self.inputs.dimension:
            raise ModelKeyError(
                "inputs",
                f"covers {self.inputs.dimension} coordinates, but level {level} takes {value}. "
                "List one distribution for each, or give a single one for all",
            )
        if isinstance(self.inputs, NamedInputs) and value < self.inputs.fewest_coordinates:
            raise ModelKeyError(
                "dimension",
                f"level {level} takes {value} of the {self.inputs.dimension} random inputs. Only "
                "a last, uncorrelated vector may be shorter on some levels",
            )
        return operator.index(value)

    @property
    def declares_cost(self) -> bool:
        return self._cost is not None or self._has("pair_cost")

    @property
    def prices_only_pairs(self) -> bool:
        return self._cost is None and self._has("pair_cost")

    def cost(self, group: Group) -> float:
        """The declared cost of one sample."""
        level, is_pair = group.resolution, len(group) > 1 and group.is_neighbouring
        if self._has("pair_cost") and (self._cost is None or (is_pair and self.spec.cost is None)):
            terms = [self._per_level("pair_cost", self.model.pair_cost, level)]
        else:
            terms = [self._per_level("cost", self._cost, each) for each in group]
        for term in terms:
            if not (hasattr(term, "__float__") and 0 < term < math.inf):
                raise InputError(
                    f"The model's cost near level {level} is {term!r}; it must be > 0."
                )
        return float(sum(terms))

    def _per_level(self, member: str, given: Any, level: Resolution) -> Any:
        if not callable(given):
            return given[level] if np.ndim(given) else given
        level = self.as_given(level) if self._source else level
        try:
            return given(level)
        except MlqmcError:
            raise
        except Exception as error:
            raise MlqmcError(
                f"The model's {member}({level}) failed. If it has no such level, set its "
                f"max_level.\n{model_traceback(error)}"
            ) from None

    def set_up(self, group: Group) -> None:
        """Does what these levels need once, which is no part of a sample's cost."""
        self.prolong.set_up(group.levels[-1], group.level)
        for level in group if self.spec.setup or self.spec.fidelities else ():
            self.model.set_up(level)

    def name_sample(self, name: str) -> None:
        """Tells a program where to keep the files of the sample that comes next."""
        if self.spec.fidelities:
            for part in self.model.parts:
                part.name_sample(name)
        elif self.spec.keep:
            self.model.sample_name = name

    def evaluate(self, group: Group, x: Floats) -> list[Named]:
        """Each member's outputs, on the finest member's grid. May overwrite `x`."""
        if self.vectorized:
            return self._checked(group, self._call(group, x), len(x))
        rows = [self._checked(group, self._call(group, point), None) for point in x]
        return [stacked(member) for member in zip(*rows, strict=True)]

    def _call(self, group: Group, x: Floats) -> Iterator[Any]:
        """What the model returns for each member, unchecked, one call after the other."""
        if self._uses_pair(group):
            yield from as_pair(self._evaluate_pair(group.level, x), "evaluate_pair")[: len(group)]
            return
        for level, own in self.member_inputs(group, x).items():
            yield self._evaluate(level, own)

    def member_inputs(self, group: Group, x: Floats) -> dict[Resolution, Floats]:
        """`x` is one point, unless the model is vectorized."""
        if group.has_indices:
            return {level: x[..., : self.dimension(level)].copy() for level in group}
        inputs = {group.level: x}
        for level in range(group.level, group.levels[-1], -1):
            inputs[level - 1] = self._coarse_input(level, inputs[level])
        return {level: inputs[level] for level in group.levels}

    def _checked(self, group: Group, returned: Iterable[Any], count: int | None) -> list[Named]:
        fine, *coarser = (
            named_arrays(each, count, level, self._check_labels)
            for level, each in zip(group, returned, strict=False)
        )
        members = [fine]
        if self.meshes:
            self.meshes.check(group.level, fine)
        for level, outputs in zip(group.levels[1:], coarser, strict=True):
            # A model that returns both members at once may have prolonged the coarse one itself.
            at_once = self.draws_own_numbers or self._uses_pair(group)
            if not (at_once and shapes(outputs) == shapes(fine)):
                outputs = self.prolong(level, group.level, outputs)
            if shapes(outputs) != shapes(fine):
                raise ShapeError(
                    f"level {group.level} returns {shapes(fine)} but level {level} gives "
                    f"{shapes(outputs)}. Return the same outputs on every level, or map them with "
                    "prolong(level, y)"
                )
            members.append(outputs)
        return members

    def _coarse_input(self, level: int, x: Floats) -> Floats:
        """A copy, to be taken first: the model may change x in place."""
        if self._has("restrict"):
            return np.array(self.model.restrict(level, x.copy()), order="C")
        if (taken := self.dimension(level - 1)) > x.shape[-1]:
            raise ShapeError(f"level {level - 1} takes more inputs than level {level}")
        return x[..., :taken].copy()

    def assist(self, group: Group, x: Floats) -> None:
        """The calls of `evaluate`, on a rank whose outputs do not count and may be None."""
        for rows in [x] if self.vectorized else x:
            if self._uses_pair(group):
                self._evaluate_pair(group.level, rows)
            else:
                list(self._call(group, rows))

    def assist_sample(self, level: int, count: int, rng: "np.random.Generator") -> None:
        self._sample(level, count, rng)

    @property
    def takes_any_group(self) -> bool:
        """False if the model couples its levels itself, and so has only the ordinary groups."""
        return self._evaluate_pair is None and not self.draws_own_numbers

    def _uses_pair(self, group: Group) -> bool:
        is_pair = len(group) > 1 and group.is_neighbouring
        return self._evaluate_pair is not None and (is_pair or self._evaluate is None)

    @property
    def evaluates_levels_alone(self) -> bool:
        return self._evaluate is not None

    @property
    def couples_itself(self) -> bool:
        """Whether the model's own code answers for a pair's coarse values having the right mean."""
        has_coupling = self._has("restrict") or self._has("evaluate_pair")
        return self.draws_own_numbers or bool(self._source and has_coupling)

    def shares_inputs(self, first: int, last: int) -> bool:
        """Whether a coordinate of the point is the same input on every level."""
        if self.draws_own_numbers:
            return False
        following = min(first + 1, last)
        return not self.couples_itself or self.dimension(first) == self.dimension(following)

    def sample(self, group: Group, count: int, rng: "np.random.Generator") -> list[Named]:
        return self._checked(group, as_pair(self._sample(group.level, count, rng), "sample"), count)

    def usable_levels(self, first: int, last: int, most_dimensions: int) -> tuple[int, int | None]:
        """The last level up to `last` whose inputs fit, and the dimension that does not."""
        for level in range(first, last + 1):
            if (dimension := self.dimension(level)) > min(most_dimensions, limits.DIMENSION):
                return level - 1, dimension
        return last, None


@functools.cache
def _lone_comm() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI.COMM_SELF


def _adapter(spec: ModelSpec, inputs: Inputs) -> Any:
    from mlqmc_cli.model.named_server import NamedServer, ServerWithLevels
    from mlqmc_cli.model.offline import Offline
    from mlqmc_cli.model.program.adapter import Program

    if not spec.url:
        return Program(spec, inputs) if spec.command else Offline(spec.may_have_one_level)
    return NamedServer(spec, inputs) if isinstance(inputs, NamedInputs) else ServerWithLevels(spec)


def _refuse_shared_names(spec: ModelSpec, inputs: Inputs) -> None:
    named = [each.name for each in inputs.variables] if isinstance(inputs, NamedInputs) else []
    first: dict[str, str] = {}
    for key, names in (
        ("inputs", named),
        ("per_level", spec.per_level),
        ("parameters", spec.parameters),
    ):
        for name in names or ():
            if first.setdefault(name, key) != key:
                raise ModelKeyError(f"{key}.{name}", f"is also under model.{first[name]}. Keep one")
