"""A heated channel after Adcock, Ye, Jofre and Iaccarino (2020), section 4.2."""

import math

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_models import checks
from mlqmc_models.blocks import row_blocks

_PATCHES = 10
_NARROWEST, _WIDEST = 0.01, 0.02
_PROBE_HEIGHT = 0.1
# Cells along and across, and time steps, on level 0. The probe lies on a face of every grid.
_ALONG, _ACROSS, _STEPS = 32, 10, 16


class HeatedChannel:
    """Temperature in a channel whose wall has a random heat flux, in a fixed laminar flow.

    The paper solves the compressible flow equations. Here the flow is u = 4y(1 - y), whatever the
    temperature, which obeys T_t + u T_x = diffusivity ΔT in the unit square, periodic in x, from
    T = 0. The wall y = 1 is insulated, and y = 0 takes in the paper's flux (39): `flux` times one
    plus ten Gaussians with heights within ±`amplitude`. The output is T at (1, 0.1) and t = 1.
    """

    results_version = 1
    inputs = "uniform"
    max_level = 5

    def __init__(
        self,
        *,
        flux: float = 1000.0,
        amplitude: float = 1000.0,
        diffusivity: float = 0.01,
        heat_capacity: float = 1000.0,
    ) -> None:
        self.flux = checks.positive("flux", flux)
        self.amplitude = checks.between("amplitude", amplitude, 0, 1e6)
        self.diffusivity = checks.between("diffusivity", diffusivity, 1e-3, 10)
        self.heat_capacity = checks.positive("heat_capacity", heat_capacity)
        self._responses: dict[int, Floats] = {}

    def dimension(self, level: int) -> int:
        return 3 * _PATCHES

    def cost(self, level: int) -> float:
        return float(_ALONG << level)

    @property
    def exact(self) -> float:
        """The patches cancel on average, which leaves conduction in a slab with a steady flux."""
        orders = math.pi * np.arange(1, 400)
        fading = np.exp(-self.diffusivity * orders**2) * np.cos(orders * _PROBE_HEIGHT) / orders**2
        profile = (1 - _PROBE_HEIGHT) ** 2 / 2 - 1 / 6 - 2 * fading.sum()
        return float(self.flux / self.heat_capacity * (1 + profile / self.diffusivity))

    def evaluate(self, level: int, x: Floats) -> Floats:
        response = self._response(checks.existing_level(level, self.max_level))
        x = checks.batch(x, 3 * _PATCHES)
        temperature = np.empty(len(x))
        for rows in row_blocks(len(x), _PATCHES * len(response)):
            temperature[rows] = self.wall_flux(len(response), x[rows]) @ response
        return temperature / self.heat_capacity

    def wall_flux(self, cells: int, x: Floats) -> Floats:
        """Its mean over each wall cell. `x` gives ten heights, then centres, then widths."""
        from scipy.special import ndtr

        heights, centres, widths = x.reshape(len(x), 3, _PATCHES, 1).swapaxes(0, 1)
        centres = 2 * _WIDEST + (1 - 4 * _WIDEST) * centres
        widths = _NARROWEST + (_WIDEST - _NARROWEST) * widths
        areas = self.amplitude * (2 * heights - 1) * widths * math.sqrt(2 * math.pi)
        so_far = (areas * ndtr((np.linspace(0, 1, cells + 1) - centres) / widths)).sum(axis=1)
        return np.asarray(self.flux * (1 + cells * np.diff(so_far)))

    def _response(self, level: int) -> Floats:
        """What a unit of flux into each wall cell adds to the output: the problem is linear.

        Finite volumes with central differences, one Fourier mode along the channel at a time,
        and BDF2 in time after one step of backward Euler.
        """
        if level in self._responses:
            return self._responses[level]

        from scipy.sparse import diags, identity, kron
        from scipy.sparse.linalg import splu

        along, across, steps = (size << level for size in (_ALONG, _ACROSS, _STEPS))
        angles = 2 * np.pi * np.fft.rfftfreq(along)[:, None]
        heights = (np.arange(across) + 0.5) / across
        lengthwise = 4j * heights * (1 - heights) * along * np.sin(angles)
        lengthwise += 2 * self.diffusivity * along**2 * (1 - np.cos(angles))
        faces = diags([-1.0, 1.0], [0, 1], shape=(across - 1, across)) * across
        loss = diags(lengthwise.ravel()) + self.diffusivity * kron(
            identity(len(angles)), faces.T @ faces
        )
        first, later = (
            splu((weight * steps * identity(loss.shape[0]) + loss).tocsc(), "NATURAL").solve
            for weight in (1.0, 1.5)
        )
        heating = np.tile(np.eye(1, across)[0] * across, len(angles)).astype(complex)
        before, now = np.zeros_like(heating), first(heating)
        for _ in range(steps - 1):
            before, now = now, later(heating + steps * (2 * now - before / 2))
        row = round(_PROBE_HEIGHT * across)
        downstream = np.fft.irfft(now.reshape(-1, across)[:, row - 1 : row + 1].mean(axis=1), along)
        # The outlet lies between the last cell and the first.
        self._responses[level] = (downstream[::-1] + np.roll(downstream[::-1], 1)) / 2
        return self._responses[level]
