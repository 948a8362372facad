"""Compiled assembly of the flow cell's finite-volume equations."""

from mlqmc_cli.arrays import Floats
from mlqmc_cli.jit import kernel


@kernel()
def harmonic_links(resistance: Floats, side: int, links: Floats) -> None:
    """Fill `links` `(samples, axes, cells)` with harmonic means of 1 / `resistance`."""
    cells = resistance.shape[1]
    for row in range(len(resistance)):
        pitch = cells
        for axis in range(links.shape[1]):
            period, pitch = pitch, pitch // side
            here, ahead, link = resistance[row], resistance[row, pitch:], links[row, axis]
            # One long loop vectorises; the links that it lays across the boundary are cut after.
            for cell in range(cells - pitch):
                link[cell] = 2 / (here[cell] + ahead[cell])
            for end in range(period, cells + 1, period):
                for cell in range(end - pitch, end):
                    link[cell] = 0.0
