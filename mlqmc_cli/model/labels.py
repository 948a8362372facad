"""Labels, masks and units in what a model returns: honoured or refused, never dropped.

Containers are recognised by their attributes, so that pandas and xarray need not be imported.
"""

import dataclasses
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mlqmc_cli.core.resolutions import Resolution, encoded


class ShapeError(Exception):
    """The model returned something other than numbers for each sample."""


def by_name(returned: Any, batched: bool) -> Mapping[Any, Any] | None:
    """The outputs under their names, or None if the container has none.

    If `batched`, the first axis counts the samples.
    """
    if isinstance(returned, np.ndarray | np.void):
        fields = returned.dtype.names
        return {name: returned[name] for name in fields} if fields else None
    if isinstance(returned, Mapping):
        return returned
    if hasattr(returned, "_asdict"):
        return dict(returned._asdict())
    if dataclasses.is_dataclass(returned):
        return {each.name: getattr(returned, each.name) for each in dataclasses.fields(returned)}
    if isinstance(returned, list | tuple):
        return _rows_by_name(returned) if batched else None
    axes = _axis_labels(returned)
    if len(axes) != 1 + batched and not hasattr(returned, "columns"):
        return None
    names = axes[-1]
    if names is None or not all(isinstance(name, str) for name in names):
        return None
    if len(set(names)) < len(names):
        raise ShapeError(f"the labels {_shown(names)} repeat. Give each output its own name")
    if hasattr(returned, "columns"):
        return {str(name): returned[name] for name in names}
    entries = returned.iloc if hasattr(returned, "iloc") else returned.T
    return {str(name): entries[position] for position, name in enumerate(names)}


def _rows_by_name(rows: list[Any] | tuple[Any, ...]) -> Mapping[Any, Any] | None:
    """A list with one labelled result a sample."""
    if not rows or by_name(rows[0], batched=False) is None:
        return None
    named = [by_name(row, batched=False) or {} for row in rows]
    for row in named:
        if row.keys() != named[0].keys():
            raise ShapeError(f"one sample has the outputs {list(named[0])}, another {list(row)}")
    return {name: [row[name] for row in named] for name in named[0]}


def _axis_labels(value: Any) -> list[list[Any] | None]:
    """By axis, for a pandas, Polars or xarray container."""
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return [list(value.indexes[d]) if d in value.indexes else None for d in value.dims]
    if hasattr(value, "iloc"):
        return [axis.tolist() for axis in value.axes]
    return [None, list(value.columns)] if hasattr(value, "columns") else []


def _shown(labels: Any) -> str:
    return str(labels)[:100]


class LabelCheck:
    """Arrays are averaged entry by entry, so an entry must mean the same in every sample."""

    def __init__(self) -> None:
        self._first: dict[tuple[Any, ...], Any] = {}

    def __call__(self, level: Resolution, name: str, value: Any, batched: bool) -> None:
        if type(value) is np.ndarray:
            return
        if batched and isinstance(value, list | tuple):
            for row in value if value and not np.isscalar(value[0]) else ():
                self(level, name, row, batched=False)
            return
        for kind, labels in self._meanings(name, value, batched):
            # Numbers, such as those of nodes, may differ from mesh to mesh. Words may not.
            words = all(isinstance(label, str) for label in labels)
            first = self._first.setdefault(
                (name, kind, len(labels), words or str(encoded(level))), labels
            )
            if first != labels and str(first) != str(labels):  # NaN is a label too
                raise ShapeError(
                    f"the {kind} of output '{name}' were {_shown(first)} and are now "
                    f"{_shown(labels)}. Return the same ones in the same order (see reindex), "
                    "or a plain array if they do not matter"
                )

    def seen(self) -> dict[str, str]:
        """The labels so far, in brief, to compare with those of other workers and launches."""
        found = {}
        for (name, kind, count, level), labels in self._first.items():
            place = "" if level is True else f" on level {level}"
            checksum = zlib.crc32(str(labels).encode(errors="replace"))
            found[f"{kind} of output '{name}'{place} ({count})"] = f"{_shown(labels)} #{checksum:x}"
        return found

    @staticmethod
    def _meanings(name: str, value: Any, batched: bool) -> Iterator[tuple[str, list[Any]]]:
        if hasattr(value, "_fields"):
            yield "fields", list(value._fields)
        axes = _axis_labels(value)
        rows = axes[0] if batched and axes else None
        if rows and rows != (in_order := list(range(len(rows)))) and set(rows) == set(in_order):
            raise ShapeError(
                f"the index of output '{name}' is {_shown(rows)}, so its rows may not be in the "
                "order of x. Return them with sort_index(), or as a plain array if they are"
            )
        for axis, labels in enumerate(axes):
            if labels is not None and axis >= batched:
                yield f"labels along axis {axis - batched}", labels
        if isinstance(dims := getattr(value, "dims", None), tuple):
            yield "dimensions", list(dims[batched:])
        if not hasattr(value, "iloc"):
            unit = getattr(value, "units", None) or getattr(value, "unit", None)
            if unit is not None:
                yield "units", [str(unit)]


def unmasked(value: Any) -> Any:
    """As NumPy can read it: a tensor without its gradient, and NaN for every masked entry."""
    if hasattr(value, "detach") and hasattr(value, "is_floating_point"):  # PyTorch's tensor
        value = value.detach().cpu()
        return (value.double() if value.is_floating_point() else value).numpy(force=True)
    if hasattr(value, "filled"):
        return value.astype(float).filled(np.nan)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, np.float64}:
        return [unmasked(item) for item in value]
    if hasattr(value, "iloc") and np.asarray(value).dtype == object:
        return value.to_numpy(dtype=float, na_value=np.nan)
    return value
