"""What a run tells whoever is watching."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    activity: str
    levels: list[tuple[int, int, int]]  # level, samples finished, samples asked for
    seconds: float
    seconds_left: tuple[float, float] | None = None  # a range that holds nine times in ten
    round_seconds_left: tuple[float, float] | None = None
    output: str | None = None
    estimate: float | None = None
    error: float | None = None
    confidence: float | None = None  # of that error, unless it is a root mean square
    tolerance: float | None = None
    going_on_for: str = ""  # why a run goes on although that error is within the tolerance


class Observer:
    """Is told of messages and progress. This base class shows nothing."""

    def tell(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass

    def show(self, progress: Progress, milestone: bool) -> None:
        pass
