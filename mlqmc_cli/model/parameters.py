"""The study's `parameters`, matched to the signature that receives them."""

import contextlib
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from mlqmc_cli.core.wording import suggest
from mlqmc_cli.model.spec import ModelKeyError


def bind(
    target: Callable[..., Any], given: Mapping[str, Any], leading: int, ours: Collection[str] = ()
) -> dict[str, Any]:
    """Keywords for `target`, whose first `leading` arguments, and `ours`, are ours to pass."""
    try:
        everything = list(inspect.signature(target).parameters.values())
    except (TypeError, ValueError):  # compiled code without a signature
        return dict(given)
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    kinds = {parameter.kind for parameter in everything}
    named = [parameter for parameter in everything if parameter.kind not in variadic]
    if len(named) < leading and inspect.Parameter.VAR_POSITIONAL not in kinds:
        raise ModelKeyError("entry", "a function must take (level, x) as its first arguments")
    accepted = {
        parameter.name: parameter for parameter in named[leading:] if parameter.name not in ours
    }
    if leading or ours:
        accepted.pop("comm", None)
    bound: dict[str, Any] = {}
    for written, value in given.items():
        name = _matching_name(written, accepted)
        if name in bound:
            raise ModelKeyError(f"parameters.{written}", "is given twice. Keep one")
        if name is not None:
            bound[name] = _as_declared(value, accepted[name])
        elif inspect.Parameter.VAR_KEYWORD in kinds:
            bound[written] = value
        else:
            raise ModelKeyError(
                f"parameters.{written}",
                f"the model has no such parameter. {suggest(written, accepted)}",
            )
    for name, parameter in accepted.items():
        if parameter.default is parameter.empty and name not in bound:
            raise ModelKeyError(f"parameters.{name}", "is missing, and the model has no default")
    return bound


def takes_comm(function: Any) -> bool:
    try:
        return "comm" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def defaults_of(target: Callable[..., Any]) -> dict[str, Any]:
    try:
        parameters = inspect.signature(target).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def _matching_name(written: str, accepted: Mapping[str, Any]) -> str | None:
    if written in accepted:
        return written
    plain = re.sub(r"[\s-]+", "_", written.strip().lower())
    matches = [name for name in accepted if name.lower() == plain]
    return matches[0] if len(matches) == 1 else None


def _as_declared(value: Any, parameter: inspect.Parameter) -> Any:
    """A quoted number as a number, and 1e3 as a count, where the signature says so."""
    annotation = parameter.annotation
    if annotation is parameter.empty:
        annotation = type(parameter.default)
    declared = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    declared = declared.removesuffix(" | None")
    if isinstance(value, str) and declared == "bool":
        return {"true": True, "false": False}.get(value.strip().lower(), value)
    if isinstance(value, str) and declared in ("int", "float"):
        with contextlib.suppress(ValueError):
            value = float(value)
    if declared == "int" and isinstance(value, float) and value.is_integer():
        return int(value)
    return value
