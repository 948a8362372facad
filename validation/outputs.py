"""Is the tolerance kept for an output that has noisier, smoother ones beside it?

Those take most of the sampling error, and their corrections vanish at second order. Each problem's
own output is judged: beside one companion, and as the first entry of an array of many.
"""

import argparse
import itertools
import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.core.environment import cores_allowed
from mlqmc_cli.core.groups import Group
from mlqmc_cli.study.loading import load_study
from validation.problems import BY_NAME
from validation.recorded import figures
from validation.tolerance import Cell, judge, misses_target, seeds_of

SAMPLERS, COMPANIONS = ("sobol", "iid"), (1, 24)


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


def measure_accompanied(cell, companions, seeds, **tables):
    """The companions need twice the coarse samples that the problem takes alone."""
    problem = BY_NAME[cell.problem]
    alone, _ = run_in_memory(load_study(cell.study()), problem.simulation, seed=0)
    spread = cell.tolerance * math.sqrt(2 * alone.statistics.levels[0].samples)
    parameters = {"problem": cell.problem, "companions": companions, "spread": spread}
    model = {"entry": "validation.outputs:Accompanied", "parameters": parameters}
    return judge(cell, cell.study(**tables) | {"model": model}, seeds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--problems", nargs="+", choices=BY_NAME, default=list(BY_NAME))
    options = parser.parse_args()
    threadpool_limits(1)
    cases = [
        (cell := Cell(name, sampler, False, False), companions, seeds_of(cell, options.seeds))
        for name, sampler, companions in itertools.product(options.problems, SAMPLERS, COMPANIONS)
    ]
    print("problem              points companions  RMSE  covers  CPU s")
    with ProcessPoolExecutor(cores_allowed()) as pool:
        results = pool.map(measure_accompanied, *zip(*cases, strict=True))
        for (cell, companions, _), m in zip(cases, results, strict=True):
            miss = misses_target(cell, m, options.seeds, f" with {companions} more")
            print(
                f"{cell.problem:20} {cell.sampler:7} {companions:9} {m.rmse:5.2f} "
                f"{m.coverage:7.1%} {m.seconds:6.1f}"
                + f" {m.unconverged} unconverged" * bool(m.unconverged)
                + " MISSED" * miss,
                flush=True,
            )
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
