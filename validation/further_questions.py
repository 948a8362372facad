"""The coverage of `predict`, and of `reuse` under changed inputs, after 60 runs.

    python -m validation.further_questions [SEEDS]

Each solver's inputs are standard normal scores, so a scatter that grows from 10% to 15% is a
standard deviation of 1.5. The truth is the solver's own value on a mesh beyond any that is run.
"""

import contextlib
import sys
import tempfile
import warnings
from collections import defaultdict

import numpy as np
from scipy import stats

import mlqmc_cli
from validation import solvers

SOLVERS = ("Bracket", "Gentle", "Remeshed", "Plate", "Contact", "PeakStress", "Resonance", "Upwind")
RUNS, LEVELS = 60, 4
# The means and standard deviations of the inputs. Only the first input is moved.
CHANGES = {"scatter x 1.5": (0, 1.5), "moved by 2": (2, 1), "moved by 4": (4, 1)}


def scores(solver, count, mean=0, std=1):
    x = std * stats.norm.ppf(stats.qmc.Sobol(solver.size, seed=0).random(count))
    return x + mean * np.eye(solver.size)[0]


def value(solver, level, x):
    return solver.evaluate(level, stats.norm.cdf(x) if solver.inputs == "uniform" else x)


def limit(solver, x):
    """Upwind's formula is lost to rounding on a still finer mesh."""
    return value(solver, 24 if isinstance(solver, solvers.Upwind) else 60, x)


def study(solver, seed, mean=0, std=1):
    def model(level, first, others):
        return value(solver, level, np.column_stack([first, others]))

    normal = {"distribution": "normal", "mean": 0, "std": std}
    inputs = {"first": normal | {"mean": mean}, "others": normal | {"size": solver.size - 1}}
    costs = [solver.cost(level) for level in range(LEVELS)]
    return {
        "seed": seed,
        "model": {"entry": model, "inputs": inputs, "cost": costs},
        "resources": {"strategy": "serial"},
    }


def outcomes(solver, seed):
    """For each question: the share that is covered, and the error over the output's spread."""
    first = mlqmc_cli.run(study(solver, seed) | {"budget": {"runs": RUNS}}, progress=False)
    x = scores(solver, 2**10)
    found, truth = first.predict({"first": x[:, 0], "others": x[:, 1:]}), limit(solver, x)
    covered = np.abs(found["q"] - truth) <= 2 * found["q_std"]
    yield "predict", covered.mean(), np.median(2 * found["q_std"]) / truth.std()
    for name, change in CHANGES.items():
        reusing = {"reuse": [str(first.path)], "budget": {"runs": 0}}
        again = mlqmc_cli.run(study(solver, seed, *change) | reusing, progress=False)
        output = again.summary()["outputs"]["q"]
        truth = limit(solver, scores(solver, 2**17, *change))
        miss = abs(output["estimate"] - truth.mean())
        yield name, miss <= output["error"], output["error"] / truth.std()


def main(seeds):
    warnings.simplefilter("ignore", mlqmc_cli.MlqmcWarning)
    pooled = defaultdict(list)
    for name in SOLVERS:
        own = defaultdict(list)
        for seed in range(1, seeds + 1):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                for question, *outcome in outcomes(getattr(solvers, name)(), seed):
                    own[question].append(outcome)
                    pooled[question].append(outcome)
        show(name, own)
    show("all", pooled)


def show(name, by_question):
    for question, found in by_question.items():
        covered, errors = np.array(found, float).T
        words = f"{covered.mean():.1%} covered, error {np.median(errors):.2%} of the spread"
        print(f"{name:10} {question:14} {words}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
