"""What `plan`, `check` and `verify` share: they use a run file without running its study."""

import contextlib
from collections.abc import Iterator
from typing import Any

from mlqmc_cli.commands.running.run import DRAIN_SECONDS, replay_advice
from mlqmc_cli.commands.running.session import Session
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.stopping import Interrupted
from mlqmc_cli.sampling.budget import OutOfTime
from mlqmc_cli.sampling.loop import Loop
from mlqmc_cli.sampling.receiver import SampleFailed
from mlqmc_cli.study.loading import LoadedStudy


@contextlib.contextmanager
def sealed_afterwards(session: Session, loop: Loop | None = None) -> Iterator[None]:
    """Seals the run file on the way out, also after a stop or a failure."""
    store = session.store
    if not store.record.progress:
        reason = "The study has not been run yet."
        store.note(summary={**store.record.summary, "status": "planned", "reason": reason})
    try:
        yield
    except (Interrupted, MlqmcError, OutOfTime) as error:
        with contextlib.suppress(MlqmcError):
            if loop:
                session.dispatcher.drain(loop.sampler.receiver, DRAIN_SECONDS)
            store.seal()
        if isinstance(error, SampleFailed):
            raise MlqmcError(f"{error}\n{replay_advice(session, error.address)}") from None
        if isinstance(error, OutOfTime):
            raise session.setup.loaded.error("budget.seconds", "ran out in the warm-up") from None
        raise
    store.seal()


def scaled_tolerance(loaded: LoadedStudy, factor: float) -> LoadedStudy:
    """The study with `factor` times its tolerance, and no budget."""

    def scaled(value: Any, most: float) -> Any:
        if isinstance(value, dict):
            return {name: scaled(item, most) for name, item in value.items()}
        return min(value * factor, most)

    table = dict(loaded.study.as_written()["tolerance"])
    for kind in {"rmse", "absolute", "relative"} & set(table):
        table[kind] = scaled(table[kind], 0.5 if kind == "relative" else 1e300)
    return loaded.changed(tolerance=table, budget={})


def mark_as_only_checked(session: Session) -> None:
    """Lets an edited model replace this run file without --fresh, unless it holds a run or plan."""
    progress = session.store.record.progress
    session.store.note(progress={"only_checked": progress.get("only_checked", not progress)})
