"""Validation of parameters and inputs, with messages that say what to change."""

import importlib.util
import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real

import numpy as np

from mlqmc_cli.arrays import Floats


def number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} = {value!r} is not a finite number; give one, without quotes")
    return float(value)


def positive(name: str, value: object) -> float:
    checked = number(name, value)
    if checked <= 0:
        raise ValueError(f"{name} = {value!r} is not positive; give a number above 0")
    return checked


def between(name: str, value: object, low: float, high: float) -> float:
    checked = number(name, value)
    if not low <= checked <= high:
        raise ValueError(f"{name} = {value!r} is out of range; give {low:g} to {high:g}")
    return checked


def integer(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} = {value!r} is not an integer; give one from {low} to {high}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} = {value!r} is out of range; give {low} to {high}")
    return int(value)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(f'"{option}"' for option in choices)
        raise ValueError(f"{name} = {value!r} is unknown; choose from {listed}")
    return value


def backend(value: object) -> str:
    """The name of one that is installed."""
    checked = choice("backend", value, ("numba", "jax"))
    if checked == "jax" and not importlib.util.find_spec("jax"):
        raise ValueError("backend = \"jax\" needs JAX; install it with pip install 'mlqmc[jax]'")
    return checked


def items(name: str, value: object, example: str) -> list[object]:
    """The entries of a non-empty list, tuple or array."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str | bytes) or not isinstance(value, Sequence) or not value:
        raise ValueError(f"{name} = {value!r} is not a list with entries; write it as {example}")
    return list(value)


def selection(name: str, value: object, choices: Sequence[str]) -> tuple[str, ...]:
    """One of the choices or a list of them, in the order of `choices`."""
    entries = [value] if isinstance(value, str) else items(name, value, f'["{choices[0]}"]')
    chosen = {choice(name, entry, choices) for entry in entries}
    return tuple(option for option in choices if option in chosen)


def location(name: str, value: object, dimensions: int) -> tuple[float, ...]:
    """A point of the unit cube."""
    example = str([0.5] * dimensions)
    coordinates = items(name, value, example)
    if len(coordinates) != dimensions:
        raise ValueError(
            f"{name} = {value!r} has {len(coordinates)} coordinates, but the domain has "
            f"{dimensions}; write it as {example}"
        )
    return tuple(between(f"{name}[{i}]", entry, 0, 1) for i, entry in enumerate(coordinates))


def existing_level(level: int, max_level: int, lowest: int = 0) -> int:
    if not lowest <= level <= max_level:
        raise ValueError(f"level {level} is out of range; use {lowest} to {max_level}")
    return level


def batch(x: Floats, columns: int) -> Floats:
    """`x` as contiguous read-only doubles, so that a kernel is compiled for one type only."""
    view = np.ascontiguousarray(x, dtype=np.float64).view()
    if view.ndim != 2 or view.shape[1] != columns:
        raise ValueError(f"the inputs have shape {view.shape}; expected (samples, {columns})")
    view.flags.writeable = False
    return view
