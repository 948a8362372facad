"""Three reference problems of reliability-based design, each with its exact answer.

Every model takes a mesh size h. At h = 0 it is exact. A coarser mesh understates the load's effect,
by a share that depends on the design and the inputs, so that an unsafe design looks safe.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# The relative tolerances. A constraint's is a share of its limit.
OF_OBJECTIVE, OF_PROBABILITY = 0.01, 0.1


def normal(mean, std):
    return {"distribution": "normal", "mean": mean, "std": std}


def flattered(mesh, by):
    """A second-order mesh with a term of third order. `by` is near 1."""
    return 1 - 0.12 * by * mesh**2 + 0.02 * mesh**3


def short_column(P, M, Y, b, h, mesh=0.0):
    load = 4 * M / (b * h**2 * Y) + (P / (b * h * Y)) ** 2
    return {"area": b * h, "margin": 1 - load * flattered(mesh, np.sqrt(h / 20 * 5 / Y))}


def column_failures(b, h):
    """Given P and Y, the margin is linear in M, which is normal."""
    first, second = np.meshgrid(_NODES, _NODES)
    variance = np.log1p(0.01)
    P, Y = 500 + 100 * first, 5 * np.exp(np.sqrt(variance) * second - variance / 2)
    most = (1 - (P / (b * h * Y)) ** 2) * b * h**2 * Y / 4
    return {"failure": _WEIGHTS @ ndtr((2000 + 200 * first - most) / np.sqrt(120_000)) @ _WEIGHTS}


def cantilever(R, E, X, Y, w, t, mesh=0.0):
    stress = (600 * Y / (w * t**2) + 600 * X / (w**2 * t)) * flattered(mesh, np.sqrt(X / 500))
    tip = 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2) * flattered(mesh, (t / w) ** 0.25)
    return {"area": w * t, "utilisation": stress / R, "tip": tip}


def cantilever_failures(w, t):
    """The stress less R is normal. Given X and Y, the tip's limit is one on E."""
    slopes = np.array([600 / (w**2 * t), 600 / (w * t**2)])
    yields = ndtr((slopes @ [500, 1000] - 40_000) / np.hypot(2000, 100 * np.hypot(*slopes)))
    X, Y = np.meshgrid(500 + 100 * _NODES, 1000 + 100 * _NODES)
    least = 4e6 / (2.2535 * w * t) * np.hypot(Y / t**2, X / w**2)
    return {"yields": yields, "sags": _WEIGHTS @ ndtr((least - 2.9e7) / 1.45e6) @ _WEIGHTS}


def three_constraints(e1, e2, d1, d2, mesh=0.0):
    x1, x2 = d1 + e1, d2 + e2
    share = flattered(mesh, 0.8 + x1 / 20)
    return {
        "total": d1 + d2,
        "g1": x1**2 * x2 / 20 / share,
        "g2": ((x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120) / share,
        "g3": (x1**2 + 8 * x2 + 5) / 80 * share,
    }


def three_failures(d1, d2):
    """Given x1, each limit state is a polynomial in x2 with known roots."""
    x1 = d1 + 0.3 * _NODES

    def below(x2):
        return ndtr((x2 - d2) / 0.3)

    # 120 (g2 - 1) = 5 x2^2 + p x2 + q
    p, q = 8 * (x1 - 5) - 2 * (x1 - 12), 4 * (x1 - 5) ** 2 + (x1 - 12) ** 2 - 120
    reach = np.sqrt(np.maximum(p**2 - 20 * q, 0))
    chances = (
        below(20 / x1**2),
        below((reach - p) / 10) - below((-reach - p) / 10),
        1 - below((75 - x1**2) / 8),
    )
    return {f"p{k}": _WEIGHTS @ each for k, each in enumerate(chances, 1)}


@dataclass(frozen=True)
class Reference:
    model: Callable
    inputs: dict
    variables: dict
    objective: str
    events: dict  # by name: the statistic, its output and its threshold
    limit: float
    failures: Callable  # from a design to the exact chance of each event
    optimum: float
    swept: dict  # five designs around the optimum
    correlations: dict = field(default_factory=dict)

    def objective_at(self, design):
        """No random input changes it."""
        return self.model(**dict.fromkeys(self.inputs, 1.0), **design)[self.objective]

    def sweep(self):
        """Of the probabilities that limit the optimum."""
        study = self.study()
        return study | {
            "design": {"variables": {name: {"values": own} for name, own in self.swept.items()}},
            "derived": {name: study["derived"][name] for name in self.swept_events},
            "tolerance": {"relative": OF_PROBABILITY},
        }

    @property
    def swept_events(self):
        return list(self.events)[:2]

    def study(self, on_meshes=False, **tables):
        relative = {self.objective: OF_OBJECTIVE} | dict.fromkeys(self.events, OF_PROBABILITY)
        model = {"entry": f"{__name__}:{self.model.__name__}", "inputs": self.inputs}
        if self.correlations:
            model["correlations"] = self.correlations
        study = {
            "model": model | {"cost": [1]},
            "derived": {
                name: dict(zip(("statistic", "of", "threshold"), each, strict=True))
                for name, each in self.events.items()
            },
            "design": {
                "minimize": self.objective,
                "variables": {n: {"low": lo, "high": hi} for n, (lo, hi) in self.variables.items()},
                "constraints": {name: {"at_most": self.limit} for name in self.events},
            },
            "tolerance": {"relative": relative},
        }
        if on_meshes:
            study["model"] |= {
                "per_level": {"mesh": {"start": 1.0, "factor": 0.5}},
                "cost": [4**level for level in range(8)],
            }
            study["levels"] = {"size": "mesh", "order": 2}
        return study | tables


REFERENCES = {
    "short column": Reference(
        short_column,
        {
            "P": normal(500, 100),
            "M": normal(2000, 400),
            "Y": {"distribution": "lognormal", "mean": 5, "std": 0.5},
        },
        {"b": (5, 15), "h": (15, 25)},
        "area",
        {"failure": ("below", "margin", 0.0)},
        0.00621,
        column_failures,
        216.20,
        {"b": [8.0, 8.5, 9.0, 9.5, 10.0], "h": [25.0]},
        # The rank correlation that gives Pearson's 0.5.
        {"P": {"M": float(6 / np.pi * np.arcsin(0.25))}},
    ),
    "cantilever": Reference(
        cantilever,
        {
            "R": normal(40_000, 2000),
            "E": normal(2.9e7, 1.45e6),
            "X": normal(500, 100),
            "Y": normal(1000, 100),
        },
        {"w": (1, 4), "t": (1, 4)},
        "area",
        {"yields": ("exceedance", "utilisation", 1.0), "sags": ("exceedance", "tip", 2.2535)},
        0.00135,
        cantilever_failures,
        9.5203,
        {"w": [2.3, 2.375, 2.45, 2.525, 2.6], "t": [3.9]},
    ),
    "three constraints": Reference(
        three_constraints,
        {"e1": normal(0, 0.3), "e2": normal(0, 0.3)},
        {"d1": (0, 10), "d2": (0, 10)},
        "total",
        {"p1": ("below", "g1", 1.0), "p2": ("below", "g2", 1.0), "p3": ("exceedance", "g3", 1.0)},
        0.00135,
        three_failures,
        6.7289,
        {"d1": [3.45], "d2": [3.0, 3.1, 3.2, 3.3, 3.4]},
    ),
}
