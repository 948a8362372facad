"""The points and cells of a .vtu file.

meshio 5.3 keeps only the last piece's cells, drops kinds that it does not know, and cannot decode
VTK's default encoding on Python 3.14.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.core.cells import KINDS

# By VTK's numbers for cells: linear, quadratic, and Lagrange's of any order.
_SHAPES = {
    "line": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_SHAPE_OF = {number: shape for shape, numbers in _SHAPES.items() for number in numbers}
_PIXEL_AND_VOXEL = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # as a quad and a hexahedron
# Those of the other kinds that are no solids. Beside cells of a higher dimension, they do no harm.
_DIMENSIONS = {0: 0, 1: 0, 2: 0, 4: 1, 6: 2, 7: 2, 30: 2, 34: 2, 35: 1, 75: 1, 76: 2, 77: 2}
_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}

Block = tuple[str, int, Any]  # cells of one kind: its name, their dimension, and their nodes


def dimension_of(number: int) -> int:
    """Of the cells that have this number in VTK."""
    shape = _SHAPE_OF.get(number)
    return KINDS[shape].dimension if shape else _DIMENSIONS.get(number, 3)


def read_vtu(content: bytes) -> tuple[Floats, list[Block]]:
    """Of all pieces, one after the other. Raises ValueError for a file that it cannot read."""
    try:
        document = _Document(content)
        pieces = [
            document.piece(each)
            for each in document.root.iterfind("UnstructuredGrid/Piece")
            if int(each.attrib["NumberOfPoints"])
        ]
    except (LookupError, SyntaxError, TypeError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"it is damaged or cut short: {error}") from None
    if not pieces:
        raise ValueError("it holds no unstructured grid with points")
    starts = np.cumsum([0, *(len(each[0]) for each in pieces)])
    nodes = np.concatenate([each[1] + start for each, start in zip(pieces, starts, strict=False)])
    points, _, sizes, types = map(np.concatenate, zip(*pieces, strict=True))
    return points, _blocks(nodes, sizes, types)


def _blocks(nodes: Ints, sizes: Ints, types: Ints) -> list[Block]:
    """One for each run of cells of one kind."""
    firsts = np.flatnonzero(np.diff(types, prepend=-1) | np.diff(sizes, prepend=-1))
    runs = np.split(nodes, (np.cumsum(sizes) - sizes)[firsts[1:]])
    blocks = []
    for run, number, size in zip(runs, types[firsts].tolist(), sizes[firsts], strict=False):
        name = _SHAPE_OF.get(number, f"of VTK's type {number}")
        name += str(size) if name in KINDS and size != KINDS[name].nodes else ""
        cells = run.reshape(-1, size or 1)[:, _PIXEL_AND_VOXEL.get(number, slice(None))]
        blocks.append((name, dimension_of(number), cells))
    return blocks


class _Document:
    def __init__(self, content: bytes) -> None:
        # Raw appended data are no XML.
        markup, found, rest = content.partition(b"<AppendedData")
        attributes, _, data = rest.partition(b">")
        self.root = ElementTree.fromstring(markup + b"</VTKFile>" if found else markup)
        self._appended = data.partition(b"_")[2].rpartition(b"</AppendedData")[0]
        self._is_raw = b"raw" in attributes
        offsets = (each.get("offset") for each in self.root.iter())
        self._offsets = sorted(int(each) for each in offsets if each)

    def piece(self, piece: ElementTree.Element) -> tuple[Floats, Ints, Ints, Ints]:
        """Its points, the nodes of all its cells, and each cell's size and type."""
        points = self._array(piece.findall("Points/DataArray")[0])
        points = points.reshape(int(piece.attrib["NumberOfPoints"]), -1).astype(float)
        arrays = {each.get("Name"): each for each in piece.iterfind("Cells/DataArray")}
        count = int(piece.attrib["NumberOfCells"])
        nodes, ends, types = (
            self._array(arrays[name]).astype(np.int64) if count else np.empty(0, np.int64)
            for name in ("connectivity", "offsets", "types")
        )
        sizes = np.diff(ends, prepend=0)
        if not (len(sizes) == len(types) == count and sizes.sum() == len(nodes)):
            raise ValueError(f"a piece states {count:,} cells, but its arrays hold another number")
        if np.any((nodes < 0) | (nodes >= len(points))):
            raise ValueError("a piece's cells name points that it does not have")
        return points, nodes, sizes, types

    def _type(self, name: str) -> np.dtype[Any]:
        is_big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if is_big else "<")

    def _array(self, element: ElementTree.Element) -> Any:
        kind, form = self._type(element.attrib["type"]), element.get("format", "ascii")
        text = "".join([element.text or "", *(child.tail or "" for child in element)])
        if form == "ascii":
            return np.array(text.split(), kind)
        if form == "binary":
            return np.frombuffer(self._unpacked(_from_base64(text.encode())), kind)
        start = int(element.attrib["offset"])
        data = self._appended[start : next((each for each in self._offsets if each > start), None)]
        return np.frombuffer(self._unpacked(data if self._is_raw else _from_base64(data)), kind)

    def _unpacked(self, data: bytes) -> bytes:
        """The header counts the bytes; or the blocks, with two sizes and then that of each."""
        word = self._type(self.root.get("header_type", "UInt32"))
        count, compressor = int(np.frombuffer(data, word, 1)[0]), self.root.get("compressor")
        if not compressor:
            return data[word.itemsize :][:count]
        if compressor not in _DECOMPRESS:
            raise ValueError(f"it is compressed by {compressor}. Save it with ZLib or LZMA")
        sizes = np.frombuffer(data, word, 3 + count)[3:].astype(np.int64)
        ends = (3 + count) * word.itemsize + np.cumsum(sizes)
        blocks = (data[end - size : end] for end, size in zip(ends, sizes, strict=True))
        return b"".join(map(_DECOMPRESS[compressor], blocks))


def _from_base64(text: bytes) -> bytes:
    """VTK may encode a header and its data apart, which leaves padding between them."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
