"""A result as pandas and xarray objects. Both libraries are optional."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.core.summary import Summary
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.report.error_scope import error_meaning
from mlqmc_cli.report.text import entry_label

FIGURES = ("estimate", "error", "std_error", "bias")


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MlqmcError(f"This view needs {name}. Install it with `pip install {name}`.") from None


def outputs_frame(outputs: Mapping[str, Any]) -> Any:
    pandas, labels, rows = library("pandas"), [], []
    for name, output in outputs.items():
        shape = np.shape(output.estimate)
        entries = zip(*(np.ravel(getattr(output, key)) for key in FIGURES), strict=True)
        for position, figures in enumerate(entries):
            labels.append(entry_label(name, shape, position))
            rows.append([*figures, output.unit])
    return pandas.DataFrame(rows, pandas.Index(labels, name="output"), [*FIGURES, "unit"])


def levels_frame(summary: Summary) -> Any:
    frame = library("pandas").DataFrame(summary["levels"])
    return frame.set_index("level") if summary["levels"] else frame


def outputs_dataset(
    outputs: Mapping[str, Any], summary: Summary, meshes: Mapping[str, Mesh]
) -> Any:
    variables, coordinates = {}, {}
    for name, output in outputs.items():
        axes = [f"{name}_dim_{axis}" for axis in range(np.ndim(output.estimate))]
        # A stopped run may list a level that its estimate has not reached.
        if name in meshes and np.shape(output.estimate)[:1] == (meshes[name].entries,):
            for letter, values in zip("xyz", meshes[name].places.T, strict=False):
                coordinates[f"{name}_{letter}"] = (axes[0], values)
        for key in FIGURES:
            label = name if key == "estimate" else f"{name}_{key}"
            if label != name and label in outputs:
                raise InputError(
                    f"{label} would name both an output and the {key} of {name}. Rename that "
                    "output, or use to_pandas()."
                )
            units = {"units": output.unit} if output.unit else {}
            variables[label] = (axes, getattr(output, key), units)
    about: dict[str, object] = {"name": summary["name"], "status": summary["status"]}
    if (seed := summary["seed"]) is not None:
        # Classic netCDF has no larger integers.
        about["seed"] = seed if seed <= np.iinfo(np.int32).max else str(seed)
    about["error"] = error_meaning(summary["tolerance"])
    coordinates = {label: each for label, each in coordinates.items() if label not in variables}
    return library("xarray").Dataset(variables, coordinates, attrs=about)
