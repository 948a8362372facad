"""Every kind of cell and the files that hold them, against closed forms."""

import base64
import itertools
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mlqmc_cli
from mlqmc_cli.core.cells import KINDS
from mlqmc_cli.core.interpolation import interpolation
from mlqmc_cli.core.mesh import Mesh
from mlqmc_cli.model.mesh_forms import as_mesh
from mlqmc_cli.report.export import Request, export_run
from mlqmc_cli.store.reading import RunReader

meshio = pytest.importorskip("meshio")
pytestmark = pytest.mark.usefixtures("folder")

CUBE = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
# The corners of the cells that fill a unit interval, square or cube, as positions in CUBE.
FILLING = {
    "line": ["01"],
    "triangle": ["012", "023"],
    "quad": ["0123"],
    "tetra": ["0134", "1236", "1456", "3467", "1346"],
    "hexahedron": ["01234567"],
    "wedge": ["012456", "023467"],
    "pyramid": ["01236", "01546", "03746"],
}


def grid(name, count, bend=0.0):
    """Of the unit interval, square or cube. `bend` curves the inner edges."""
    kind = KINDS[name]
    corners = np.array([[CUBE[int(i)] for i in each] for each in FILLING[kind.shape]])
    shifts = np.array(list(itertools.product(range(count), repeat=kind.dimension)))
    nodes = kind.from_corners @ (corners[..., : kind.dimension] + shifts[:, None, None]) / count
    points, cells = np.unique(
        nodes.reshape(-1, kind.dimension).round(12), axis=0, return_inverse=True
    )
    points += bend * np.sin(np.pi * points).prod(axis=1, keepdims=True)
    return points, cells.reshape(-1, kind.nodes)


def mesh_of(name, *arguments):
    points, cells = grid(name, *arguments)
    given = meshio.Mesh(points, [(name, cells)]) if name == "line3" else (points, cells)
    return as_mesh(given, Path())


def polynomial(points, degree):
    return (1 + points @ np.arange(1, points.shape[1] + 1)) ** degree


@pytest.mark.parametrize("name", KINDS)
def test_weights_integrate_and_transfer_is_exact_to_the_cells_degree(name):
    coarse, fine = mesh_of(name, 2), mesh_of(name, 3)
    assert fine.entry_sizes.min() > 1e-5 and fine.entry_sizes.sum() == pytest.approx(1)
    np.testing.assert_allclose(fine.entry_sizes @ fine.points, 0.5)
    degree = 1 + KINDS[name].is_quadratic
    found = interpolation(Mesh.from_json(coarse.as_json()), fine) @ polynomial(
        coarse.points, degree
    )
    np.testing.assert_allclose(found, polynomial(fine.points, degree), rtol=1e-8)


@pytest.mark.parametrize("name", ["triangle6", "quad8", "tetra10", "wedge15", "pyramid14"])
def test_transfer_from_curved_cells_is_exact_for_a_linear_field(name):
    coarse, fine = mesh_of(name, 2, 0.05), mesh_of(name, 3)
    np.testing.assert_allclose(interpolation(coarse, fine) @ coarse.points, fine.points, atol=1e-8)


@pytest.mark.parametrize("name", ["tetra10", "hexahedron20", "hexahedron27", "wedge18"])
def test_nodes_in_another_formats_order_find_their_places(name):
    (points, cells), corners = grid(name, 2, 0.05), KINDS[name].corners
    order = [*range(corners), *np.random.default_rng(1).permutation(range(corners, len(cells[0])))]
    assert np.array_equal(as_mesh((points, cells[:, order]), Path()).quadratic[name], cells)
    with pytest.raises(ValueError, match="do not lie along their edges"):
        as_mesh((points, cells[:, ::-1]), Path())


def test_six_nodes_in_space_are_a_wedge_or_a_triangle_by_where_they_lie():
    points, cells = grid("triangle6", 2)
    tilted = as_mesh((np.column_stack([points, points[:, 0]]), cells), Path())
    assert tilted.entry_sizes.sum() == pytest.approx(np.sqrt(2))
    points, cells = grid("wedge", 2)
    assert as_mesh((points * [1, 1, 1e-3], cells), Path()).entry_sizes.sum() == pytest.approx(1e-3)


def test_a_field_on_quadratic_cells_is_estimated_and_exported():
    def mixed(level):
        (left, wedges), (right, bricks) = grid("wedge18", level + 1), grid("hexahedron20", 2)
        blocks = [("hexahedron20", bricks[:3] + len(left)), ("wedge18", wedges)]
        blocks.append(("hexahedron20", bricks[3:] + len(left)))
        return meshio.Mesh(np.vstack([left, np.add(right, [1.5, 0, 0])]), blocks)

    class Stress:
        def output_meshes(self, level):
            return {"u": mixed(level), "side": (mixed(level), "cells")}

        def evaluate(self, level, a):
            mesh = mixed(level)
            side = np.concatenate([mesh.points[each.data[:, 0], 0] > 1.2 for each in mesh.cells])
            return {"u": np.outer(a, polynomial(mesh.points, 2)), "side": np.outer(a, side)}

    model = {"entry": Stress(), "inputs": {"a": stats.norm(2, 0.5)}, "cost": [1, 2]}
    method = {"allocation": "fixed", "points": [32, 1]}
    result = mlqmc_cli.run({"seed": 1, "model": model, "method": method})
    with RunReader(result.path) as reader:
        export_run(reader, Request(Path("out.vtu")))
    written = meshio.read("out.vtu")
    corners, shape = written.points[written.cells[0].data], polynomial(written.points, 2)
    np.testing.assert_allclose(written.point_data["u mean"], 2 * shape, rtol=0.005)
    np.testing.assert_allclose(written.point_data["u std"], 0.5 * shape, rtol=0.03)
    is_right = corners[:, 0, 0] > 1.2
    np.testing.assert_allclose(written.cell_data["side mean"][0], 2 * is_right, rtol=0.005)
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 6 == pytest.approx(2)


