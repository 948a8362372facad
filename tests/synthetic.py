"""Small models whose answers are known exactly."""

import numpy as np


class Geometric:
    """offset + scale * (x0 + bias * r^l + noise * s^l * x1), whose limit has mean `offset`."""

    inputs = "normal"

    def __init__(
        self,
        offset=0.0,
        scale=1.0,
        spread=1.0,
        bias=1.0,
        r=0.5,
        noise=0.5,
        s=0.5,
        growth=2.0,
        max_level=None,
    ):
        self.offset, self.scale, self.spread, self.growth = offset, scale, spread, growth
        self.bias, self.r, self.noise, self.s, self.max_level = bias, r, noise, s, max_level
        self.exact, self.spent = offset, 0.0

    def dimension(self, level):
        return 2

    def cost(self, level):
        return self.growth**level

    def evaluate(self, level, x):
        self.spent += len(x) * self.cost(level)
        error = self.bias * self.r**level + self.noise * self.s**level * x[:, 1]
        return self.offset + self.scale * (self.spread * x[:, 0] + error)


class ExactFromLevel(Geometric):
    def __init__(self, level):
        super().__init__(offset=2.0)
        self.level = level

    def evaluate(self, level, x):
        return super().evaluate(level, x) if level < self.level else self.offset + x[:, 0]


class RareEvent(Geometric):
    def __init__(self):
        super().__init__(offset=0.001349898, max_level=0)

    def evaluate(self, level, x):
        return x[:, 0] > 3


class HarmfulCoarse(Geometric):
    """Levels 0 and 1 have noise of their own that no finer level shares."""

    def __init__(self):
        super().__init__(offset=1.0, bias=0.1, noise=0.1)

    def dimension(self, level):
        return 6

    def evaluate(self, level, x):
        own = 4 * x[:, 2 + level] * x[:, 4] * x[:, 5] if level < 2 else 0
        return super().evaluate(level, x) + own


class SeveralOutputs(Geometric):
    def evaluate(self, level, x):
        q = super().evaluate(level, x)
        return {
            "small": 1 + q,
            "large": 50 + 10 * q,
            "pair": np.column_stack([q - 3, 2 * q + 7]),
            "flag": 0 * q + 1,
        }


class UnlikeOrders(Geometric):
    """A bias of order 1/2, and beside it `others` noisier entries with one of order 2."""

    def __init__(self, others):
        super().__init__(r=0.5**0.5, s=0.5**0.25, bias=0.3, noise=0.2)
        self.sizes = 20.0 + np.arange(others)

    def evaluate(self, level, x):
        smooth = np.outer(x[:, 0] + 4.0**-level * (1 + x[:, 1]), self.sizes)
        return np.column_stack([super().evaluate(level, x), smooth])


class UnlikeOrdersWithProlong(UnlikeOrders):
    def prolong(self, level, y):
        return y


class WithLevelFreeOutput(Geometric):
    def evaluate(self, level, x):
        return {"q": super().evaluate(level, x), "load": x[:, 0]}


class Field(Geometric):
    """t (1 + x0) + 4^-l t^2 (1 + x1) on 2^(l+1) + 1 nodes."""

    @staticmethod
    def nodes(level):
        return np.linspace(0, 1, 2 ** (level + 1) + 1)

    def evaluate(self, level, x):
        t = self.nodes(level)
        return np.outer(1 + x[:, 0], t) + np.outer(1 + x[:, 1], t**2) * 4.0**-level

    def prolong(self, level, y):
        return np.array([np.interp(self.nodes(level), self.nodes(level - 1), row) for row in y])


class WrongCoarseMean(Geometric):
    def evaluate_pair(self, level, x):
        return self.evaluate(level, x), self.evaluate(level - 1, x) + 3 * 0.5**level


class ShiftedCoarse(Geometric):
    """The coarse values on one level are off by `shift`, which is far below their spread."""

    def __init__(self, shift, level=1):
        super().__init__()
        self.shift, self.level = shift, level

    def evaluate(self, level, x):
        return np.exp(x[:, 0] / 2) + np.sin(x[:, 0] * x[:, 1]) / 10 + super().evaluate(level, x)

    def evaluate_pair(self, level, x):
        shift = self.shift * (level == self.level)
        return self.evaluate(level, x), self.evaluate(level - 1, x) + shift


class Aliased(Geometric):
    """Sound, but with a wave that has one value on all points of an unfolded lattice."""

    inputs = "uniform"

    def evaluate(self, level, x):
        return np.sin(2 * np.pi * 2**20 * x[:, 0]) + 0.5**level * x[:, 1]


class Uncoupled(Geometric):
    def restrict(self, level, x):
        return x[:, ::-1]


class RareJumps(Geometric):
    def evaluate(self, level, x):
        return x[:, 0] + 0.01 * 0.5**level * x[:, 1] > 0


class OwnNumbers:
    exact = 1.0

    def cost(self, level):
        return 2.0**level

    def sample(self, level, n, rng):
        z, w = rng.standard_normal((2, n))
        return 1 + z + 0.5**level * (1 + w), 1 + z + 0.5 ** (level - 1) * (1 + w)


def study(model="Geometric", sampler="sobol", parameters=None, **tables):
    """With the plain sum unless it says otherwise: a fit would make most of these models exact."""
    sampler = {"kind": sampler} if isinstance(sampler, str) else sampler
    tables["method"] = {"estimator": "plain", **tables.get("method", {})}
    return {
        "model": {"entry": f"synthetic:{model}", "parameters": parameters or {}},
        "sampler": sampler,
        **tables,
    }
