"""Whether the pools give the same result for the same input."""

import numpy as np

from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import SampleRange

# Of an output's largest entry: above rounding and the usual solver tolerances.
NOTICEABLE_SHARE = 1e-5


class PoolComparison:
    def __init__(self, replications: int) -> None:
        self._replications = replications
        self._first: dict[SampleRange, tuple[str, Chunk]] = {}

    def disagreement(self, pool: str, span: SampleRange, found: Chunk | str) -> dict[str, str]:
        """A warning if this pool failed or differs from the first, keyed by the pools' names."""
        if isinstance(found, str):
            return {
                pool: (
                    f"Pool '{pool}' failed on a sample of level {span.resolution} that all pools "
                    f"evaluate: {found.strip().splitlines()[-1]}"
                )
            }
        other, reference = self._first.setdefault(span, (pool, found))
        if other == pool or not (difference := self._difference(reference, found)):
            return {}
        return {
            " and ".join(sorted((pool, other))): (
                f"Pools '{other}' and '{pool}' disagree on the same input: on level "
                f"{span.resolution}, {difference}. The estimate mixes both, and its error does not "
                "include their difference."
            )
        }

    def _difference(self, first: Chunk, second: Chunk) -> str | None:
        second = second.matched_to(first.layout) if first.layout else second
        all_moments = [chunk.summarised(self._replications) for chunk in (first, second)]
        if first.layout != second.layout or first.layout is None:
            return f"the outputs are {first.layout} against {second.layout}"
        a, b = (moments.of_members[0, 0] for moments in all_moments if moments)
        for columns in first.layout.columns.values():
            gaps = np.abs(a[columns] - b[columns])
            if gaps.max() > NOTICEABLE_SHARE * np.abs([a[columns], b[columns]]).max():
                column = columns.start + int(np.argmax(gaps))
                return f"{first.layout.label(column)} is {a[column]:.8g} against {b[column]:.8g}"
        return None
