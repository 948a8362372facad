"""What `plan` may spend on samples: a tenth of the study's budget."""

from mlqmc_cli.core.groups import Counts, SampleRange
from mlqmc_cli.sampling.costs import distinct_samples, runs_by_level
from mlqmc_cli.sampling.loop import Loop
from mlqmc_cli.sampling.pace import Pace

_SHARE_OF_BUDGET = 0.1
# Where it is not sure that the warm-up fits, each group is timed on so many samples, in turn.
_TIMING_STEPS = (1, 2, 4)


def may_take(loop: Loop, counts: Counts) -> bool:
    return _fits(loop, loop.sampler.spans(counts))


def may_warm_up(loop: Loop, counts: Counts) -> bool:
    """Takes the first samples of `counts` where their time decides, or where all do not fit."""
    limits = loop.budget.limits
    needs_timing = limits.seconds or (limits.cost and not loop.setting.cost)
    whole = sorted(loop.sampler.spans(counts), key=lambda span: loop.dispatcher.weight(span.group))
    if not loop.sampler.lacking(counts) or (not needs_timing and _fits(loop, whole)):
        return True
    first = {}
    for size in _TIMING_STEPS:
        for span in whole:
            first[span.group] = span.part(span.start, min(span.start + size, span.stop))
            if not _fits(loop, list(first.values())):
                return False
            loop.take_part([first[span.group]], counts)
        if _fits(loop, whole):
            return True
    return False


def _fits(loop: Loop, spans: list[SampleRange]) -> bool:
    """With what earlier plans and runs have spent. The very first sample's time is not known."""
    limits, dispatcher = loop.budget.limits, loop.dispatcher
    gaps = {span.group: sum(gap.size for gap in loop.sampler.index.gaps(span)) for span in spans}
    if not (lacking := {group: count for group, count in gaps.items() if count}):
        return True
    spans = spans + [span for counts in loop.sampler.rounds for span in loop.sampler.spans(counts)]
    cost, seconds = loop.costs.total(spans), loop.budget.seconds
    if dispatcher.throughputs.timed:
        pace = Pace(dispatcher, loop.costs)
        seconds += pace.of_samples(lacking).high
        if not loop.setting.cost:
            unknown = {group: n for group, n in lacking.items() if not loop.costs.measured(group)}
            cost += pace.work(unknown).high
    runs = sum(runs_by_level(distinct_samples(spans)))
    used = ((cost, limits.cost), (seconds, limits.seconds), (runs, limits.runs))
    return all(limit is None or amount <= _SHARE_OF_BUDGET * limit for amount, limit in used)
