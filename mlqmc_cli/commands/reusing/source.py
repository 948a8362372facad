"""What a file in `reuse` provides, whatever its form."""

from dataclasses import dataclass

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.layout import Layout


class UnusableSource(ValueError):
    """Says the cause and the fix; the caller adds the file."""


@dataclass(frozen=True)
class Evaluations:
    """On one level. One that failed is a row of NaN in `values`."""

    level: int
    layout: Layout
    x: Floats  # in the study's coordinates; NaN for a text value that the study does not list
    values: Floats
