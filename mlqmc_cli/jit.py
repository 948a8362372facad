"""numba compilation that is cached wherever a cache can be kept, and works where none can."""

import contextlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Set for all workers but one, so that a job announces its compilation once.
QUIET_VARIABLE = "MLQMC_QUIET_COMPILE"


class _LabelledFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Each file of code says what it was compiled from and for.

    numba numbers these files as they come. Processes that save at once may take the same number,
    and the index then gives one of them the code for another's processor or argument types.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._label(key), data))

    def load(self, key: Any) -> Any:
        label, data = super().load(key) or (None, None)
        return data if label == self._label(key) else None

    def _label(self, key: Any) -> Any:
        return key, self._source_stamp, self._version


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """A damaged cache or a full disk costs a compilation, never the run."""

    announced = False

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _LabelledFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = None
        with contextlib.suppress(Exception):
            # numba would first load all of its compiler, which takes longer than most runs.
            rtsys.initialize(context)
            compiled = self._load_overload(signature, context)
        if compiled is None and not _ForgivingCache.announced:
            _ForgivingCache.announced = True
            if not os.environ.get(QUIET_VARIABLE):
                print("Compiling kernels for this machine (first use only).", file=sys.stderr)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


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
    try:
        return _ForgivingCache(function)
    except RuntimeError:  # neither the installation nor the home folder is writable
        numba.config.CACHE_DIR = str(private_temporary_folder())
        return _ForgivingCache(function)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` with caching, without the GIL, and with NumPy's rules for division by zero."""

    def compile_on_first_call(function: Function) -> Function:
        dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
        with contextlib.suppress(OSError, RuntimeError):
            dispatcher._cache = _cache_for(function)
        return cast(Function, dispatcher)

    return compile_on_first_call
