"""The emulator beside SMT's kriging and OpenTURNS' active learning, and the time of its rounds."""

import argparse
import time
from dataclasses import replace

import numpy as np
import openturns as ot
from openturns import experimental
from scipy.stats import qmc
from smt.sampling_methods import LHS
from smt.surrogate_models import KRG

from benchmarks.recorded import figures
from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.sampling.loop import Listener
from mlqmc_cli.study.loading import load_study
from validation import rare_events
from validation.reliability_models import FourBranches
from validation.rows import Z_95, measure


class OnOneLevel:
    max_level = 0

    def dimension(self, level):
        return len(self.ranges)

    def evaluate(self, level, x):
        low, high = np.transpose(self.ranges)
        return self.of(*(low + (high - low) * x).T)


class Borehole(OnOneLevel):
    ranges = (
        *((0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110)),
        *((63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)),
    )

    def of(self, radius, reach, upper, upper_head, lower, lower_head, length, conductivity):
        log = np.log(reach / radius)
        resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
        return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)


class WingWeight(OnOneLevel):
    ranges = (
        *((150, 200), (220, 300), (6, 10), (-10, 10), (16, 45)),
        *((0.5, 1), (0.08, 0.18), (2.5, 6), (1700, 2500), (0.025, 0.08)),
    )

    def of(self, area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
        cosine = np.cos(np.radians(sweep))
        shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
        size = area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
        return 0.036 * shape * size + area * paint


class TenOutputs:
    inputs, max_level = "normal", 0
    slopes = 0.3 * np.random.default_rng(0).standard_normal((20, 10)) / np.arange(1, 21)[:, None]

    def dimension(self, level):
        return 20

    def evaluate(self, level, x):
        values = np.exp(x @ self.slopes) + np.sin(x @ self.slopes[::-1])
        return {f"q{j}": column for j, column in enumerate(values.T)}


def emulated(model, runs, seed, listener=None, **tables):
    entry = f"benchmarks.emulator:{type(model).__name__}"
    study = {"model": {"entry": entry}, "budget": {"runs": runs}, **tables}
    loaded = load_study(study | {"method": {"estimator": "emulator"}})
    return run_in_memory(loaded, load_model(loaded), seed, listener)[0].assessment


def kriging(model, runs, seed, points):
    box = np.tile([0.0, 1.0], (points.shape[1], 1))
    x = LHS(xlimits=box, criterion="ese", seed=seed)(runs)
    process = KRG(theta0=[0.1], print_global=False)
    process.set_training_values(x, model.evaluate(0, x))
    process.train()
    values = process.predict_values(points)
    return values.mean(), values.std()


def beside_kriging(seeds):
    print("| Function | Runs | Our mean; spread | SMT's | Our intervals that hold |")
    spread = {"derived": {"s": {"statistic": "std"}}, "tolerance": {"outputs": ["q", "s"]}}
    for model in (Borehole(), WingWeight()):
        points = qmc.Sobol(model.dimension(0), seed=0).random_base2(21)
        values = model.evaluate(0, points)
        truth = np.array([values.mean(), values.std()])
        for runs in (30, 60, 120):
            found = [emulated(model, runs, seed, **spread) for seed in seeds]
            misses = np.array([each.estimate - truth for each in found])
            held = np.mean(np.abs(misses) <= [Z_95 * each.error for each in found])
            theirs = [kriging(model, runs, seed, points[: 2**16]) - truth for seed in seeds]
            ours, theirs = (
                np.sqrt(np.mean(np.square(m), axis=0)) / truth for m in (misses, theirs)
            )
            name, cells = (
                type(model).__name__,
                (f"{100 * a:.2g}; {100 * b:.2g}" for a, b in (ours, theirs)),
            )
            print(f"| {name} | {runs} | {' | '.join(cells)} | {held:.0%} |", flush=True)
            worst = (ours / theirs).max()
            figures.at_most(f"{name}, {runs} runs: error over SMT's", worst, 1, 0.8, True)


def active_learning(model, seed):
    """OpenTURNS' estimate and its runs."""
    ot.RandomGenerator.SetSeed(seed)
    calls, inputs = [], ot.Normal(model.size)

    def margins(x):
        calls.append(len(x))
        return model.evaluate(0, np.asarray(x))[:, None]

    function = ot.PythonFunction(model.size, 1, func_sample=margins)
    margin = ot.CompositeRandomVector(function, ot.RandomVector(inputs))
    x = ot.LHSExperiment(ot.Normal([0] * model.size, [2] * model.size), 12).generate()
    fitter = ot.GaussianProcessFitter(
        x, function(x), ot.MaternModel([1.0] * model.size, 2.5), ot.ConstantBasisFactory(2).build()
    )
    sampling = ot.ProbabilitySimulationAlgorithm(
        ot.ThresholdEvent(margin, ot.Less(), 0.0), ot.MonteCarloExperiment()
    )
    sampling.setBlockSize(100_000)
    sampling.setMaximumOuterSampling(1)
    method = experimental.ActiveLearningReliabilityAlgorithm(
        fitter, sampling, experimental.ActiveLearningUFunction(0.0, 2.0)
    )
    method.setConvergenceCriterion(method.ACTIVE_LEARNING)  # every sign two deviations clear
    method.setSimulationAlgorithmSeed(seed)
    method.run()
    return method.getResult().getProbabilityEstimate(), sum(calls)


def beside_active_learning(seeds):
    model, row = FourBranches(), rare_events.probability_row("FourBranches")
    study = row.study | {"tolerance": {"relative": 0.1}, "method": {"estimator": "emulator"}}
    ours = measure(replace(row, study=study, rmse=model.exact), seeds)
    estimates, calls = np.transpose([active_learning(model, seed) for seed in seeds])
    theirs, runs = np.sqrt(np.mean((estimates / model.exact - 1) ** 2)), ours.of_each("solver_runs")
    print(
        f"\nFour branches to a 10% bound: {np.median(runs):.0f} runs, off by {ours.rmse:.1%}, with "
        f"{ours.coverage:.0%} of the bounds holding. "
        f"OpenTURNS: {np.median(calls):.0f} runs, off by {theirs:.1%}."
    )
    figures.at_most("Four branches: runs of the emulator", np.median(runs), 70, 0.2, True)


class RoundTimes(Listener):
    def __init__(self):
        self.seconds, self._last = [], time.process_time()

    def round_finished(self, loop, step):
        self.seconds.append(time.process_time() - self._last)
        self._last = time.process_time()


def longest_round():
    emulated(TenOutputs(), 300, 0, times := RoundTimes())
    longest = max(times.seconds)
    print(f"\nWith 300 runs, 20 inputs and 10 outputs, the longest round takes {longest:.0f} s.")
    figures.at_most("Emulator: seconds of the longest round", longest, 30, 0.5, True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    beside_kriging(seeds)
    beside_active_learning(seeds)
    longest_round()
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
