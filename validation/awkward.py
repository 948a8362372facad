"""Awkward models whose answers are known, each as a ladder, with axes, and as two fidelities.

All are functions of y = exp(0.5 a + 0.3 b) for standard normal a and b, so quadrature in one
dimension gives the distribution of each. A mesh multiplies y by 1 + 0.2 * 4^-level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

SLOPES = np.array([0.5, 0.3])
_NODES = np.linspace(-9, 9, 72_001)
_NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


@dataclass(frozen=True)
class Case:
    name: str
    output: Callable = lambda y: y  # never falls as y rises
    is_rough: bool = False  # so that no fit helps, and it may cost what sampling costs
    beside: float | None = None  # the value of a further output, which is constant
    correlation: float = 0.0
    is_named: bool = True
    listed: tuple = ()  # the values and weights of a third input, which is added to the output
    fails: Callable | None = None  # of x, and of whether this is the cheapest resolution

    @property
    def spread_of_log(self):
        return float(np.sqrt(SLOPES @ SLOPES + 2 * self.correlation * SLOPES.prod()))

    def model_keys(self):
        """The keys of [model] that state the inputs."""
        if not self.is_named:
            cov = [[1, self.correlation], [self.correlation, 1]]
            return {"inputs": {"distribution": "multivariate_normal", "cov": cov}, "dimension": 2}
        keys = {"inputs": {"a": _NORMAL, "b": _NORMAL}}
        if self.listed:
            values, weights = map(list, self.listed)
            keys["inputs"]["k"] = {"distribution": "choice", "values": values, "weights": weights}
        if self.correlation:
            keys["correlations"] = {"a": {"b": 6 / np.pi * np.arcsin(self.correlation / 2)}}
        return keys

    def outputs(self, y, x, is_cheapest):
        q = self.output(y) + (x[:, 2] if self.listed else 0)
        if self.fails:
            q = np.where(self.fails(x, is_cheapest), np.nan, q)
        further = {} if self.beside is None else {"beside": np.full(len(x), self.beside)}
        return {"q": q, **further}

    @cached_property
    def distribution(self):
        """The values that q takes, as (node, entry), and their probabilities."""
        values = self.output(np.exp(self.spread_of_log * _NODES)).reshape(len(_NODES), -1)
        density = np.exp(-(_NODES**2) / 2)
        added, weights = self.listed or ([0], [1])
        chances = np.concatenate([weight * density for weight in weights])
        return np.vstack([values + each for each in added]), chances / chances.sum()

    def mean_of(self, function):
        values, chances = self.distribution
        return chances @ function(values)

    @cached_property
    def mean(self):
        first = self.distribution[0][len(_NODES) // 2]  # taken out, for an output with an offset
        return first + self.mean_of(lambda q: q - first)

    @cached_property
    def std(self):
        return np.sqrt(self.mean_of(lambda q: (q - self.mean) ** 2))

    def standard_moment(self, order):
        return self.mean_of(lambda q: ((q - self.mean) / self.std) ** order)

    def quantile(self, probability):
        values, chances = self.distribution
        order = np.argsort(values[:, 0], kind="stable")
        return values[order[np.searchsorted(np.cumsum(chances[order]), probability)]]

    def cvar(self, probability):
        edge = self.quantile(probability)
        return edge + self.mean_of(lambda q: np.maximum(q - edge, 0)) / (1 - probability)

    def value_at(self, probability):
        """The output's first entry where y is at this quantile."""
        y = np.exp(self.spread_of_log * ndtri([probability]))
        return float(self.output(y).ravel()[0])

    @cached_property
    def sobol_indices(self):
        """(first order or total, input, entry), by a product rule. Correlated inputs are one."""
        z = np.linspace(-7, 7, 701)
        weight = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
        y = np.exp(SLOPES[0] * z[:, None] + SLOPES[1] * z)
        q = self.output(y.ravel()).reshape(*y.shape, -1)
        q = q - q[len(z) // 2, len(z) // 2]
        q = q - np.einsum("a,b,abe->e", weight, weight, q)
        whole = np.einsum("a,b,abe->e", weight, weight, q**2)
        of_a, of_b = (weight @ np.einsum(f"b,{own}->ae", weight, q) ** 2 for own in ("abe", "bae"))
        if self.correlation:
            return np.ones((2, 1, len(whole)))
        parts = np.array([[of_a, of_b], [whole - of_b, whole - of_a]])
        if self.listed:  # it is added, and so interacts with nothing
            of_k = self.std**2 - whole
            parts, whole = np.concatenate([parts, [[of_k], [of_k]]], axis=1), whole + of_k
        with np.errstate(invalid="ignore"):
            return parts / whole


def _at_random(x, is_cheapest):
    """The last digits of an input have no bearing on the output."""
    return ndtr(x[:, 0]) * 1e7 % 1 < 0.05


CASES = (
    Case("plain"),
    Case("constant", lambda y: 0 * y + 192.53),
    Case("zero", lambda y: 0 * y),
    Case("beside a constant", beside=192.53),
    Case("beside zero", beside=0.0),
    Case("flag", lambda y: 1.0 * (y > 3), is_rough=True),
    Case("discrete", lambda y: np.floor(2 * y), is_rough=True),
    Case("long-tailed", lambda y: y**2, is_rough=True),
    Case("wide", lambda y: np.outer(y, np.linspace(1, 2, 20))),
    Case("tiny", lambda y: 1e-20 * y),
    Case("huge", lambda y: 1e20 * y),
    Case("offset", lambda y: 1e12 + 100 * y),
    Case("correlated", correlation=0.6),
    Case("correlated, unnamed", correlation=0.6, is_named=False),
    Case("rare first value", listed=((30, 0), (1, 99)), is_rough=True),
    Case("rare middle value", listed=((0, 300, 0.5), (500, 1, 499)), is_rough=True),
    Case("rare last value", listed=((0, 30), (99, 1)), is_rough=True),
    Case("fails at random", fails=_at_random, is_rough=True),
    Case("fails far from the threshold", fails=lambda x, _: x[:, :2] @ SLOPES < -2, is_rough=True),
    Case("cheap model fails", fails=lambda x, cheap: cheap & (x[:, 0] > 1.5), is_rough=True),
)
BY_NAME = {case.name: case for case in CASES}


class Ladder:
    def __init__(self, case):
        self.case = BY_NAME[case]

    def cost(self, level):
        return 4.0**level

    def evaluate(self, level, x):
        y = np.exp(x[:, :2] @ SLOPES) * (1 + 0.2 * 4.0**-level)
        return self.case.outputs(y, x, level == 0)


class Sized(Ladder):
    """The last input is a design variable that multiplies y. The case's answers are for size 1."""

    def evaluate(self, level, x):
        y = np.exp(x[:, :2] @ SLOPES) * (1 + 0.2 * 4.0**-level) * x[:, -1]
        return self.case.outputs(y, x, level == 0)


class Axes(Ladder):
    axes = 2

    def cost(self, level):
        return 4.0 ** level[0] * 2.0 ** level[1]

    def evaluate(self, level, x):
        y = np.exp(x[:, :2] @ SLOPES) * (1 + 0.2 * 4.0 ** -level[0]) * (1 + 0.1 * 2.0 ** -level[1])
        return self.case.outputs(y, x, not any(level))


class Fidelities(Ladder):
    """Level 1 is the reference, and level 0 has a series in place of the exponential."""

    max_level = 1

    def cost(self, level):
        return (0.01, 1.0)[level]

    def evaluate(self, level, x):
        z = x[:, :2] @ SLOPES
        return self.case.outputs(np.exp(z) if level else 1 + z + z * z / 2, x, level == 0)
