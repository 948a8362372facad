"""Ranks that share one sample. The first leads: it runs the batch, and calls the others in."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mlqmc_cli.errors import SampleError
from mlqmc_cli.execute.messages import Lost
from mlqmc_cli.execute.mpi.world import (
    FORMING_GROUP,
    TO_LEADER,
    TO_WORKER,
    Mailbox,
    World,
    poll_interval,
)

if TYPE_CHECKING:
    from mlqmc_cli.core.groups import SampleRange
    from mlqmc_cli.execute.evaluator import Evaluator

# After a failure on one rank, the others may be waiting for it in a collective call for ever.
_WAIT_FOR_RANKS_SECONDS = 5.0
_HEARD = "heard"


@dataclass(frozen=True)
class JoinSample:
    ranks: range
    span: "SampleRange"


class RanksStuck(BaseException):
    """One rank has left the model, and the others have not."""

    def __init__(self, span: "SampleRange", rank: int, error: SampleError) -> None:
        self.lost = Lost(
            error.kind,
            f"On MPI rank {rank}: {error}\nThe other ranks of its group did not return, so the "
            "job has to end. For a [failures] policy to apply, raise on every rank of comm.",
            (span.start, span.stop),
            final=True,
        )


class NestedRanks:
    def __init__(self, world: World, mailbox: Mailbox, evaluator: "Evaluator") -> None:
        self._world, self._mailbox, self._evaluator = world, mailbox, evaluator
        self._communicators: dict[range, Any] = {}

    def _communicator(self, ranks: range) -> Any:
        """Made by its members alone, so the other ranks go on working."""
        if ranks not in self._communicators:
            group = self._world.comm.Get_group().Incl(list(ranks))
            self._communicators[ranks] = self._world.comm.Create_group(group, FORMING_GROUP)
        return self._communicators[ranks]

    @contextlib.contextmanager
    def _among(self, ranks: range) -> Iterator[None]:
        self._evaluator.simulation.comm = self._communicator(ranks)
        try:
            yield
        finally:
            self._evaluator.simulation.comm = None

    @contextlib.contextmanager
    def lead(self, ranks: range, span: "SampleRange") -> Iterator[None]:
        """Around one call of the model."""
        for rank in ranks[1:]:
            self._mailbox.send(JoinSample(ranks, span), rank, TO_WORKER)
        self._mailbox.flush()
        try:
            with self._among(ranks):
                yield
        except SampleError as error:
            self._wait_for_ranks(ranks, span, (ranks.start, error))
            raise
        if failed := self._wait_for_ranks(ranks, span, None):
            raise SampleError(failed[1].kind, f"On MPI rank {failed[0]}: {failed[1]}")

    def _wait_for_ranks(
        self, ranks: range, span: "SampleRange", failed: tuple[int, SampleError] | None
    ) -> tuple[int, SampleError] | None:
        missing, since = len(ranks) - 1, time.monotonic()
        while missing:
            if heard := self._mailbox.poll(TO_LEADER):
                missing -= 1
                if heard[1] is not None:
                    self._mailbox.send(_HEARD, heard[0], TO_LEADER)
                    if not failed:
                        failed, since = (heard[0], SampleError(*heard[1])), time.monotonic()
            elif failed and time.monotonic() - since > _WAIT_FOR_RANKS_SECONDS:
                raise RanksStuck(span, *failed)
            else:
                time.sleep(poll_interval(time.monotonic() - since))
        return failed

    def follow(self, request: JoinSample) -> None:
        leader = request.ranks.start
        try:
            with self._among(request.ranks):
                self._evaluator.assist(request.span)
        except SampleError as error:
            self._mailbox.send((error.kind, str(error)), leader, TO_LEADER)
            since = time.monotonic()
            while not self._mailbox.poll(TO_LEADER):
                if time.monotonic() - since > _WAIT_FOR_RANKS_SECONDS:
                    raise RanksStuck(request.span, self._world.rank, error) from None
                time.sleep(poll_interval(time.monotonic() - since))
        else:
            self._mailbox.send(None, leader, TO_LEADER)
