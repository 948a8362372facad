"""Arrays of whole numbers that serve as indices, but do not overflow in silence as NumPy's do."""

from typing import Any

import numpy as np

_GROWING = (
    *(np.add, np.subtract, np.multiply, np.matmul),
    *(np.power, np.square, np.reciprocal),
)
# Half the limit of int64, so that rounding in the floating-point result cannot hide an overflow.
_SAFE = 2.0**62


class WholeNumbers(np.ndarray[Any, np.dtype[Any]]):
    """Arithmetic gives floating-point numbers wherever integers would give a wrong result."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        inputs = tuple(map(_plain, inputs))
        if given_out := options.get("out"):
            options["out"] = tuple(map(_plain, given_out))
        operation, operands = getattr(ufunc, method), 1 if method == "reduceat" else len(inputs)
        if ufunc in _GROWING and method != "at" and all(map(_is_whole, inputs[:operands])):
            floats = [np.asarray(each, float) for each in inputs[:operands]]
            rest = {key: value for key, value in options.items() if key not in ("out", "dtype")}
            true = operation(*floats, *inputs[operands:], **rest)
            if not np.all((np.abs(true) < _SAFE) & (true == np.round(true))):
                # In place, NumPy then refuses to put floating-point numbers into integers.
                inputs = (*floats, *inputs[operands:])
        result = operation(*inputs, **options)
        is_whole = isinstance(result, np.ndarray) and result.dtype.kind == "i"
        return result.view(WholeNumbers) if is_whole else result

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _plain(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, WholeNumbers) else value


def _is_whole(value: Any) -> bool:
    return isinstance(value, int) or np.asarray(value).dtype.kind in "iub"
