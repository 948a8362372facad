"""Figures 1-4 of Gantner (2016) from our own runs, and the sampling rates of interlaced rules."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import SubFigure
from mlqmc_models.parametric_integral import ParametricIntegral

from benchmarks.recorded import figures
from mlqmc_cli.arrays import Floats
from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.commands.setting_up.setup import load_model, setup_for
from mlqmc_cli.core import canvas
from mlqmc_cli.errors import InputError
from mlqmc_cli.points import PointSpec, open_stream
from mlqmc_cli.report.destination import writing
from mlqmc_cli.study.loading import load_study

PICTURES = Path("runs/gantner")
ORDERS = {"van-der-corput": 1, "trapezoidal": 2, "simpson": 4}
FINEST_LEVELS, FIRST_FITTED = range(9), 2
GAIN_AT = 1e-5
LEAST_IPL_RATE = 1.8
SHIFTS = 32


@dataclass(frozen=True)
class Sampler:
    name: str
    table: dict[str, Any]
    order: float
    repetitions: int
    most_work: float  # of one run: Monte Carlo with Simpson's rule would ask for 2^64 samples
    table_1: dict[int, tuple[float, float]]  # single-level and multilevel rates at gamma = 1


MONTE_CARLO = Sampler(
    "Monte Carlo",
    {"kind": "iid"},
    0.5,
    20,
    4e7,
    {1: (0.3333, 0.4315), 2: (0.4, 0.4938), 4: (0.4444, 0.4999)},
)
HALTON = Sampler(
    "Halton",
    {"kind": "halton", "randomize": False},
    1,
    1,
    4e8,
    {1: (0.5, 0.6825), 2: (0.6667, 0.9360), 4: (0.8, 0.9980)},
)
IPL = Sampler(
    "IPL",
    {"kind": "ipl", "randomize": False},
    2,
    1,
    4e8,
    {1: (0.6667, 0.8641), 2: (1, 1.4822), 4: (1.3333, 1.9368)},
)
SAMPLERS = (MONTE_CARLO, HALTON, IPL)


@dataclass(frozen=True)
class Curve:
    sampler: Sampler
    quadrature: str
    multilevel: bool
    work: Floats  # by finest level, from 0
    error: Floats

    @functools.cached_property
    def fit(self) -> Floats:
        """Of log error on log work. Short curves keep three points."""
        first = min(FIRST_FITTED, len(self.work) - 3)
        return np.polyfit(np.log(self.work[first:]), np.log(self.error[first:]), 1)

    @property
    def rate(self) -> float:
        return float(-self.fit[0])

    def work_for(self, error: float) -> float:
        return float(np.exp((np.log(error) - self.fit[1]) / self.fit[0]))


@functools.cache
def exact(decay: float = 2.0, terms: int = 10) -> float:
    return ParametricIntegral(decay=decay, terms=terms).exact


def measure(study: dict[str, Any], runs: int, most_work: float = np.inf) -> tuple[float, Floats]:
    """A run's cost, and the estimates of that many runs. Raises InputError if it is too large."""
    loaded = load_study(study)
    simulation = load_model(loaded)
    planner = setup_for(loaded, simulation).planner
    opening_cost, _ = planner.cost_and_runs(planner.start({}))
    if opening_cost > most_work:
        raise InputError("too much work")
    steps = [run_in_memory(loaded, simulation, seed)[0] for seed in range(runs)]
    return steps[0].statistics.spent, np.array([step.assessment.estimate[0] for step in steps])


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def error_against_work(sampler: Sampler, quadrature: str, multilevel: bool) -> Curve:
    """The paper's section 4.1.4: counts from (18), or from section 2.3 on one level."""
    work, error = [], []
    for finest in FINEST_LEVELS:
        study = {
            "model": {"entry": "parametric-integral", "parameters": {"quadrature": quadrature}},
            "sampler": sampler.table,
            "levels": {"coarsest": 0 if multilevel else finest, "finest": finest},
            "method": {"allocation": "apriori"},
            "rates": {"alpha": ORDERS[quadrature], "gamma": 1, "lambda": sampler.order},
        }
        try:
            cost, estimates = measure(study, sampler.repetitions, sampler.most_work)
        except InputError:
            if finest < 3:
                raise
            break
        work.append(cost)
        error.append(root_mean_square(estimates - exact()))
    return Curve(sampler, quadrature, multilevel, np.array(work), np.array(error))


