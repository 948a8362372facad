"""Kernels that are loaded only once there is enough work for them.

Importing numba takes longer than a small study, and compiling takes seconds. So the kernels that
every run needs have a NumPy form too, which gives the same points bit for bit.
"""

import functools
import importlib
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., None])

# NumPy gets arrays of up to so many values, until it has taken about what loading numba takes.
MOST_VALUES_IN_NUMPY, _MOST_SECONDS = 2**15, 0.3
# Or that of the kernels alone, if the model has imported numba.
_MOST_SECONDS_BESIDE_NUMBA = 0.03

_seconds_starting = 0.0  # in the NumPy forms, and in loading kernels


def steady_clock() -> float:
    """`perf_counter` without that time, which says nothing of what further samples will cost."""
    return time.perf_counter() - _seconds_starting


def numba_compiles() -> bool:
    """False with NUMBA_DISABLE_JIT, its switch for debugging a model. This imports numba."""
    return not importlib.import_module("numba").config.DISABLE_JIT


def compiled_in(module: str) -> Callable[[Function], Function]:
    """For a NumPy function whose kernel has the same name in `module`.

    The size of its first argument measures the work.
    """

    def choose(in_numpy: Function) -> Function:
        compiled: Callable[..., None] | None = None

        @functools.wraps(in_numpy)
        def call(*arguments: Any) -> None:
            global _seconds_starting
            nonlocal compiled
            if compiled:
                return compiled(*arguments)
            began = time.perf_counter()
            most = _MOST_SECONDS_BESIDE_NUMBA if "numba" in sys.modules else _MOST_SECONDS
            if arguments[0].size > MOST_VALUES_IN_NUMPY or _seconds_starting > most:
                compiled = in_numpy
                if numba_compiles():
                    compiled = getattr(importlib.import_module(module), in_numpy.__name__)
            (compiled or in_numpy)(*arguments)
            _seconds_starting += time.perf_counter() - began
            return None

        return cast(Function, call)

    return choose
