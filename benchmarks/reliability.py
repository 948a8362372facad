"""Rare events beside OpenTURNS' subset simulation: the evaluations for a true error of 10%."""

import argparse

import numpy as np
import openturns as ot

from benchmarks.recorded import figures
from validation import rare_events, reliability_models
from validation.rows import measure

PROBLEMS = ("FourBranches", "HundredInputs", "OneInAMillion")
SAMPLES_A_STEP, BLOCK = 10_000, 1000


def subset_simulation(model, seed):
    """Its estimate, and its evaluations."""
    ot.RandomGenerator.SetSeed(seed)
    calls = []

    def margins(x):
        calls.append(len(x))
        return model.evaluate(0, np.asarray(x))[:, None]

    function = ot.PythonFunction(model.size, 1, func_sample=margins)
    margin = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(model.size)))
    method = ot.SubsetSampling(ot.ThresholdEvent(margin, ot.Less(), 0.0), 2.0, 0.1)
    method.setBlockSize(BLOCK)
    method.setMaximumOuterSampling(SAMPLES_A_STEP // BLOCK)
    method.run()
    return method.getResult().getProbabilityEstimate(), sum(calls)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    seeds = range(parser.parse_args().seeds)
    print("| Problem | Our runs | Our error | OpenTURNS' runs | Its error | Scaled to 10% |")
    for name in PROBLEMS:
        model = getattr(reliability_models, name)()
        ours = measure(rare_events.probability_row(name), seeds)
        error, runs = ours.rmse * ours.row.rmse / model.exact, np.median(ours.of_each("cost"))
        estimates, calls = np.transpose([subset_simulation(model, seed) for seed in seeds])
        theirs = np.sqrt(np.mean((estimates / model.exact - 1) ** 2))
        scaled = calls.mean() * (theirs / 0.1) ** 2
        print(
            f"| {name} | {runs:,.0f} | {error:.1%} | "
            f"{calls.mean():,.0f} | {theirs:.1%} | {scaled:,.0f} |",
            flush=True,
        )
        figures.at_most(
            f"{name}: evaluations over subset simulation's", runs / scaled, 0.25, 0.8, True
        )
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
