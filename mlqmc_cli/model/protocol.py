"""What a model is. docs/models.md describes the optional members."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol, TypeAlias

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from mlqmc_cli.arrays import Floats

Outputs: TypeAlias = "ArrayLike | Mapping[str, ArrayLike]"


class Model(Protocol):
    """A simulation at several resolutions. A plain function `f(level, x)` is a model too."""

    def dimension(self, level: int) -> int:
        """How many random inputs one sample takes."""

    def evaluate(self, level: int, x: Floats) -> Outputs:
        """An array (n,) or (n, ...), or a dict of them, for the n rows of `x`."""
