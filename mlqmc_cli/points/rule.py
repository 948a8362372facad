"""The numbers that define a rule, in the four standard forms. Imports nothing heavy."""

from dataclasses import dataclass
from typing import Literal

from mlqmc_cli.points.spec import INDEX_BITS, MOST_INTERLACING

Format = Literal["lattice", "plattice", "dnet", "soboljk"]


@dataclass(frozen=True, eq=False)
class Rule:
    """One row per component, holding by format:

    lattice, plattice: its entry of the generating vector;
    dnet: its matrix's columns, of `digits` bits each;
    soboljk: its primitive polynomial with both end terms, then its initial direction numbers.
    """

    format: Format
    rows: tuple[tuple[int, ...], ...]
    points: int = 2**INDEX_BITS
    modulus: int = 0
    digits: int = 0
    # Set if the components were built to be interlaced with just this factor.
    interlacing: int | None = None

    @property
    def vector(self) -> list[int]:
        return [row[0] for row in self.rows]

    @property
    def index_bits(self) -> int:
        return self.points.bit_length() - 1

    @property
    def extensible(self) -> bool:
        """False for a polynomial lattice in either form: its leading points are poorly spread."""
        if self.format != "dnet":
            return self.format != "plattice"
        return not any(map(self._columns_shift_by, range(1, MOST_INTERLACING + 1)))

    def _columns_shift_by(self, step: int) -> bool:
        """Whether each column is the one before, moved up: the mark of multiplying by x."""
        depth = min(self.digits, step * self.index_bits, 52)
        if self.index_bits < 2 or depth <= step:
            return False
        spare = self.digits - depth
        return all(
            (row[k] >> spare) % 2 ** (depth - step) == row[k + 1] >> (spare + step)
            for row in self.rows
            for k in range(len(row) - 1)
        )
