"""Meshes one design of the cantilever with bricks, and weighs it."""

import itertools
import sys
from pathlib import Path

LENGTH, DENSITY = 1000.0, 7.85e-6
cells, width, height = int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
along = 5 * cells


def node(i: int, j: int, k: int) -> int:
    return 1 + k + (cells + 1) * (j + (cells + 1) * i)


across = list(itertools.product(range(cells + 1), repeat=2))
lines = ["*NODE, NSET=ALL"]
for i, (j, k) in itertools.product(range(along + 1), across):
    x, y, z = LENGTH * i / along, width * j / cells, height * k / cells
    lines.append(f"{node(i, j, k)}, {x:.12g}, {y:.12g}, {z:.12g}")

lines.append("*ELEMENT, TYPE=C3D8I, ELSET=BEAM")
for number, (i, j, k) in enumerate(itertools.product(range(along), range(cells), range(cells)), 1):
    square = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
    corners = [node(a, b, c) for c in (k, k + 1) for a, b in square]
    lines.append(", ".join(map(str, [number, *corners])))

for name, i in (("ROOT", 0), ("TIP", along)):
    lines += [f"*NSET, NSET={name}", *(str(node(i, j, k)) for j, k in across)]
Path("mesh.inp").write_text("\n".join(lines) + "\n")

# A unit force in each direction: a node of the tip takes the share of the area around it.
shares = [(0.5 if j in (0, cells) else 1) / cells for j in range(cells + 1)]
for axis in (2, 3):
    forces = (f"{node(along, j, k)}, {axis}, {shares[j] * shares[k]}\n" for j, k in across)
    Path(f"forces{axis}.inp").write_text("".join(forces))

Path("mass.txt").write_text(f"{DENSITY * LENGTH * width * height}\n")
