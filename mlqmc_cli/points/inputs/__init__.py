"""From points of the unit cube to a model's inputs, one coordinate for each random number."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mlqmc_cli.errors import ModelKeyError
from mlqmc_cli.points.inputs.base import Inputs
from mlqmc_cli.points.inputs.named import NamedInputs, are_named
from mlqmc_cli.points.inputs.unnamed import UnnamedInputs

__all__ = ["Inputs", "NamedInputs", "are_named", "inputs_from"]


def inputs_from(
    description: Any,
    correlations: Mapping[str, Mapping[str, float]] | None = None,
    folder: Path = Path(),
) -> Inputs:
    """`folder` is where the paths of data files start."""
    if are_named(description):
        return NamedInputs(description, correlations or {}, folder)
    if correlations:
        raise ModelKeyError("correlations", "needs named inputs, such as [model.inputs.load]")
    return UnnamedInputs(description)