def sampling_rate(
    interlacing: int,
    decay: float,
    exponents: range,
    weights: str = "product",
    shifted: bool = False,
    terms: int = 10,
) -> float:
    """Of the true error on 65 nodes, where the trapezoidal rule's bias is below rounding."""
    sampler = {
        "kind": "ipl",
        "interlacing": interlacing,
        "weights": {"kind": weights, "decay": decay},
    }
    errors = []
    for exponent in exponents:
        study = {
            "model": {
                "entry": "parametric-integral",
                "parameters": {"decay": decay, "terms": terms},
            },
            "sampler": sampler | {"randomize": shifted, "replications": 1},
            "levels": {"coarsest": 5},
            "method": {"allocation": "fixed", "points": [2**exponent]},
        }
        _, estimates = measure(study, SHIFTS if shifted else 1)
        errors.append(root_mean_square(estimates - exact(decay, terms)))
    return float(-np.polyfit(exponents, np.log2(errors), 1)[0])


def figure(title: str, curves: list[Curve], labels: list[str]) -> canvas.Plot:
    colours = dict(
        zip(dict.fromkeys(labels), (canvas.ORANGE, canvas.GREEN, canvas.BLUE), strict=True)
    )

    def draw(part: SubFigure) -> None:
        axes = part.subplots()
        for curve, label in zip(curves, labels, strict=True):
            kind, style = ("multilevel", "o-") if curve.multilevel else ("single-level", "s--")
            words = f"{label}, {kind}: rate {curve.rate:.2f}"
            face = colours[label] if curve.multilevel else "white"
            axes.loglog(curve.work, curve.error, style, color=colours[label], mfc=face, label=words)
        axes.set(xlabel="work (evaluations of the integrand)", ylabel="error")
        canvas.in_decades(axes)
        part.legend(loc="outside right center")

    return canvas.Plot(title, "", 3.6, draw)


def draw_figures(curves: list[Curve]) -> Iterator[Path]:
    plots = []
    for sampler in SAMPLERS:
        own = [curve for curve in curves if curve.sampler is sampler]
        plots.append(figure(f"{sampler.name} points", own, [curve.quadrature for curve in own]))
    own = [curve for curve in curves if curve.quadrature == "trapezoidal"]
    plots.append(figure("the trapezoidal rule", own, [curve.sampler.name for curve in own]))
    for number, plot in enumerate(plots, start=1):
        with writing(path := PICTURES / f"gantner-{number}.png") as file:
            canvas.save([plot], f"Figure {number}", file, "png")
        yield path


def print_table(headings: list[str], rows: list[list[str]]) -> None:
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(row)} |")
    print()


def print_rates(curves: list[Curve]) -> None:
    rows = []
    for single, multi in zip(curves[::2], curves[1::2], strict=True):
        paper = single.sampler.table_1[ORDERS[single.quadrature]]
        cells = [
            cell
            for curve, predicted in zip((single, multi), paper, strict=True)
            for cell in (f"{curve.rate:.2f}", f"{predicted:.2f}", str(len(curve.work) - 1))
        ]
        rows.append([single.sampler.name, single.quadrature, *cells])
    print_table(
        [
            "Points",
            "Quadrature",
            "Single-level",
            "Table 1",
            "Last L",
            "Multilevel",
            "Table 1",
            "Last L",
        ],
        rows,
    )


