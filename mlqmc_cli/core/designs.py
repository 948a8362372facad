"""How a group's points are made, where they are not simply those of its finest level.

A design is frozen, and part of its samples' address. points/designed.py makes the points.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum
from functools import cached_property
from hashlib import blake2b
from typing import Any

# Streams below this number belong to the levels.
_FIRST_KEY = 2**61


class Trial(StrEnum):
    """What a trial's points are. Its design names this as what it serves."""

    EXTREME_INPUTS = "extreme inputs"
    LISTED_VALUES = "listed values"
    FAILED_POINTS = "failed points"
    SPIKES = "spiky points"
    EMULATED = "the emulator's runs"


class Training(StrEnum):
    """What an emulator's points are. Its design names this as what it serves."""

    CHOSEN = "the emulator"
    EXTREME = "the emulator's extreme inputs"
    REUSED = "reused runs"
    CONFIRMING = "the chosen design"


# A coordinate, the probabilities of its listed values, and the values' numbers in a new order.
Order = tuple[int, tuple[float, ...], tuple[int, ...]]


def key_of(*description: object) -> int:
    """A number that no level has, and that differs for any other description."""
    digest = blake2b(json.dumps(description).encode(), digest_size=8).digest()
    return _FIRST_KEY + int.from_bytes(digest) % _FIRST_KEY


@dataclass(frozen=True)
class Proposal:
    """A mixture of normal densities for the leading coordinates, in their standard normal form."""

    centres: tuple[tuple[float, ...], ...]
    shares: tuple[float, ...]
    along: tuple[float, ...]  # each component's standard deviation towards its centre
    across: tuple[float, ...]  # and in all other directions
    dimension: int  # the coordinates that come from the point set; any further ones are iid
    orders: tuple[Order, ...] = ()  # in which some coordinates pass through their listed values
    spreads: tuple[float, ...] = ()  # by coordinate: a factor on the offset from a centre

    def spreads_of(self, component: int) -> tuple[float, ...] | float:
        """The last component is the wide one, which stays as it is."""
        return self.spreads if self.spreads and component < len(self.centres) - 1 else 1.0

    @property
    def explores(self) -> bool:
        """Whether it is the wide component alone, from before anything is learnt."""
        return len(self.centres) == 1


@dataclass(frozen=True)
class Design:
    stream: int  # groups with the same stream start from the same points
    serves: str = ""  # the derived output or the trial that the samples are for, if not the means
    # The ranges of coordinates that come from a second, independent point.
    swapped: tuple[tuple[int, int], ...] = ()
    proposal: Proposal | None = None
    numbers: tuple[int, ...] = ()  # if any, sample k has the point with the number `numbers[k]`
    chance: float = 0.0  # of a group that was drawn at random
    # If any, sample k has the standard normal scores `table[k]`, as (coordinate, score) pairs, and
    # its other coordinates from the stream. It stands for the share `weights[k]` of the inputs.
    table: tuple[tuple[tuple[int, float], ...], ...] = ()
    weights: tuple[float, ...] = ()
    batch: int = 0  # of an emulator's points: the number of batches that were chosen before
    # If any, sample k has exactly the inputs `inputs[k]`, to which `table[k]` only comes nearest.
    inputs: tuple[tuple[float, ...], ...] = ()
    fixed: tuple[tuple[int, float], ...] = ()  # (coordinate, score) pairs that all samples have

    @property
    def size(self) -> int:
        """The samples that there are, if its points are chosen one by one; otherwise 0."""
        return len(self.numbers or self.table)

    def has_first_point_of(self, other: "Design") -> bool:
        """For two designs that choose points by their numbers."""
        return self.stream == other.stream and other.numbers[0] in self.numbers

    @cached_property
    def key(self) -> int:
        return key_of(self.as_json())

    def as_json(self) -> dict[str, Any]:
        """Without empty parts, so that a new part changes no earlier design's key."""
        proposal = asdict(self.proposal) if self.proposal else {}
        parts = vars(self) | {"proposal": {name: each for name, each in proposal.items() if each}}
        further = (
            "serves",
            "swapped",
            "proposal",
            "numbers",
            "chance",
            "table",
            "weights",
            "batch",
            "inputs",
            "fixed",
        )
        return {"stream": self.stream} | {name: parts[name] for name in further if parts[name]}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Design":
        parts = {name: _frozen(value) for name, value in stored.items()}
        if proposal := parts.get("proposal"):
            parts["proposal"] = Proposal(**{name: _frozen(each) for name, each in proposal.items()})
        return cls(**parts)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value
