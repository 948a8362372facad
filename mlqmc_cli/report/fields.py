"""Field outputs on the meshes that a run file holds, and their export for ParaView."""

import base64
import itertools
import struct
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.interpolation import interpolation
from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.core.resolutions import plain_level
from mlqmc_cli.core.wording import printable
from mlqmc_cli.errors import InputError
from mlqmc_cli.store.record import Json, Record

_VTK_CELL_TYPES = {2: 3, 3: 5, 4: 10}  # by corners: line, triangle, tetrahedron
_VTK_NUMBERS = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}


def finest_meshes(record: Record) -> dict[str, Mesh]:
    """Those of the estimate, by output."""
    return record.meshes(record.resolutions[-1]) if record.resolutions else {}


def maps_to_finest(record: Record, name: str, components: int) -> dict[int, Any]:
    """By level, the matrix that takes a field's entries to the finest mesh, if it has several."""
    first, last = (plain_level(record.resolutions[end]) for end in (0, -1))
    levels = range(last, first - 1, -1)
    meshes = [mesh for level in levels if (mesh := record.meshes(level).get(name))]
    if len(meshes) < len(levels) or all(mesh.is_same(meshes[0]) for mesh in meshes):
        return {}
    from scipy import sparse

    # One level at a time, as in the run, so that the sum over levels telescopes.
    maps = [sparse.eye_array(meshes[0].entries, format="csr")]
    for fine, coarse in itertools.pairwise(meshes):
        maps.append(maps[-1] @ interpolation(coarse, fine))
    each_component = sparse.eye_array(components)
    return {
        level: sparse.kron(matrix, each_component, format="csr")
        for level, matrix in zip(levels, maps, strict=True)
    }


def fields_on_one_mesh(record: Record, wanted: Sequence[str]) -> dict[str, Mesh]:
    meshes = finest_meshes(record) if record.summary["outputs"] else {}
    names = list(wanted or meshes)
    if not names or not set(names) <= set(meshes):
        known = f"These have one: {', '.join(meshes)}." if meshes else "This run has none."
        raise InputError(
            f"A .vtu file takes outputs that have a mesh and an estimate. {known} Give a mesh by "
            "the model's output_meshes(level), or by model.outputs.NAME.mesh."
        )
    if not all(meshes[name].has_same_cells(meshes[names[0]]) for name in names):
        raise InputError(f"{', '.join(names)} are on different meshes. Choose one with --of.")
    return {name: meshes[name] for name in names}


def write_vtu(meshes: Mapping[str, Mesh], outputs: Json, file: BinaryIO) -> None:
    """`outputs` are those of the statistics' document. Their meshes have the same cells."""
    mesh = next(iter(meshes.values()))
    root = Element("VTKFile", type="UnstructuredGrid", version="1.0")
    root.attrib |= {"byte_order": "LittleEndian", "header_type": "UInt64"}
    # A cell that the mesh repeats is written once, unless each copy has a value of its own.
    kept = slice(None) if any(each.per_cell for each in meshes.values()) else mesh.distinct_cells
    simplices = _with_positive_volumes(mesh.points, mesh.cells[kept])
    count, (cells, corners) = len(mesh.points), simplices.shape
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece")
    piece.attrib |= {"NumberOfPoints": str(count), "NumberOfCells": str(cells)}
    in_space = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
    _add_array(SubElement(piece, "Points"), "Points", in_space.astype("<f8"))
    topology = SubElement(piece, "Cells")
    _add_array(topology, "connectivity", simplices.ravel().astype("<i8"))
    _add_array(topology, "offsets", corners * np.arange(1, cells + 1, dtype="<i8"))
    _add_array(topology, "types", np.full(cells, _VTK_CELL_TYPES[corners], "u1"))
    at_points, in_cells = SubElement(piece, "PointData"), SubElement(piece, "CellData")
    for name, parts in outputs.items():
        unit, own = f" [{parts['unit']}]" if "unit" in parts else "", meshes[name]
        for label, values in _figures(parts).items():
            rows = values.reshape(own.entries, -1)
            if own.per_cell:
                _add_array(in_cells, f"{name} {label}{unit}", rows[own.entry_of_cell])
            else:
                _add_array(at_points, f"{name} {label}{unit}", rows)
    ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


def _with_positive_volumes(points: Floats, cells: Ints) -> Ints:
    """ParaView's integrals count a tetrahedron that is inside out as negative."""
    if cells.shape[1] < 4:
        return cells
    is_inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    return np.where(is_inverted[:, None], cells[:, [0, 2, 1, 3]], cells)


def _figures(parts: Json) -> dict[str, Floats]:
    found = {"mean": parts["estimate"], "error": parts["error"], "std": parts["std"]}
    found |= {f"quantile {p}": values for p, values in parts["quantiles"].items()}
    arrays = {label: np.array(values, "<f8") for label, values in found.items()}
    return {label: array for label, array in arrays.items() if np.isfinite(array).any()}


def _add_array(parent: Element, name: str, values: Any) -> None:
    array = SubElement(parent, "DataArray", type=_VTK_NUMBERS[values.dtype.str], format="binary")
    array.set("Name", printable(name))
    if values.ndim > 1 and values.shape[1] > 1:
        array.set("NumberOfComponents", str(values.shape[1]))
    array.text = base64.b64encode(struct.pack("<Q", values.nbytes) + values.tobytes()).decode()
