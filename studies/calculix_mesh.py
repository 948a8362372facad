"""Meshes the cantilever with bricks, as gmsh or cgx would mesh a real part."""

import itertools
import sys
from pathlib import Path

LENGTH, SIDE = 1000.0, 100.0
cells = int(sys.argv[1])
along = 5 * cells


def node(i: int, j: int, k: int) -> int:
    return 1 + k + (cells + 1) * (j + (cells + 1) * i)


across = list(itertools.product(range(cells + 1), repeat=2))
lines = ["*NODE, NSET=ALL"]
for i, (j, k) in itertools.product(range(along + 1), across):
    lines.append(f"{node(i, j, k)}, {LENGTH * i / along}, {SIDE * j / cells}, {SIDE * k / cells}")

lines.append("*ELEMENT, TYPE=C3D8I, ELSET=BEAM")
for number, (i, j, k) in enumerate(itertools.product(range(along), range(cells), range(cells)), 1):
    square = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
    corners = [node(a, b, c) for c in (k, k + 1) for a, b in square]
    lines.append(", ".join(map(str, [number, *corners])))

for name, i in (("ROOT", 0), ("TIP", along)):
    lines += [f"*NSET, NSET={name}", *(str(node(i, j, k)) for j, k in across)]
Path("mesh.inp").write_text("\n".join(lines) + "\n")

# The forces of a unit traction: each node of the tip takes the area around it.
shares = [SIDE / cells * (0.5 if j in (0, cells) else 1) for j in range(cells + 1)]
forces = (f"{node(along, j, k)}, 3, {shares[j] * shares[k]}\n" for j, k in across)
Path("forces.inp").write_text("".join(forces))