def write_vtu(pieces, form="ascii", compressed=False):
    """`pieces` are (points, cells, VTK's type). A header is encoded apart, as VTK does it."""
    body, appended = "", b""
    for points, cells, number in pieces:
        arrays = {"Points": np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).astype("<f8")}
        arrays |= {"connectivity": cells, "offsets": len(cells[0]) * np.arange(1, len(cells) + 1)}
        tags = []
        for name, values in (arrays | {"types": np.full(len(cells), number, "u1")}).items():
            data, kind = values.tobytes(), values.dtype.name.title().replace("Ui", "UI")
            packed = zlib.compress(data) if compressed else data
            header = np.array([1, len(data), 0, len(packed)] if compressed else [len(data)], "<u4")
            encoded = base64.b64encode(header.tobytes()) + base64.b64encode(packed)
            inline = {"ascii": " ".join(map(str, values.ravel())), "binary": encoded.decode()}
            place = f'"{form}"' if form in inline else f'"appended" offset="{len(appended)}  "'
            appended += header.tobytes() + packed if form == "raw" else encoded
            tags.append(f'<DataArray type="{kind}" Name="{name}" format={place}>')
            tags[-1] += f"{inline.get(form, '')}</DataArray>"
        body += f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
        body += f"<Points>{tags[0]}</Points><Cells>{''.join(tags[1:])}</Cells></Piece>"
    compressor = 'compressor="vtkZLibDataCompressor"' * compressed
    text = f"<VTKFile {compressor}><UnstructuredGrid>{body}</UnstructuredGrid>".encode()
    if form in ("raw", "base64"):
        text += f'<AppendedData encoding="{form}">\n _'.encode() + appended + b"\n</AppendedData>"
    Path("mesh.vtu").write_bytes(text + b"</VTKFile>")
    return "mesh.vtu"


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("form", ["ascii", "binary", "base64", "raw"])
def test_all_pieces_of_a_vtu_file_count_in_any_encoding(form, compressed):
    (points, cells), (more, voxel) = grid("wedge15", 2), grid("hexahedron", 1)
    pieces = [(points, cells, 26), (2 * more + 1, voxel[:, [0, 1, 3, 2, 4, 5, 7, 6]], 11)]
    mesh = as_mesh((write_vtu(pieces, form, compressed), "cells"), Path())
    np.testing.assert_allclose(mesh.entry_sizes, [1 / 16] * 16 + [8])
    np.testing.assert_allclose(mesh.places[-1], 2)
    Path("mesh.vtu").write_bytes(Path("mesh.vtu").read_bytes()[:-60])
    with pytest.raises(ValueError, match=r"mesh\.vtu cannot be read"):
        as_mesh("mesh.vtu", Path())


def test_cells_that_groups_or_pieces_repeat_count_once():
    points, cells = grid("triangle", 3)
    meshio.write_points_cells(
        "mesh.msh",
        points,
        [("triangle", np.vstack([cells, cells[:5]]))],
        cell_data={f"gmsh:{tag}": [[1] * 18 + [2] * 5] for tag in ("physical", "geometrical")},
        file_format="gmsh22",
    )
    once = as_mesh((points, cells), Path())
    np.testing.assert_allclose(as_mesh("mesh.msh", Path()).entry_sizes, once.entry_sizes)
    ghosts = as_mesh(
        (write_vtu([(points, cells[:12], 5), (points, cells[6:], 5)]), "cells"), Path()
    )
    np.testing.assert_allclose(ghosts.entry_sizes @ ghosts.places, 0.5)


PART = "*NODE\n1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 1, 0\n*ELEMENT, TYPE=S3\n1, 1, 2, 3\n"
DECK = (
    "BEGIN BULK\nGRID,1,,0.,0.,0.\nGRID,2,7,1.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,1,1,2,3\nENDDATA\n"
)
LEGACY = (
    "# vtk DataFile Version 5.1\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n"
    "0 0 0 1 0 0 0 1 0 1 1 0\nCELLS 3 6\nOFFSETS vtktypeint64\n0 3 6\n"
    "CONNECTIVITY vtktypeint64\n0 1 2 1 2 3\nCELL_TYPES 2\n5 6\n"
)


@pytest.mark.parametrize(
    ("name", "text", "says"),
    [
        ("mesh.inp", PART + PART, "several parts.*Save the mesh as a .vtu"),
        ("mesh.bdf", DECK, "local coordinate system"),
        ("mesh.vtk", LEGACY, "cells of VTK's type 6"),
    ],
)
def test_a_file_that_meshio_would_misread_is_refused(name, text, says):
    Path(name).write_text(text)
    with pytest.raises(ValueError, match=says):
        as_mesh(name, Path())
