"""Brings each group to the count asked for, from the store where it can."""

import itertools
from collections.abc import Callable, Iterable

from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.counts import points_in
from mlqmc_cli.core.groups import Counts, Group, Role, SampleRange
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.sampling.range_moments import RangeMoments
from mlqmc_cli.sampling.receiver import SampleReceiver

# How long a run that is out of time waits for the samples that are about to finish.
_SETTLING_SECONDS = 0.3
# Counts that later rounds are likely to reach, the likeliest first.
CountsAhead = Callable[[], list[Counts]]


class SampleCollector:
    def __init__(
        self,
        setting: Setting,
        dispatcher: Dispatcher,
        receiver: SampleReceiver,
        rounds: Iterable[Counts],
    ) -> None:
        self._allowed, self._replications = setting.allowed, setting.replications
        self._dispatcher, self.receiver, self.index = dispatcher, receiver, receiver.store.index
        self._moments: dict[tuple[Group, int], RangeMoments] = {}  # by group and start
        self.rounds = list(rounds)  # those that are finished
        self.asked: Counts = {}  # in the latest round

    def span(self, group: Group, points: float) -> SampleRange:
        start = self._allowed.first_index(points) * self._replications
        return SampleRange(group, start, start + round(points * self._replications))

    def spans(self, counts: Counts) -> list[SampleRange]:
        return [self.span(group, points) for group, points in counts.items()]

    def moments(self, span: SampleRange, tick: Callable[[], None] = lambda: None) -> RangeMoments:
        """The moments of the samples in `span` that the store has."""
        found = self._moments.get((span.group, span.start))
        if found is None or found.reached > span.stop or found.has_gaps:
            found = self._moments[span.group, span.start] = RangeMoments(span, self._replications)
            known = (each for each in self.index.totals if each == span.part(span.start, each.stop))
            if head := max((each for each in known if each.stop <= span.stop), default=None):
                found.add(
                    Chunk(head, self.index.layouts[span.level], moments=self.index.totals[head])
                )
        found.span = span
        if found.reached < span.stop:
            for chunk in self.index.reusable(span.part(found.reached, span.stop)):
                found.add(chunk)
                tick()
        return found

    def expect(self, counts: Counts, tick: Callable[[], None]) -> list[SampleRange]:
        """Opens a round, and returns the samples of it that the store lacks."""
        if len({group.fine_alone for group in counts}) < len(counts):
            raise ValueError(f"groups with one finest level share their points: {list(counts)}")
        self.receiver.store.note_designs(counts)
        self.asked, self.receiver.expected = counts, {}
        expected = {span.group: self.moments(span, tick) for span in self.spans(counts)}
        self.receiver.expected = expected
        return [gap for moments in expected.values() for gap in moments.missing()]

    def fetch(self, counts: Counts, tick: Callable[[], None], ahead: CountsAhead) -> None:
        """Evaluates the samples of `counts` that the store lacks.

        `tick` is called often, and may raise to stop. Idle workers go on to the counts of `ahead`.
        """
        gaps = self.expect(counts, tick)
        self._dispatcher.run(gaps, self.receiver, tick, lambda: self._gaps_beyond(ahead()))

    def take(self, counts: Counts, tick: Callable[[], None], ahead: CountsAhead) -> None:
        """`fetch`, recorded as a finished round. Raises if too many of its samples failed."""
        self.fetch(counts, tick, ahead)
        expected = self.receiver.expected
        if self.present_counts() != counts:
            raise MlqmcError(
                f"A round asked for the points {counts} and got {self.present_counts()}. This is "
                "a fault of mlqmc; please report it. All finished samples are kept."
            )
        for group, each in expected.items():
            are_too_few = each.samples - each.skipped < max(2, each.samples / 4)
            if each.skipped and are_too_few and group.is_sampled:
                raise MlqmcError(
                    f"{each.skipped:,} of the {each.samples:,} samples on level {group.resolution} "
                    "failed, which leaves too few to go on. `mlqmc report failures` lists them."
                )
        self.index.totals = {each.span: each.moments for each in expected.values() if each.moments}
        if self.rounds[-1:] != [counts]:
            self.rounds.append(counts)

    def _gaps_beyond(self, ranks: list[Counts]) -> list[list[SampleRange]]:
        """For each of these counts, the missing samples beyond the round and the counts before."""
        reached, found = dict(self.asked), []
        for counts in ranks if self._allowed.extensible else ():
            further = {group: n for group, n in counts.items() if n > reached.get(group, 0)}
            spans = (
                span.part(self.span(span.group, reached.get(span.group, 0)).stop, span.stop)
                for span in self.spans(further)
            )
            found.append([gap for span in spans for gap in self.index.gaps(span)])
            reached |= further
        return found

    def lacking(self, counts: Counts) -> dict[Group, int]:
        """How many samples of these counts the store has yet to get, where it lacks any."""
        gaps = {span.group: self.index.gaps(span) for span in self.spans(counts)}
        return {group: sum(gap.size for gap in own) for group, own in gaps.items() if own}

    def stored_counts(self, counts: Counts) -> Counts:
        """The largest allowed counts up to `counts` that need no new sample.

        An emulator's group stays even without one, since its points cannot be chosen again.
        """
        found, last = {}, self.rounds[-1] if self.rounds else {}
        for span, wanted in zip(self.spans(counts), counts.values(), strict=True):
            unbroken = next((gap.start for gap in self.index.gaps(span)), span.stop)
            whole = (
                wanted if unbroken == span.stop else (unbroken - span.start) // self._replications
            )
            if whole < wanted and span.group.role is Role.TRAINING:
                whole = points_in(unbroken, self._replications)
            elif whole < wanted:
                whole = self._allowed.down(whole) if self._allowed.extensible else 0
                if self.index.gaps(self.span(span.group, whole)):
                    whole = 0  # moments cannot be cut
            earlier = max((n for group, n in last.items() if group.contains(span.group)), default=0)
            count = max(whole, min(earlier, wanted))
            if count or span.group.role is Role.TRAINING:
                found[span.group] = count
        return found

    def settle(self) -> Counts:
        """The counts that a round which was cut short can end with. Its last groups may go."""
        self._dispatcher.drain(self.receiver, _SETTLING_SECONDS)
        stored = self.stored_counts(self.asked)
        usable = {
            group
            for group, count in stored.items()
            if count * self._replications >= (1 if group.role is Role.TRAINING else 2)
        }
        of_means = itertools.takewhile(usable.__contains__, (g for g in self.asked if not g.serves))
        kept = [*of_means, *(group for group in self.asked if group.serves and group in usable)]
        return {group: stored[group] for group in kept}

    def present_counts(self) -> Counts:
        """Whole points so far in each group of the latest round."""
        expected = self.receiver.expected
        return {group: expected[group].points if expected else 0 for group in self.asked}

    def present_spans(self) -> list[SampleRange]:
        present = zip(self.spans(self.asked), self.present_counts().values(), strict=True)
        return [s.part(s.start, s.start + round(n * self._replications)) for s, n in present if n]
