"""A dispatcher without workers, for a run whose samples are evaluated elsewhere."""

from collections.abc import Callable, Iterable

from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.execute.scheduling.look_ahead import Outlook
from mlqmc_cli.execute.scheduling.replies import Receiver
from mlqmc_cli.execute.stopping import Interrupted


class OfflineDispatcher(Dispatcher):
    """Interrupts the run at the first round that lacks samples, and notes which."""

    missing: tuple[SampleRange, ...] = ()

    def run(
        self,
        wanted: Iterable[SampleRange],
        receiver: Receiver,
        tick: Callable[[], None],
        outlook: Outlook | None = None,
    ) -> None:
        self.missing = tuple(wanted)
        if self.missing:
            raise Interrupted("a lack of results")
