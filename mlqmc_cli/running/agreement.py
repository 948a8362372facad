"""Whether the pools give the same result for the same input."""

import numpy as np

from mlqmc_cli.chunk import Chunk, Window

# Of an output's largest entry: above rounding and the usual solver tolerances.
NOTICEABLE = 1e-5


class Agreement:
    def __init__(self, replications: int) -> None:
        self._replications = replications
        self._first: dict[Window, tuple[str, Chunk]] = {}

    def doubt(self, pool: str, window: Window, found: Chunk | str) -> tuple[str, str] | None:
        """Whom it concerns, so that each is named once, and a warning."""
        if isinstance(found, str):
            return pool, (
                f"Pool '{pool}' failed on a sample of level {window.level} that all pools "
                f"evaluate: {found.strip().splitlines()[-1]}"
            )
        other, reference = self._first.setdefault(window, (pool, found))
        if other == pool or not (difference := self._difference(reference, found)):
            return None
        return " and ".join(sorted((pool, other))), (
            f"Pools '{other}' and '{pool}' disagree on the same input: on level {window.level}, "
            f"{difference}. The estimate mixes both, and its error does not include their "
            "difference."
        )

    def _difference(self, first: Chunk, second: Chunk) -> str | None:
        second = second.matched_to(first.layout) if first.layout else second
        tallies = [chunk.fine_alone().tallied(self._replications) for chunk in (first, second)]
        if first.layout != second.layout or first.layout is None:
            return f"the outputs are {first.layout} against {second.layout}"
        a, b = (tally.moments[0, 0] for tally in tallies if tally)
        for columns in first.layout.columns.values():
            gaps = np.abs(a[columns] - b[columns])
            if gaps.max() > NOTICEABLE * np.abs([a[columns], b[columns]]).max():
                column = columns.start + int(np.argmax(gaps))
                return f"{first.layout.label(column)} is {a[column]:.8g} against {b[column]:.8g}"
        return None
