"""What `report sensitivity` takes from a fit, whether to samples or by the emulator."""

from collections.abc import Callable
from dataclasses import dataclass

from mlqmc_cli.arrays import Flags, Floats
from mlqmc_cli.statistics.surrogate import Coordinates

# In place of a fit stands the reason why there is none, such as this.
CONSTANT = "it does not vary"


@dataclass(frozen=True)
class Fit:
    indices: Floats  # through (first order or total, input, entry)
    errors: Floats
    explained: Floats  # by entry, as is the next
    varies: Flags
    # How far a scalar's mean moves, given that one coordinate is as in each of the points.
    effect: Callable[[int, Coordinates], Floats]