def print_gains(curves: list[Curve]) -> None:
    own = [curve for curve in curves if curve.quadrature == "trapezoidal"]
    mlmc = own[1].work_for(GAIN_AT)
    rows = [
        [
            f"{curve.sampler.name}, {'multilevel' if curve.multilevel else 'single-level'}",
            f"{curve.work_for(GAIN_AT):.2g}"
            + " (extrapolated)" * bool(curve.error.min() > GAIN_AT),
            f"{float(f'{mlmc / curve.work_for(GAIN_AT):.2g}'):,g}",
        ]
        for curve in own
    ]
    print_table(["Trapezoidal rule", f"Work for an error of {GAIN_AT:g}", "Gain over MLMC"], rows)
    orders = np.log10(mlmc / own[-1].work_for(GAIN_AT))
    verdict = "agrees with" if round(orders) >= 5 else "falls short of"
    print(
        f"Multilevel IPL gains {orders:.1f} orders of magnitude over MLMC, which {verdict} the "
        "paper's figure of around 5.\n"
    )


def print_sampling_rates() -> None:
    cases = (
        (2, 2, range(4, 17), "product"),
        (2, 2, range(4, 17), "spod"),
        (2, 4, range(4, 14), "product"),
        (3, 4, range(4, 14), "product"),
    )
    rates = [[sampling_rate(*case, shifted) for shifted in (False, True)] for case in cases]
    rows = [
        [
            str(order),
            f"j^-{decay}",
            kind,
            f"2^{span[0]} to 2^{span[-1]}",
            *(f"{r:.2f}" for r in both),
        ]
        for (order, decay, span, kind), both in zip(cases, rates, strict=True)
    ]
    print_table(["Interlacing", "Terms", "Weights", "Points", "Plain", f"{SHIFTS} shifts"], rows)
    default, spod, second_order, third_order = rates
    for rule, *found in zip(("plain", "shifted"), default, spod, strict=True):
        for weights, rate in zip(("default", "SPOD"), found, strict=True):
            name = f"Gantner: rate of the {rule} rule with {weights} weights"
            verdict = "met" if figures.at_least(name, rate, LEAST_IPL_RATE, 0.05) else "MISSED"
            print(
                f"- Rate {LEAST_IPL_RATE}, {rule} rule, {weights} weights: {verdict} ({rate:.3f})."
            )
    faster = min(third_order) > max(*default, *second_order)
    print(f"- Faster with interlacing 3 on the smoother problem: {'met' if faster else 'MISSED'}.")


def print_causes() -> None:
    """Of the two rates that fall short of the paper's."""
    model, exponents = ParametricIntegral(quadrature="simpson"), range(2, 15)
    stream = open_stream(PointSpec(kind="ipl", seed=0, replications=SHIFTS, interlacing=2), 0, 10)
    rules = [stream.uniform(SHIFTS << m, 2 * SHIFTS << m) for m in exponents]
    rows = []
    for level in range(1, 6):
        values = [np.subtract(*model.evaluate_pair(level, x)).reshape(-1, SHIFTS) for x in rules]
        errors = [each.mean(axis=0).std() for each in values]
        rate = -np.polyfit(exponents, np.log2(errors), 1)[0]
        rows.append([str(level), f"{values[-1].std():.1e}", f"{rate:.2f}"])
    print()
    print_table(["Simpson's correction", "Standard deviation", "Sampling rate"], rows)
    for terms in (3, 5):
        rate = sampling_rate(2, 2, range(4, 17), "spod", shifted=True, terms=terms)
        print(f"- Shifted rules with SPOD weights and {terms} inputs: {rate:.2f}")


def main() -> int:
    cases = itertools.product(SAMPLERS, ORDERS, (False, True))
    curves = [error_against_work(*case) for case in cases]
    print_rates(curves)
    print_gains(curves)
    print_sampling_rates()
    print_causes()
    print(f"\nFigures: {', '.join(map(str, draw_figures(curves)))}")
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
