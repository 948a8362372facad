"""Is the tolerance kept for an output that has noisier, smoother ones beside it?

Those take most of the sampling error, and their corrections vanish at second order. Each problem's
own output is judged: beside one companion, and as the first entry of an array of many.
"""

import math
from dataclasses import replace

import numpy as np

from mlqmc_cli.core.groups import Group
from validation.problems import BY_NAME

# Problems whose bias falls slowly or unevenly, and about the coarse samples each takes alone.
COARSE_SAMPLES = {
    "survival": {"sobol": 256, "iid": 1622},
    "exit time": {"sobol": 256, "iid": 970},
    "late onset": {"sobol": 256, "iid": 579},
    "adaptive steps": {"sobol": 512, "iid": 308},
    "crack": {"sobol": 256, "iid": 64},
    "snap": {"sobol": 256, "iid": 64},
}


def pair(level):
    return Group.of(level, level - 1) if level else Group.of(0)


class Accompanied:
    def __init__(self, problem, companions, spread):
        self._own, self._spread = BY_NAME[problem].simulation, spread
        self._phases = np.arange(companions)
        self.inputs = getattr(self._own.model, "inputs", "uniform")
        self.dimension, self.max_level = self._own.dimension, self._own.max_level

    def pair_cost(self, level):
        return self._own.cost(pair(level))

    def evaluate_pair(self, level, x):
        # Too fast a wave for any point set to gain on.
        noise = self._spread * math.sqrt(2) * np.sin(1e6 * x[:, :1] + self._phases)
        fine, *coarse = self._own.evaluate(pair(level), x)
        return [
            self._outputs(own["q"], noise * (1 + 0.1 * 4.0**-at))
            for own, at in ((fine, level), ([*coarse, fine][0], level - 1))
        ]

    def _outputs(self, own, others):
        if others.shape[1] == 1:
            return {"q": own, "companion": others[:, 0]}
        return np.column_stack([own, others])


def accompanied(name, sampler, companions, **tables):
    """The companions need twice the coarse samples that the problem takes alone."""
    row = BY_NAME[name].row(sampler, label=f"beside {companions}", **tables)
    spread = row.rmse * math.sqrt(2 * COARSE_SAMPLES[name][sampler])
    parameters = {"problem": name, "companions": companions, "spread": spread}
    model = {"entry": "validation.outputs:Accompanied", "parameters": parameters}
    return replace(row, study=row.study | {"model": model})


def rows():
    return [
        accompanied(name, sampler, companions)
        for name in COARSE_SAMPLES
        for sampler, companions in (("sobol", 24), ("iid", 1))
    ]
