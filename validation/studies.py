"""The studies of `make validate`: which rows each has, and how many seeds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from validation import beyond_ladder, emulated, outputs, rare_events, sensitivity
from validation.problems import BY_NAME, PROBLEMS


@dataclass(frozen=True)
class Study:
    about: str
    seeds: int
    rows: Callable


def ladder():
    rows = [problem.row(tight=True) for problem in BY_NAME.values()]
    unstable = rows.pop(list(BY_NAME).index("unstable levels"))
    stable = unstable.study | {"levels": {"coarsest": 4}}
    told = replace(unstable, name="unstable levels left out", study=stable)
    return [*rows, told, replace(unstable, costs_like=told.name)]


def _with_options(**options):
    """Every ladder problem but the one that is measured against another."""
    return [each.row(**options) for name, each in BY_NAME.items() if name != "unstable levels"]


def plain():
    method = {"estimator": "plain"}
    return [problem.row("sobol", label="plain", method=method) for problem in PROBLEMS]


def bayesian():
    """Both errors are of the plain sum, since only replications would get control variates."""
    cases = [(name, "sobol") for name in ("asian", "elliptic", "genz", "euler digital")]
    *rows, weak, beside = (
        BY_NAME[name].row(sampler, label=error, method={"error": error, "estimator": "plain"})
        for name, sampler in [*cases, ("exit time", "lattice")]
        for error in ("bayesian", "replications")
    )
    return [*rows, replace(weak, is_known_limit=True), beside]


STUDIES = {
    "ladder": Study("The defaults, at a tight tolerance", 20, ladder),
    "loose": Study("The same at a loose bound", 4, lambda: _with_options(bound=True)),
    "lattice": Study(
        "The same on lattices, at a tight bound",
        3,
        lambda: _with_options(sampler="lattice", tight=True, bound=True),
    ),
    "iid": Study("The same with iid points", 4, lambda: _with_options(sampler="iid")),
    "plain": Study("The plain sum, with no fits and no extrapolation", 8, plain),
    "outputs": Study("An output beside noisier, smoother ones", 6, outputs.rows),
    "bayesian": Study("The Bayesian error beside replications", 16, bayesian),
    "rare": Study("Rare events and far tails", 16, rare_events.rows),
    "indices": Study("Sobol' indices", 16, sensitivity.rows),
    "fidelities": Study("BLUE and MFMC", 24, beyond_ladder.fidelities),
    "axes": Study("Multi-index estimates and a nested expectation", 16, beyond_ladder.axes),
    "unbiased": Study("The unbiased estimator", 200, beyond_ladder.unbiased),
    "emulator": Study("The emulator, at the solvers' tolerances", 5, emulated.to_tolerance),
    **{
        f"emulator-{runs}": Study(
            f"The emulator with budget.runs = {runs}", 3, partial(emulated.under_budget, runs)
        )
        for runs in (30, 60, 120)
    },
    "emulator-rare": Study("Active learning of rare events and far tails", 4, emulated.rare),
    "held-out": Study("Solvers that no method was tuned on", 5, emulated.held_out_solvers),
}
