"""Values by their path in netCDF, HDF5, .npz and JSON files."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import ModelUnavailable

CLASSIC_NETCDF = (b"CDF\1", b"CDF\2", b"CDF\5")
# Attributes that only netCDF writes, or that have a meaning only by its conventions.
_NETCDF_ATTRIBUTES = re.compile(
    r"_NCProperties|_nc3_strict|_Netcdf4\w+|_FillValue|missing_value|scale_factor|add_offset"
    r"|valid_(min|max|range)"
)
_READ_AHEAD_BYTES = 4096  # the netCDF library reads a classic header in blocks of this size


class SelectionError(ValueError):
    """The file does not hold what the study asks for."""


def at_path(node: Any, path: str) -> Any:
    """`a.b[2].c` or `a/b`. A name may hold dots itself, so the longest one that exists is taken."""
    rest = path.lstrip("./")
    while rest:
        if (index := re.match(r"\[(-?\d+)\]", rest)) and not hasattr(node, "keys"):
            if not (isinstance(node, list) and -len(node) <= int(index[1]) < len(node)):
                raise SelectionError(f"'{path}' has no entry {index[0]}")
            node, rest = node[int(index[1])], rest[index.end() :].lstrip("./")
            continue
        ends = [each.start() for each in re.finditer(r"[./\[]|$", rest) if each.start()]
        names = list(node.keys()) if hasattr(node, "keys") else []
        if (end := next((e for e in reversed(ends) if rest[:e] in names), None)) is None:
            raise SelectionError(
                f"there is no '{rest[: ends[0]]}'. {suggest(rest[: ends[0]], names[:50])}"
            )
        node, rest = node[rest[:end]], rest[end:].lstrip("./")
    return node


def is_hdf5(path: Path) -> bool:
    """Its signature may come after a user block, as in MATLAB's files."""
    import h5py

    return bool(h5py.is_hdf5(path))


def from_hdf5(path: Path, key: str) -> Any:
    """A netCDF-4 file is an HDF5 file too, but only its own library knows what its numbers mean."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        if not any(map(_NETCDF_ATTRIBUTES.fullmatch, file.attrs)):
            if not isinstance(found := at_path(file, key), h5py.Dataset):
                raise SelectionError(f"'{key}' is a group. Name a dataset in it")
            scales = [scale for dimension in found.dims for scale in dimension.values()]
            attributes = [name for each in (found, *scales) for name in each.attrs]
            if not any(map(_NETCDF_ATTRIBUTES.fullmatch, attributes)):
                return found[()]
    return from_netcdf(path, key)


def from_netcdf(path: Path, key: str) -> Any:
    """Unpacked, with NaN for each value that is unwritten, missing or out of its valid range."""
    try:
        # From memory, since on disk the library takes the missing end of a classic file for zeros.
        return _variable(path, np.memmap(path, mode="r"), key)
    except PermissionError:
        pass
    # The header's last block reaches beyond a small file. What follows the file must not matter.
    content = path.read_bytes()
    paddings = (byte * (len(content) + _READ_AHEAD_BYTES) for byte in (b"\0", b"\1"))
    values, again = (_variable(path, content + padding, key) for padding in paddings)
    if values.tobytes() != again.tobytes():
        raise SelectionError("it is cut short")
    return values


def _variable(path: Path, content: Any, key: str) -> Any:
    try:
        import netCDF4
    except ImportError:
        raise ModelUnavailable(
            f"{path.name} is a netCDF file, which needs its library: pip install 'mlqmc[netcdf]'"
        ) from None
    with netCDF4.Dataset("in memory", memory=content) as dataset:
        if isinstance(variable := at_path(_members(dataset), key), dict):
            raise SelectionError(f"'{key}' is a group. Name a variable in it")
        try:
            with warnings.catch_warnings(record=True) as complaints:
                warnings.simplefilter("always", UserWarning)
                values = np.ma.asarray(variable[...])
            if values.dtype.kind not in "iuf":
                return values.data
            if any(each.category is UserWarning for each in complaints):
                values = np.ma.masked_where(_is_invalid(variable), values)
        except RuntimeError:
            raise SelectionError(f"'{key}' is cut short or damaged") from None
    return np.ma.filled(values.astype(float), np.nan)


def _members(group: Any) -> dict[str, Any]:
    return {**group.variables, **{name: _members(each) for name, each in group.groups.items()}}


def _is_invalid(variable: Any) -> Any:
    """The library ignores a limit that has more digits than its variable, as 1e20 for a float32."""
    variable.set_auto_maskandscale(False)
    stored = np.asarray(variable[...])

    def attribute(name: str, default: Any) -> Any:
        kind = stored.dtype if stored.dtype.kind == "f" else float
        return np.asarray(getattr(variable, name, default)).astype(kind)

    limits = (attribute("valid_min", -np.inf), attribute("valid_max", np.inf))
    low, high = attribute("valid_range", limits)
    return np.isin(stored, attribute("missing_value", ())) | (stored < low) | (stored > high)
