"""Ranks that share one sample. The first leads: it runs the batch, and calls the others in."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mlqmc_cli.errors import SampleError
from mlqmc_cli.execute.messages import Lost
from mlqmc_cli.execute.world import FORMING_GROUP, TO_LEADER, TO_SERVANT, Post, World, nap

if TYPE_CHECKING:
    from mlqmc_cli.chunk import Window
    from mlqmc_cli.execute.evaluator import Evaluator

# After a failure on one rank, the others may be waiting for it in a collective call for ever.
_REUNION_SECONDS = 5.0
_HEARD = "heard"


@dataclass(frozen=True)
class Summons:
    ranks: range
    window: "Window"


class Stranded(BaseException):
    """One rank has left the model, and the others have not."""

    def __init__(self, window: "Window", rank: int, error: SampleError) -> None:
        self.lost = Lost(
            error.kind,
            f"On MPI rank {rank}: {error}\nThe other ranks of its group did not return, so the "
            "job has to end. For a [failures] policy to apply, raise on every rank of comm.",
            (window.start, window.stop),
            final=True,
        )


class Groups:
    def __init__(self, world: World, post: Post, evaluator: "Evaluator") -> None:
        self._world, self._post, self._evaluator = world, post, evaluator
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
    def lead(self, ranks: range, window: "Window") -> Iterator[None]:
        """Around one call of the model."""
        for rank in ranks[1:]:
            self._post.send(Summons(ranks, window), rank, TO_SERVANT)
        self._post.flush()
        try:
            with self._among(ranks):
                yield
        except SampleError as error:
            self._reunite(ranks, window, (ranks.start, error))
            raise
        if failed := self._reunite(ranks, window, None):
            raise SampleError(failed[1].kind, f"On MPI rank {failed[0]}: {failed[1]}")

    def _reunite(
        self, ranks: range, window: "Window", failed: tuple[int, SampleError] | None
    ) -> tuple[int, SampleError] | None:
        missing, since = len(ranks) - 1, time.monotonic()
        while missing:
            if heard := self._post.poll(TO_LEADER):
                missing -= 1
                if heard[1] is not None:
                    self._post.send(_HEARD, heard[0], TO_LEADER)
                    if not failed:
                        failed, since = (heard[0], SampleError(*heard[1])), time.monotonic()
            elif failed and time.monotonic() - since > _REUNION_SECONDS:
                raise Stranded(window, *failed)
            else:
                time.sleep(nap(time.monotonic() - since))
        return failed

    def follow(self, summons: Summons) -> None:
        leader = summons.ranks.start
        try:
            with self._among(summons.ranks):
                self._evaluator.assist(summons.window)
        except SampleError as error:
            self._post.send((error.kind, str(error)), leader, TO_LEADER)
            since = time.monotonic()
            while not self._post.poll(TO_LEADER):
                if time.monotonic() - since > _REUNION_SECONDS:
                    raise Stranded(summons.window, self._world.rank, error) from None
                time.sleep(nap(time.monotonic() - since))
        else:
            self._post.send(None, leader, TO_LEADER)
