"""What a run's error means, and what it does and does not cover."""

from collections.abc import Iterator

import numpy as np

from mlqmc_cli.core.summary import Summary, Tolerance
from mlqmc_cli.core.wording import error_name

MODEL_ERRORS = "mistakes in the model or in the distributions of its inputs"
MESH = "the mesh or step size"


def error_meaning(tolerance: Tolerance) -> str:
    if tolerance["confidence"] is None:
        return "the root-mean-square error"
    return f"a bound that holds with {100 * tolerance['confidence']:g}% confidence"


def definition(tolerance: Tolerance) -> str:
    return f"The {error_name(tolerance['confidence'])} is {error_meaning(tolerance)}."


def has_error(summary: Summary) -> bool:
    errors = (np.array(parts["error"], float) for parts in summary["outputs"].values())
    return summary["status"] != "planned" and any(np.isfinite(each).any() for each in errors)


def has_bias(summary: Summary) -> bool:
    biases = (np.array(parts["bias"], float) for parts in summary["outputs"].values())
    return any((each > 0).any() for each in biases)


def is_emulated(summary: Summary) -> bool:
    used = summary.get("estimator")
    return bool(used and used["name"] == "emulator")


def random_part(summary: Summary) -> str:
    """What the standard error comes from."""
    if not summary.get("estimator"):  # an unfinished run does not say which method it uses
        return "the limited number of runs"
    return "the emulator" if is_emulated(summary) else "the sampling"


def scope_sentences(summary: Summary) -> Iterator[str]:
    if has_error(summary):
        covered = f"{random_part(summary)} (std error)" + f" and {MESH} (bias)" * has_bias(summary)
        yield f"{definition(summary['tolerance'])} It covers {covered}, but not {MODEL_ERRORS}."
    yield from limits(summary)


def limits(summary: Summary) -> list[str]:
    """What else this run's error leaves out."""
    found = (summary.get("mesh_error"), summary.get("blind_spot"))
    return [each["words"] for each in found if each and each["words"]]
