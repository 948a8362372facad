"""Statistics beyond the mean for a calibration: of the outputs' draws under the posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlqmc_cli.errors import InputError
from mlqmc_cli.report.curves import curves
from mlqmc_cli.report.posterior import output_draws
from mlqmc_cli.statistics.alignment import Map
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.distribution import Distribution
from mlqmc_cli.store.record import Record

SCOPE = (
    "These are predictions under the posterior, without the noise of a measurement. Standard "
    "errors count the stored draws and the mean's own error; the tolerance does not apply to them."
)
# Neighbouring states of a chain resemble each other, so each draw counts as this share of one.
_WORTH_OF_A_DRAW = 0.5


def posterior_statistics(
    record: Record, name: str, wanted: Sequence[Derived], notes: list[str]
) -> dict[str, Any]:
    """Each statistic's values and errors by entry, under its name. Empty if none can be given."""
    try:
        draws = output_draws(record).get(name)
    except InputError as refusal:
        notes.append(str(refusal))
        return {}
    if draws is None:
        notes.append(f"{name} is too long for its draws to be kept. Ask for a [derived] statistic.")
        return {}
    draws, parts = draws.reshape(len(draws), -1), record.summary["outputs"][name]
    distribution, found = Distribution.of_values(draws), dict[str, Any]()
    count = _WORTH_OF_A_DRAW * len(np.unique(draws, axis=0)) if draws.std() else len(draws)
    of_mean = np.hypot(*(np.nan_to_num(np.array(parts[k], float)) for k in ("std_error", "bias")))
    for each in wanted:
        assert each.functional is not None
        linear = each.functional.linearised(distribution)
        value = each.functional.of_draws(draws, np.full(len(draws), 1 / len(draws)))
        error = np.hypot(
            linear.influence(draws).std(axis=0), (each.threshold is not None) / count**0.5
        )
        error = np.hypot(error / count**0.5, linear.sensitivity * of_mean.ravel())
        is_beyond = each.probability and min(each.probability, 1 - each.probability) * count < 1
        found[each.name] = np.where(bool(is_beyond), np.nan, (value, error))
        if is_beyond:
            notes.append(f"A quantile of {name} lies too far in the tail for the draws to show.")
    if draws.std():
        mean = draws.mean(axis=0)
        unmoved = Map(mean, mean, np.ones_like(mean), np.zeros(len(mean), bool))
        found["curves"] = curves(distribution, int(count), unmoved)
        found["atoms"] = [] if draws.shape[1] == 1 else None
    return found
