"""Reading a mesh file, and refusing one of which meshio would return only a part."""

import contextlib
import importlib
import io
import re
import sys
from pathlib import Path
from typing import Any

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.cells import KINDS
from mlqmc_cli.model.vtu import Block, dimension_of, read_vtu

# By the ends of a format's file names: what meshio passes over in silence, and the starts of the
# lines that show it, in their order.
_PASSED_OVER = {
    (".inp",): ("several parts", [rb"\*element\s*,", rb"\*node\s*(,|$)"]),
    (".msh",): ("several meshes", [rb"\$Elements\s"] * 2),
    (".dat", ".tec"): ("several zones", [rb" *zone\b"] * 2),
    (".bdf", ".fem", ".nas"): ("elements in large fields", [rb"C(TRI|QUA|TET|HEX|PEN|PYR)\w*\*"]),
}


def read_mesh(path: Path) -> tuple[Floats, list[Block]]:
    """Raises ValueError with the cause and the fix."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path} cannot be read ({error.strerror})") from None
    if path.suffix.lower() == ".vtu" and b"<VTKFile" in content:
        try:
            return read_vtu(content)
        except ValueError as error:
            raise ValueError(f"{path} cannot be read: {error}") from None
    for suffixes, (what, starts) in _PASSED_OVER.items():
        if path.suffix.lower() in suffixes and _has_lines(content, starts):
            raise _misread(path, what)
    mesh, said = _by_meshio(path)
    sys.stderr.write(said.lstrip())
    if _has_local_coordinates(mesh, content):
        raise _misread(path, "points in a local coordinate system")
    dropped = map(int, re.findall(r"cannot\s+handle\s+\(type\s+(\d+)\)", said))
    return mesh.points, blocks_of(mesh) + [
        (f"of VTK's type {number}", dimension_of(number), [()]) for number in dropped
    ]


def blocks_of(mesh: Any) -> list[Block]:
    """Of a `meshio.Mesh`."""
    return [(block.type, block.dim, block.data) for block in mesh.cells]


def _has_lines(content: bytes, starts: list[bytes]) -> bool:
    position = 0
    for start in starts:
        if not (line := re.compile(rb"(?im)^" + start).search(content, position)):
            return False
        position = line.end()
    return True


def _misread(path: Path, what: str) -> ValueError:
    return ValueError(f"{path} has {what}, which meshio misreads. Save the mesh as a .vtu file")


def _has_local_coordinates(mesh: Any, content: bytes) -> bool:
    """Of Nastran's points. One rectangular system for all only moves the mesh as a whole."""
    systems = list(mesh.point_data.get("nastran:ref", ()))
    is_one = len(systems) == len(mesh.points) and len(set(systems)) == 1
    return any(systems) and not (is_one and not _has_lines(content, [rb"CORD[12][CS]"]))


def _by_meshio(path: Path) -> tuple[Any, str]:
    """The mesh, and meshio's warnings."""
    try:
        meshio = importlib.import_module("meshio")
    except ImportError:
        raise ValueError("reading it needs meshio. Install it with `pip install meshio`") from None
    # Its readers know wedge15 and pyramid13, but its table of dimensions lacks them.
    with contextlib.suppress(AttributeError):
        meshio._mesh.topological_dimension |= {name: k.dimension for name, k in KINDS.items()}
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            return meshio.read(path), re.sub(r"\x1b\[[\d;]*m", "", said.getvalue())
    except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot parse
        reason = " ".join(said.getvalue().split()) if isinstance(error, SystemExit) else repr(error)
        raise ValueError(
            f"meshio cannot read {path} ({reason}). If the file is whole, save it as .vtu"
        ) from None
