"""The entries `posterior` and `calibration` of the summary, and the draws in the run file."""

from typing import NotRequired, TypedDict

from mlqmc_cli.core.summary import Numbers, Remarks

# Of `diagnostics` in the run file.
DRAWS_KEY = "posterior"
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Spread(TypedDict):
    """Each figure has the shape of what it describes."""

    mean: Numbers
    std: Numbers
    quantiles: dict[str, Numbers]
    unit: NotRequired[str]


class Parameter(Spread):
    error: Numbers  # the root-mean-square numerical error of the mean, which is no part of `std`
    prior_mean: Numbers
    prior_std: Numbers
    chances: NotRequired[dict[str, Numbers]]  # of an input that is text; its figures are positions


class FittedReading(TypedDict):
    line: int
    output: str
    index: list[int]
    conditions: dict[str, float]
    measured: float
    noise: float
    model: list[float]  # its 5%, 50% and 95% quantiles
    with_noise: list[float]  # and those of a further measurement


class Correlations(TypedDict):
    labels: list[str]
    matrix: Numbers


class CalibrationEntry(Remarks):
    noise: dict[str, Parameter]  # by output, where it was unknown
    correlations: Correlations
    predictions: dict[str, Spread]  # of the outputs, but for long arrays
    readings: list[FittedReading]
    # The mean under the posterior of the sum of squared misses over noise, for known noise; and the
    # chance that noise alone gives more.
    chi_square: float | None
    p_value: float | None


class StoredDraws(TypedDict):
    """By the label of an entry, as in `E` or `strain[0]`."""

    inputs: dict[str, list[float]]
    noise: dict[str, list[float]]  # by output
    outputs: dict[str, list[float]]
    priors: dict[str, list[float]]  # evenly spaced quantiles of each input's
