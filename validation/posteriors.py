"""Calibration problems whose posteriors are known by quadrature or in closed form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import ndtri
from scipy.stats import qmc

from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.methods.calibration.method import posterior_of
from mlqmc_cli.study.loading import load_study

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
FIN_CELLS = (5, 20, 80)
FIN_READINGS, FIN_NOISE = (0.5788, 0.2995, 0.1655, 0.0976, 0.0767, 0.0680), 0.003


def fin(cells, t1, t2, t3):
    """-(k u')' + m u = 0 with a unit flux in at 0 and none at 1, by vertex-centred finite volumes.

    Here k = exp(t1 + t2 (2x - 1)) and m = 4 exp(t3). It returns u at 0, 0.2, ..., 1.
    """
    t1, t2, t3 = (np.reshape(each, (-1, 1)) for each in (t1, t2, t3))
    flux = cells * np.exp(t1 + t2 * ((2 * np.arange(cells) + 1) / cells - 1))
    right, left = np.pad(flux, ((0, 0), (0, 1))), np.pad(flux, ((0, 0), (1, 0)))
    volumes = np.r_[0.5, np.ones(cells - 1), 0.5] / cells
    bands = [-left, left + right + 4 * np.exp(t3) * volumes, -right]
    heat = np.tile(np.eye(1, cells + 1)[0], len(flux))
    u = solve_banded((1, 1), np.reshape(bands, (3, -1)), heat)
    return {"u": u.reshape(len(flux), -1)[:, :: cells // 5]}


def ridge(a, b):
    """One reading leaves a ridge that is shaped like a bell."""
    return {"y": b + 2.5 * np.exp(-((a - 0.2) ** 2) / 1.5)}


def two_wells(a, b):
    """Two readings leave a point on either side of a = 0.3, with unequal shares."""
    return {"y": np.column_stack([np.cosh(a - 0.3) + 0.2 * b, np.exp(0.5 * b) + 0.05 * np.sin(a)])}


def side_peak(a, b):
    """A slope with a peak on it, whose steep flanks add two narrow modes to the wide one."""
    return {"y": np.column_stack([0.5 * a + 2 * np.exp(-((a + 1.2) ** 2) / 0.1), b])}


def decay(a, b, time):
    return {"y": np.exp(0.3 * a) * np.exp(-np.exp(0.4 * b) * time)}


def spring(a, b):
    """A cheap model for the coverage of intervals."""
    return {"y": np.column_stack([np.exp(0.4 * a) + 0.5 * b, np.exp(0.3 * b) / (2 + np.tanh(a))])}


SENSORS = np.random.default_rng(0).normal(size=(30, 2)) / np.arange(1, 31)[:, None]


def random_field(level, k):
    """Two sensors in a field of 30 terms, which is too many for the emulator."""
    y = k @ SENSORS * (1 + 0.2 * 4.0**-level)
    return {"y": y, "total": y.sum(axis=1)}


@dataclass(frozen=True)
class Problem:
    name: str
    function: Callable
    readings: list  # a row for each experiment
    noise: float | str
    inputs: dict = field(default_factory=lambda: {"a": NORMAL, "b": NORMAL})
    conditions: dict = field(default_factory=dict)  # a value for each experiment, by input
    tables: dict = field(default_factory=dict)
    most_runs: float = 200
    is_known_limit: bool = False  # the manual says that its modes may be missed
    # For the quadrature: further arguments, and a range for each calibrated input.
    arguments: dict = field(default_factory=dict)
    box: tuple = ((-5, 5), (-5, 5))

    @property
    def output(self):
        return "u" if self.function is fin else "y"

    @property
    def calibrated(self):
        return [name for name in self.inputs if name not in self.conditions]

    def study(self, folder):
        """Writes its data into `folder`."""
        values = np.reshape(self.readings, (len(self.readings), -1))
        entries = [f"{self.output}[{k}]" for k in range(values.shape[1])]
        names = [*self.conditions, *(entries if len(entries) > 1 else [self.output])]
        path = Path(folder) / "data.csv"
        table = np.column_stack([*self.conditions.values(), values])
        np.savetxt(path, table, "%.10g", ",", header=",".join(names), comments="")
        model = {"entry": f"{__file__}:{self.function.__name__}", "inputs": self.inputs}
        model |= {"cost": [1.0]} | self.tables.get("model", {})
        calibration = {"data": str(path), "noise": {self.output: self.noise}}
        return self.tables | {"model": model, "calibration": calibration}

    @cached_property
    def exact(self):
        """The means and standard deviations of the inputs, and of any unknown noise level."""
        count = math.floor(4e5 ** (1 / len(self.box)) if len(self.box) == 2 else 36)
        grids = np.meshgrid(*(np.linspace(*each, count) for each in self.box))
        nodes = dict(zip(self.calibrated, map(np.ravel, grids), strict=True))
        squares, readings = 0.0, np.size(self.readings)
        for k, row in enumerate(self.readings):
            given = {name: values[k] for name, values in self.conditions.items()}
            y = self.function(**nodes, **given, **self.arguments)[self.output]
            squares += ((y.reshape(len(y), -1) - row) ** 2).sum(axis=1)
        logs = -sum((nodes[name] / self.inputs[name]["std"]) ** 2 for name in nodes) / 2
        moments = [(each, each**2) for each in nodes.values()]
        if self.noise == "unknown":  # with a density of 1 / noise, squares / noise^2 is chi-square
            logs -= readings / 2 * np.log(squares)
            factor = math.gamma((readings - 1) / 2) / math.gamma(readings / 2)
            moments.append((factor * np.sqrt(squares / 2), squares / (readings - 2)))
        else:
            logs -= squares / (2 * self.noise**2)
        mean, second = np.average(moments, -1, np.exp(logs - logs.max())).T
        return mean, np.sqrt(second - mean**2)

    def run(self, folder, seed):
        """The last step, its posterior, and the solver runs by level."""
        loaded = load_study(self.study(folder))
        step, loop = run_in_memory(loaded, load_model(loaded), seed)
        return step, posterior_of(step.assessment), loop.evaluations({})

    def misses(self, posterior):
        """Of the means in standard deviations, and of those as shares."""
        mean, std = self.exact
        return (posterior.mean - mean) / std, posterior.std / std - 1


class FieldProblem(Problem):
    """The model is linear in the limit of its levels, so the posterior is normal."""

    @cached_property
    def covariance(self):
        return np.linalg.inv(np.eye(len(SENSORS)) + SENSORS @ SENSORS.T / self.noise**2)

    @cached_property
    def exact(self):
        mean = self.covariance @ SENSORS @ self.readings[0] / self.noise**2
        return mean, np.sqrt(self.covariance.diagonal())


def _fin(name, levels, cells):
    model = {"per_level": {"cells": list(FIN_CELLS)}, "cost": list(FIN_CELLS)}
    return Problem(
        name,
        fin,
        [FIN_READINGS],
        FIN_NOISE,
        dict.fromkeys(("t1", "t2", "t3"), NORMAL | {"std": 0.5}),
        tables={"model": model, "levels": levels},
        most_runs=60,
        arguments={"cells": cells},
        box=((-0.5, -0.1), (0.1, 0.7), (0.255, 0.335)),
    )


_TIMES = np.linspace(0.1, 1.9, 10)
FIN = _fin("fin, finest mesh", {"finest": 2}, FIN_CELLS[-1])
FIN_IN_THE_LIMIT = _fin("fin, limit of the meshes", {"size": [0.2, 0.05, 0.0125], "order": 2}, 320)
CURVED = Problem("curved", ridge, [[1.5]], 0.05)
TWO_MODES = Problem("two modes", two_wells, [[1.6, 1.2]], 0.03)
SIDE_PEAK = Problem(
    "side peak", side_peak, [[0.6, 0.2]], 0.05, box=((-2, 2), (-0.1, 0.5)), is_known_limit=True
)
UNKNOWN_NOISE = Problem(
    "unknown noise",
    decay,
    [[1.091], [0.815], [0.668], [0.471], [0.402], [0.266], [0.247], [0.158], [0.141], [0.079]],
    "unknown",
    {"a": NORMAL, "b": NORMAL, "time": {"distribution": "uniform", "low": 0, "high": 2}},
    {"time": _TIMES},
    box=((-0.5, 2), (-0.5, 2)),
)
FIELD = FieldProblem(
    "field of 30 terms, by sampling",
    random_field,
    [[0.4, -0.3]],
    0.25,
    {"k": NORMAL | {"size": len(SENSORS)}},
    tables={"model": {"cost": [4.0**level for level in range(8)]}},
    most_runs=math.inf,
)
PROBLEMS = (FIN, FIN_IN_THE_LIMIT, CURVED, TWO_MODES, UNKNOWN_NOISE, SIDE_PEAK, FIELD)


def truths_from_the_prior(count, noise=0.05):
    """The inputs, and the problems that measurements of them pose.

    Inputs and noise are Sobol' points. With 100 independent draws, chance alone takes the coverage
    of exact posteriors beyond 95% now and then.
    """
    truths, errors = np.hsplit(ndtri(qmc.Sobol(4, seed=0).random(count)), 2)
    readings = spring(*truths.T)["y"] + noise * errors
    return truths, [Problem("truths from the prior", spring, [row], noise) for row in readings]
