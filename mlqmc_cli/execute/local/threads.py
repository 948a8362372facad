"""One thread for a model in the calling process, whose libraries have read the environment."""

import contextlib
import sys
from collections.abc import Iterator

from mlqmc_cli.core.environment import threads_for_numba, user_sets_threads
from mlqmc_cli.model.provenance import Provenance


@contextlib.contextmanager
def one_thread(provenance: Provenance) -> Iterator[None]:
    """Unless the user has set a number. Afterwards the caller has its threads again."""
    with contextlib.ExitStack() as stack:
        if not user_sets_threads():
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(1))
        # Setting numba's threads starts them, and a child that is forked then cannot use OpenMP.
        forks = any(map(provenance.imports, ("multiprocessing", "concurrent")))
        numba = sys.modules.get("numba") if provenance.imports("numba") and not forks else None
        if numba and (count := threads_for_numba()) < numba.config.NUMBA_NUM_THREADS:
            stack.callback(numba.set_num_threads, numba.get_num_threads())
            numba.set_num_threads(count)
        yield
