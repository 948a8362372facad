"""numba compilation that is cached wherever a cache can be kept, and works where none can."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from mlqmc_cli.folders import private_temporary_folder

Function = TypeVar("Function", bound=Callable[..., Any])


def _cache_for(function: Callable[..., Any]) -> Any:
    from mlqmc_cli.kernel_cache import ForgivingCache

    try:
        return ForgivingCache(function)
    except RuntimeError:  # neither the installation nor the home folder is writable
        numba.config.CACHE_DIR = str(private_temporary_folder())
        return ForgivingCache(function)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` with caching, without the GIL, and with NumPy's rules for division by zero."""

    def compile_on_first_call(function: Function) -> Function:
        if numba.config.DISABLE_JIT:  # compiled arithmetic overflows without a warning
            return np.errstate(all="ignore")(function)
        dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
        with contextlib.suppress(OSError, RuntimeError):
            try:
                dispatcher._cache = _cache_for(function)
            except (ImportError, AttributeError, TypeError):  # numba's private classes have changed
                dispatcher.enable_caching()
        return cast(Function, dispatcher)

    return compile_on_first_call
