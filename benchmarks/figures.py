"""How the benchmarks print a measurement."""

import numpy as np
from numpy.typing import ArrayLike


def spread(values: ArrayLike, form: str = ".1f") -> str:
    """The median, then the range."""
    return f"{np.median(values):{form}} ({np.min(values):{form}} to {np.max(values):{form}})"
