"""Whatever a model returns, checked and turned into named arrays of floats."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.layout import DEFAULT_NAME
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.model.labels import LabelCheck, ShapeError, by_name, unmasked

Named = dict[str, Floats]


def named_arrays(returned: Any, count: int | None, level: Resolution, check: LabelCheck) -> Named:
    """Copies, since a model may reuse its buffers. `count` is None for a single point."""
    outputs = by_name(returned, batched=count is not None)
    if outputs is None:
        outputs = {DEFAULT_NAME: returned}
    if not outputs:
        raise ShapeError("the model returned an empty dict")
    for name, value in outputs.items():
        check(level, name, value, batched=count is not None)
    arrays = {_name(name): _numbers(name, value, count) for name, value in outputs.items()}
    if (values := sum(array[0].size for array in arrays.values())) > limits.OUTPUT_VALUES:
        raise ShapeError(
            f"one sample has {values:,} output values, above the limit of "
            f"{limits.OUTPUT_VALUES:,}. Return a coarser field"
        )
    return arrays


def _name(name: Any) -> str:
    if not isinstance(name, str) or not name or "\0" in name:
        raise ShapeError(f"an output's name must be text, not {name!r}")
    return name


def _numbers(name: str, value: Any, count: int | None) -> Floats:
    if value is None:
        raise ShapeError(f"output '{name}' is None. Does the model lack a return statement?")
    try:
        array = np.asarray(unmasked(value))
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        numbers: Floats = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ShapeError(f"output '{name}' is not an array of real numbers: {error}") from None
    if count is None:
        numbers = numbers[None]
    elif numbers.shape[:1] != (count,):
        raise ShapeError(
            f"output '{name}' has shape {numbers.shape} for x with {count} row"
            f"{'s' * (count > 1)}; expected ({count},) or ({count}, ...). If the model takes one "
            "point a call, set vectorized = false under [model]"
        )
    if numbers.size == 0:
        raise ShapeError(f"output '{name}' is empty: its shape is {numbers.shape}")
    return numbers


def as_pair(returned: Any, member: str) -> tuple[Any, Any]:
    if hasattr(returned, "fine") and hasattr(returned, "coarse"):
        return returned.fine, returned.coarse
    if not isinstance(returned, Sequence) or len(returned) != 2:
        raise ShapeError(f"{member} must return (fine, coarse), not a {type(returned).__name__}")
    return returned[0], returned[1]


def shapes(outputs: Named) -> dict[str, tuple[int, ...]]:
    return {name: array.shape[1:] for name, array in outputs.items()}


def stacked(rows: Sequence[Named]) -> Named:
    for row in rows:
        if shapes(row) != shapes(rows[0]):
            raise ShapeError(f"outputs changed shape from {shapes(rows[0])} to {shapes(row)}")
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
