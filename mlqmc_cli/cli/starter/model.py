"""A starter model: the speed of a falling body whose drag and initial speed are uncertain."""

import numpy as np
from numpy.typing import NDArray


def fall_speed(level: int, x: NDArray[np.float64], seconds: float = 3.0) -> NDArray[np.float64]:
    """One result for each row of `x`. A higher level is more accurate and more expensive."""
    drag = 0.02 * np.exp(0.25 * x[:, 0])
    speed = 5.0 + x[:, 1]
    steps = 8 * 2**level
    for _ in range(steps):
        speed = speed + seconds / steps * (9.81 - drag * speed * np.abs(speed))
    return speed
