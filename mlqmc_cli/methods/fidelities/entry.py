"""The entry `fidelities` of a summary."""

from typing import NotRequired

from mlqmc_cli.core.summary import Numbers, Remarks


class Comparison(Remarks):
    """Lists are by model, with the reference last. Dicts are by estimator."""

    names: list[str]
    cost: Numbers
    evaluations: Numbers
    correlation: Numbers
    useful: list[bool]
    output: NotRequired[str]
    variance_times_cost: NotRequired[dict[str, float]]
    saving: NotRequired[dict[str, float]]  # each other estimator's cost over the chosen one's
    variance: NotRequired[dict[str, float]]  # at a plan's cost
