"""A starter model: the speed of a falling body whose drag and initial speed are uncertain."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def fall_speed(
    level: int, drag: Floats, initial_speed: Floats, seconds: float = 3.0
) -> dict[str, Floats]:
    """Each input has an entry for each sample. A higher level is more accurate and costs more."""
    speed = initial_speed
    steps = 8 * 2**level
    for _ in range(steps):
        speed = speed + seconds / steps * (9.81 - drag * speed * np.abs(speed))
    return {"speed": speed}
