"""Creating a Python model, and handing it its inputs in the way that its signature asks for."""

import functools
import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, cast

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.model.parameters import bind, takes_comm
from mlqmc_cli.model.source import model_traceback
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec
from mlqmc_cli.points.inputs import Inputs, NamedInputs, are_named
from mlqmc_cli.points.inputs.named import check_names

Evaluate = Callable[..., Any]
_MEMBERS = ("evaluate", "evaluate_pair", "sample")


@dataclass(frozen=True)
class Signature:
    """How a function takes what mlqmc has for it."""

    leading: tuple[str, ...]  # "level" and "x", where it takes them by position
    keywords: tuple[str, ...]


def signature_of(function: Evaluate, names: list[str], spec: ModelSpec) -> Signature:
    """Raises if one of the inputs, which have these `names`, would not reach the function."""
    check_names(names)
    signature = _signature(function, names, spec)
    _refuse_lost_values(function, signature, names, spec)
    return signature


def _signature(function: Evaluate, names: list[str], spec: ModelSpec) -> Signature:
    offered = [*names, *(spec.per_level or ())]
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # compiled code without a signature
        parameters = []
    # A class may take a parameter named `level`, which is not the one that `evaluate` takes.
    free = [p.name for p in parameters if p.name == "level" or p.name not in spec.parameters]
    if not offered and free == ["x"]:
        return Signature((), ("x",))  # a model without levels
    if not (parameters and offered):
        return Signature(("level", "x"), ())
    own = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
    keywords = [name for name in offered if name in own or len(own) < len(parameters)]
    if (not names and own[:1] != ["x"]) or (own[1:2] == ["x"] and "x" not in names):
        return Signature(("level", "x"), tuple(keywords))
    keywords += [name for name in ("level", "x") if name in own and name not in offered]
    takes_first = own and own[0] not in (*keywords, *spec.parameters, "comm")
    if takes_first and parameters[0].default is parameters[0].empty and "level" not in keywords:
        return Signature(("level",), tuple(keywords))
    return Signature((), tuple(keywords))


def instantiate(target: Any, spec: ModelSpec) -> tuple[Any, dict[str, Any]]:
    """The object that holds the optional members, and its parameters."""
    if isinstance(target, type):
        parameters = bind(target, spec.parameters, leading=0)
        try:
            return target(**parameters), parameters
        except (ValueError, TypeError) as error:
            refused = isinstance(error, ValueError) and (parameters or spec.parameters)
            if refused or target.__module__.startswith("mlqmc_models."):
                raise ModelKeyError("parameters", f"the model refuses them: {error}") from None
            raise MlqmcError(f"Creating the model failed:\n{model_traceback(error)}") from None
        except (Exception, SystemExit) as error:
            raise MlqmcError(f"Creating the model failed:\n{model_traceback(error)}") from None
    if not is_function(target):
        if spec.parameters and any(hasattr(target, member) for member in _MEMBERS):
            raise ModelKeyError("parameters", "the entry is an object already. Name its class")
        return target, {}
    return target, function_parameters(target, spec, spec.parameters)


def is_function(target: Any) -> bool:
    is_object = isinstance(target, type) or any(hasattr(target, each) for each in _MEMBERS)
    return callable(target) and not is_object


def function_parameters(function: Evaluate, spec: ModelSpec, given: Any) -> dict[str, Any]:
    inputs = spec.with_variables(spec.inputs or getattr(function, "inputs", None))
    signature = signature_of(function, list(inputs or ()) if are_named(inputs) else [], spec)
    return bind(function, given, len(signature.leading), signature.keywords)


def _refuse_lost_values(
    function: Evaluate, signature: Signature, named: list[str], spec: ModelSpec
) -> None:
    takes_x = "x" in (*signature.leading, *signature.keywords) and "x" not in named
    needed = {f"inputs.{name}": name for name in named if not takes_x}
    for key, name in (
        needed | {f"per_level.{name}": name for name in spec.per_level or ()}
    ).items():
        if name not in signature.keywords:
            raise ModelKeyError(
                key,
                f"the model has no parameter '{name}'. "
                f"{_nearest_parameter(function, name, signature.keywords)}Add one"
                + ", or take all inputs as the array x"
                * key.startswith("inputs"),
            )


def _nearest_parameter(function: Evaluate, name: str, taken: Collection[str]) -> str:
    try:
        free = [each for each in inspect.signature(function).parameters if each not in taken]
    except (TypeError, ValueError):
        return ""
    return f"{hint} " if (hint := suggest(name, free)).startswith("Did") else ""


def evaluation(
    target: Any, model: Any, parameters: dict[str, Any], inputs: Inputs, spec: ModelSpec
) -> Evaluate | None:
    """The model's evaluation as f(level, x), with a `comm` parameter if the model has one."""
    function: Evaluate | None = getattr(model, "evaluate", model if callable(model) else None)
    variables = inputs.variables if isinstance(inputs, NamedInputs) else []
    by_name_only = [f"per_level.{name}" for name in spec.per_level or ()]
    by_name_only += [f"inputs.{each.name}" for each in variables if each.marginal is None]
    if by_name_only and (function is None or getattr(model, "evaluate_pair", None)):
        raise ModelKeyError(
            by_name_only[0], "reaches evaluate, but not evaluate_pair or sample. Use parameters"
        )
    if function is None:
        return None
    names = [each.name for each in variables]
    signature = signature_of(function, names, spec)
    for each in variables:
        if each.marginal is None and each.name not in signature.keywords:
            raise ModelKeyError(
                f"inputs.{each.name}",
                "is a constant, and so is not in x. Give the model a parameter of this name",
            )
    if is_function(target):
        function = functools.partial(function, **parameters)
    if signature == Signature(("level", "x"), ()):
        return function

    def call(level: Any, x: Floats, **further: Any) -> Any:
        values = {"level": level, "x": x, **spec.values_on(level), **inputs.by_name(x)}
        leading = (level, x)[: len(signature.leading)]
        return function(*leading, **{name: values[name] for name in signature.keywords}, **further)

    found: Any = (
        (lambda level, x, comm: call(level, x, comm=comm)) if takes_comm(function) else call
    )
    sees_level = "level" in (*signature.leading, *signature.keywords) or spec.per_level
    found.ignores_level = not sees_level
    return cast(Evaluate, found)
