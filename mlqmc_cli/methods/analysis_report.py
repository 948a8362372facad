"""How an analysis adds to the summary, and to the reports that are made from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, cast

from mlqmc_cli.core.summary import Findings, GroupKeys, LevelEntry, Remarks, Summary

if TYPE_CHECKING:
    from mlqmc_cli.core.canvas import Plot
    from mlqmc_cli.core.groups import Group
    from mlqmc_cli.methods.assessment import Assessment
    from mlqmc_cli.methods.setting import Setting
    from mlqmc_cli.points.inputs import Inputs

Entry = TypeVar("Entry")


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[object]]
    prose: Sequence[int] = (0,)  # the columns that are aligned left, and may wrap


class GroupName(NamedTuple):
    """What stands for a group in the table of levels, in place of its level."""

    heading: str
    text: str
    is_prose: bool = False


class Figure(NamedTuple):
    """One answer in large type on the page."""

    label: str
    value: str
    aside: str = ""


class Lead(NamedTuple):
    """What a study asks and what it found, where that is not the statistics of its outputs."""

    question: str
    figures: Sequence[Figure]
    meaning: str  # of the figures
    outputs: str  # says what the table of outputs then holds


class AnalysisReport(Generic[Entry]):
    """The analysis has the entry `key` in the summary, which `Assessment.details` supplies.

    Every registered analysis is asked about every run, and adds nothing where it had no part.
    Reports are made from the stored summary alone. Showing a summary should stay quick, so
    estimators and Matplotlib are imported on use.
    """

    def __init__(self, key: str) -> None:
        self.key = key

    def entry(self, summary: Summary) -> Entry | None:
        return cast("Mapping[str, Entry]", summary).get(self.key)

    def store(self, summary: Summary, entry: Entry) -> None:
        cast("dict[str, Entry]", summary)[self.key] = entry

    def conclude(
        self, summary: Summary, assessment: Assessment, inputs: Inputs
    ) -> Iterable[Findings]:
        """Completes a finished run's summary, and returns the warnings and advice to add."""
        return self.remarks(summary)

    def diagnostics(self, assessment: Assessment) -> Mapping[str, Any]:
        """What a finished run's file keeps beside the summary, since it is too long for that."""
        return {}

    def conclude_plan(self, summary: Summary, warm_up: Assessment) -> Iterable[Findings]:
        """Completes a plan's summary, and returns the warnings to add."""
        return ()

    def entry_labels(self, assessment: Assessment) -> Iterable[tuple[str, list[Any]]]:
        """Its array outputs by name, each with a label for every entry."""
        return ()

    def group_keys(self, group: Group, setting: Setting) -> GroupKeys:
        """For the group's entry under `levels`, if the group is one of its own."""
        return {}

    def group_name(self, level: LevelEntry) -> GroupName | None:
        return None

    def lead(self, summary: Summary) -> Lead | None:
        """With one, its remarks and tables come before the table of outputs."""
        return None

    def remarks(self, summary: Summary) -> Iterable[Remarks]:
        """Their words close the report. By default, the entry's own."""
        return [cast(Remarks, entry)] if (entry := self.entry(summary)) else []

    def tables(self, summary: Summary) -> Iterable[Table]:
        """They follow the table of outputs."""
        return ()

    def plots(self, summary: Summary) -> Mapping[str, Callable[[], Plot]]:
        """By the name that `--kind` takes. Each raises `Missing` for a run that lacks its data."""
        return {}
