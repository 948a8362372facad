"""What a point set is asked for, and what it promises. Imports nothing heavy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol

if TYPE_CHECKING:
    from mlqmc_cli.arrays import Floats

Kind = Literal["iid", "sobol", "lattice", "halton", "ipl", "net"]

INDEX_BITS = 32  # a net or lattice has at most 2^32 points
MOST_INTERLACING = 4


@dataclass(frozen=True)
class Weights:
    """How much each coordinate matters: beta_j = scale * j^-decay, or listed in `values`."""

    kind: Literal["product", "pod", "spod"] = "product"
    scale: float = 1.0
    decay: float = 2.0
    values: tuple[float, ...] | None = None


@dataclass(frozen=True)
class PointSpec:
    kind: Kind
    seed: int
    replications: int = 1
    randomize: bool = True
    periodize: bool = False
    interlacing: int = 1
    file: str | None = None
    weights: Weights | None = None
    # Coordinates beyond the set's dimension are iid instead of being refused.
    padding: bool = False


@dataclass(frozen=True)
class PointLimits:
    points: int
    dimension: int
    # False: each power of two is a rule of its own, and the rule with 2^m points
    # occupies the indices [2^m, 2^(m+1)), so that an address still names one point.
    extensible: bool = True
    # Above 1 only for a rule that exists at one size, such as a polynomial lattice from a file.
    fewest_points: int = 1


class PointStream(Protocol):
    """One level's points. Sample number s is point s // K of replication s % K."""

    def uniform(self, start: int, stop: int) -> Floats:
        """Samples [start, stop) as a new C-ordered array of rows, strictly inside (0, 1)."""

    def normal(self, start: int, stop: int) -> Floats:
        """The same samples with standard normal coordinates."""
