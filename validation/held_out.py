"""Five small discretisations that were written before the emulator and had no part in tuning it.

The first three are smooth. Each `exact` comes from the equation's own solution, not from a mesh.
"""

from functools import cached_property

import numpy as np
from scipy import fft, integrate

from validation.solvers import Solver, normal_mean, uniform_mean


def _fin(x):
    """Conductance, and the losses through the sides and the tip, of a fin scaled to length 1."""
    conductivity, film, tip_film, length, thickness = (
        np.array([180, 60, 90, 0.08, 0.002]) * np.exp(x * [0.08, 0.25, 0.3, 0.03, 0.06])
    ).T
    return conductivity * thickness / length, 2 * film * length, tip_film * thickness


class CoolingFin(Solver):
    """The heat that a fin draws from its base, by linear elements."""

    growth, size, tolerance = 4.0, 5, 4e-3

    @cached_property
    def exact(self):
        def heat(x):
            conductance, sides, tip = _fin(x)
            endless, slope = np.sqrt(conductance * sides), np.tanh(np.sqrt(sides / conductance))
            return endless * (endless * slope + tip) / (endless + tip * slope)

        return normal_mean(heat, 5, 7)

    def evaluate(self, level, x):
        (conductance, sides, heat), cells = _fin(x), 2 << level
        diagonal = conductance * cells + sides / (3 * cells)
        coupling = sides / (6 * cells) - conductance * cells
        for _ in range(cells):  # static condensation, from the tip to the base
            heat = diagonal - coupling**2 / (diagonal + heat)
        return heat


def _populations(x):
    return np.array([1.2 + 0.8 * x[:, 0], 0.6 + 0.5 * x[:, 1]])


def _growth(state, x):
    prey, predators = state
    births, deaths = 0.8 + 0.5 * x[:, 2], 0.7 + 0.5 * x[:, 3]
    return np.array([prey * (births - predators), predators * (prey - deaths)])


class PredatorPrey(Solver):
    """Lotka and Volterra's prey after most of a cycle, by the explicit midpoint rule."""

    inputs, growth, size, tolerance = "uniform", 2.0, 4, 1e-3
    duration = 5.0

    @cached_property
    def exact(self):
        def prey(x):
            solution = integrate.solve_ivp(
                lambda _, state: _growth(state.reshape(2, -1), x).ravel(),
                (0, self.duration),
                _populations(x).ravel(),
                method="DOP853",
                rtol=1e-11,
                atol=1e-12,
            )
            return solution.y[: len(x), -1]

        return uniform_mean(prey, 4, 7)

    def evaluate(self, level, x):
        state, step = _populations(x), self.duration / (steps := 12 << level)
        for _ in range(steps):
            state = state + step * _growth(state + step / 2 * _growth(state, x), x)
        return state[0]


def _membrane_stiffness(x, eigenvalues):
    """(sample, mode along, mode across), given the eigenvalues of -u'' on the unit interval."""
    along, across, bedding, width = (
        np.array([1, 0.7, 8, 1.2]) * np.exp(x[:, :4] * [0.15, 0.15, 0.4, 0.05])
    ).T[..., None, None]
    return along * eigenvalues[:, None] + across / width**2 * eigenvalues + bedding


class Membrane(Solver):
    """The work of an uneven pressure on a bedded membrane, by five-point differences."""

    growth, size, tolerance = 1.5**3, 8, 4e-3
    _mean_load, _load_spread = np.array([10.0, 3.0, 0.0, 0.0]), np.array([1.0, 2.0, 2.0, 3.0])

    @cached_property
    def exact(self):
        """By Fourier series. The load's four shapes are products of 1 and 2 s - 1."""
        waves = np.pi * np.arange(1, 201)
        odd = np.arange(1, 201) % 2
        squares = 8 / waves**2 * np.array([odd, 1 - odd])
        # Each mode is driven by one shape alone, so their products drop out.
        powers = (self._mean_load**2 + self._load_spread**2).reshape(2, 2)
        driven = squares.T @ powers @ squares

        def work(x):
            return np.array(
                [(driven / _membrane_stiffness(row[None], waves**2)).sum() for row in x]
            )

        return normal_mean(work, 4, 5)

    def evaluate(self, level, x):
        cells = round(6 * 1.5**level)
        nodes = np.arange(1, cells) / cells
        shapes = fft.dst([np.ones_like(nodes), 2 * nodes - 1], type=1, norm="ortho")
        loads = (self._mean_load + self._load_spread * x[:, 4:]).reshape(-1, 2, 2)
        eigenvalues = (2 * cells * np.sin(np.pi * nodes / 2)) ** 2
        modes = shapes.T @ loads @ shapes
        return (modes**2 / _membrane_stiffness(x, eigenvalues)).sum(axis=(1, 2)) / cells**2


def _dam(x):
    return 1 + 0.5 * x[:, 0], 0.1 + 0.3 * x[:, 1], 0.15 + 0.2 * x[:, 2]


class PassingShock(Solver):
    """Burgers' shock at a gauge that it may have reached, by Godunov's scheme."""

    inputs, growth, size, tolerance = "uniform", 4.0, 3, 1e-2
    gauge, duration = 0.625, 0.5

    @cached_property
    def exact(self):
        def over_starts(x):
            behind, ahead, _ = _dam(x[:, [0, 1, 1]])
            last_to_miss = self.gauge - self.duration * (behind + ahead) / 2
            return ahead + (behind - ahead) * np.clip((0.35 - last_to_miss) / 0.2, 0, 1)

        return uniform_mean(over_starts, 2, 400)

    def evaluate(self, level, x):
        behind, ahead, start = (each[:, None] for each in _dam(x))
        cells = steps = 8 << level
        u = ahead + (behind - ahead) * np.clip(start * cells - np.arange(cells), 0, 1)
        for _ in range(steps):
            u = u - self.duration * np.diff(np.hstack([behind, u]) ** 2 / 2)
        beyond = round(self.gauge * cells)
        return (u[:, beyond - 1] + u[:, beyond]) / 2


def _heating(temperature, x):
    release, loss, damping = 0.6 + 0.4 * x[:, 0], 0.7 + 0.4 * x[:, 1], 0.02 + 0.06 * x[:, 2]
    return release * np.exp(temperature / (1 + damping * temperature)) - loss * temperature


class Ignition(Solver):
    """Semenov's thermal runaway: the time of the first Euler step that ends above an alarm."""

    inputs, growth, size, tolerance = "uniform", 2.0, 4, 1e-2
    alarm = 3.0

    @cached_property
    def exact(self):
        def delay(x):
            start = 0.4 * x[:, 3]
            rise = self.alarm - start
            return integrate.quad_vec(lambda s: rise / _heating(start + s * rise, x), 0, 1)[0]

        return uniform_mean(delay, 4, 8)

    def evaluate(self, level, x):
        temperature, time, step = 0.4 * x[:, 3], np.zeros(len(x)), 0.25 / 2**level
        while (waiting := temperature < self.alarm).any():
            temperature = temperature + waiting * step * _heating(temperature, x)
            time += waiting * step
        return time
