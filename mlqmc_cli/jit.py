"""numba compilation that is cached wherever a cache can be kept, and works where none can."""

import contextlib
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def private_temporary_folder() -> Path:
    """A lasting folder that only this user can write: caches hold code that gets run."""
    if not hasattr(os, "getuid"):  # on Windows, each user has a temporary folder
        (folder := Path(tempfile.gettempdir()) / "mlqmc-cache").mkdir(exist_ok=True)
        return folder
    folder = Path(tempfile.gettempdir()) / f"mlqmc-cache-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return folder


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
        dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
        with contextlib.suppress(OSError, RuntimeError):
            try:
                dispatcher._cache = _cache_for(function)
            except (ImportError, AttributeError, TypeError):  # numba's private classes have changed
                dispatcher.enable_caching()
        return cast(Function, dispatcher)

    return compile_on_first_call
