"""One study over many seeds, in memory."""

import numpy as np

from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.study.loading import load_study

LEAST_COVERAGE = 0.92


def final_steps(study, seeds):
    simulation = load_model(loaded := load_study(study))
    return [run_in_memory(loaded, simulation, seed)[0] for seed in seeds]


def accuracy(steps, output, exact, tolerance):
    """The worst entry's RMSE over `tolerance` and coverage of its 95% interval; the median cost."""
    own = steps[0].statistics.layout.columns[output]
    misses = np.array([step.assessment.estimate[own] for step in steps]) - np.ravel(exact)
    widths = np.array([step.assessment.error[own] for step in steps])
    widths *= 1.96 if steps[0].assessment.goal.confidence is None else 1
    return (
        float(np.sqrt((misses**2).mean(axis=0)).max() / tolerance),
        float((np.abs(misses) <= widths).mean(axis=0).min()),
        float(np.median([step.statistics.spent for step in steps])),
    )
