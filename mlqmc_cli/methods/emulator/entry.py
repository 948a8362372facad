"""The entry `emulator` of the summary."""

from typing import TypedDict

from mlqmc_cli.core.summary import Numbers, Remarks


class LevelMeans(TypedDict):
    """By level, each in the output's shape."""

    mean: Numbers
    step_error: Numbers  # the standard error of the change from the level before


class Check(TypedDict):
    """One output's runs on one level, against what the emulator made of them beforehand.

    Above the first level, the values are the corrections, in the emulator's own terms.
    """

    output: str
    level: int
    actual: list[float]
    predicted: list[float]
    std: list[float]
    last_batch: int  # so many, at the end, were predicted before they ran; the others when left out
    widening: float


class EmulatorEntry(Remarks):
    levels: list[int]
    batches: int
    logarithms: list[str]  # the outputs that are fitted by their logarithm
    level_means: dict[str, LevelMeans]
    checks: list[Check]
