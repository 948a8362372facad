"""numba's cache, changed through its private classes where it offers no public way.

Its own can give one node the code for another's processor, fails a run on a full disk, and loads
the whole compiler before the first kernel.
"""

import contextlib
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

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


class ForgivingCache(FunctionCache):  # type: ignore[misc]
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
        if compiled is None and not ForgivingCache.announced:
            ForgivingCache.announced = True
            if not os.environ.get(QUIET_VARIABLE):
                print("Compiling kernels for this machine (first use only).", file=sys.stderr)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def recompile(kernels: Sequence[Any]) -> None:
    """All forget their code first. One by one, each would link the old code of those it calls."""
    earlier = [(each.nopython_signatures, each._can_compile) for each in kernels]
    for each in kernels:
        each._make_finalizer()()
        each._reset_overloads()
        each._can_compile = True
    for each, (signatures, can_compile) in zip(kernels, earlier, strict=True):
        for signature in signatures:
            each.compile(signature)
        each._can_compile = can_compile
