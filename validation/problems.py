"""Problems with known answers, and the tolerances that each is run at."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property

from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.study.loading import load_study
from validation import solvers, solvers_held_out


@dataclass(frozen=True)
class Problem:
    name: str
    entry: str
    iid: tuple[float, float]  # a loose and a tight root-mean-square error
    qmc: tuple[float, float]
    parameters: dict = field(default_factory=dict)
    jumps: bool = False
    held_out: bool = False  # written after the method was tuned
    rarest: str | None = None

    def study(self, sampler="sobol", **tables):
        model = {"entry": self.entry, "parameters": self.parameters}
        if self.rarest and "tolerance" in tables:
            tables["tolerance"] = {**tables["tolerance"], "rarest": self.rarest}
        return {"model": model, "sampler": {"kind": sampler}, **tables}

    def tolerances(self, sampler):
        return self.iid if sampler == "iid" else self.qmc

    @cached_property
    def simulation(self):
        return load_model(load_study(self.study(tolerance={"rmse": 1.0})))

    @cached_property
    def exact(self):
        return float(self.simulation.model.exact)


def _further(name, model, iid, qmc, jumps=False):
    return Problem(name, f"validation.further_models:{model}", iid, qmc, jumps=jumps)


PROBLEMS = (
    Problem("asian", "asian-option", (0.1, 0.03), (0.02, 0.005)),
    Problem("lookback", "lookback-option", (0.5, 0.2), (0.4, 0.15)),
    Problem("euler call", "european-call", (0.15, 0.04), (0.03, 0.01)),
    Problem("euler digital", "digital-call", (0.01, 0.003), (0.005, 0.0015), jumps=True),
    Problem("parametric integral", "parametric-integral", (3e-4, 3e-5), (1e-5, 5e-7)),
    Problem("elliptic", "elliptic-1d", (3e-3, 6e-4), (1e-3, 1e-4)),
    Problem("sumxex", "sumxex", (0.2, 0.03), (0.01, 5e-4)),
    Problem("ridge kink", "ridge-kink", (0.01, 0.002), (0.002, 2e-4)),
    Problem("ridge johnson", "ridge-johnson", (0.1, 0.02), (0.02, 0.002)),
    Problem("genz", "genz-corner-peak", (0.003, 4e-4), (4e-4, 2e-5)),
    Problem("sign change", "validation.models:SignChange", (0.025, 0.005), (0.02, 0.002)),
    Problem("survival", "validation.models:Survival", (0.04, 0.015), (0.04, 0.015), jumps=True),
    Problem(
        "rare exceedance",
        "validation.models:RareExceedance",
        (0.005, 0.001),
        (0.004, 5e-4),
        jumps=True,
    ),
    Problem("barrier call", "validation.models:BarrierCall", (0.4, 0.15), (0.3, 0.1), jumps=True),
    Problem("exit time", "validation.models:ExitTime", (0.025, 0.01), (0.025, 0.01), jumps=True),
    _further("mean reversion", "MeanReversion", (0.01, 0.002), (0.005, 5e-4)),
    _further("logistic", "Logistic", (0.005, 5e-4), (1e-3, 2e-5)),
    _further("nested risk", "NestedRisk", (0.02, 0.005), (0.02, 0.003)),
    _further("heavy alternating", "HeavyAlternating", (0.1, 0.015), (0.05, 0.005)),
    _further("late onset", "LateOnset", (0.08, 0.01), (0.05, 0.003)),
    _further("pipe failure", "PipeFailure", (0.01, 0.002), (0.005, 7e-4), jumps=True),
    _further("truncated series", "TruncatedSeries", (0.02, 0.004), (0.01, 0.001)),
)


def _solvers(module, held_out=False):
    """Each is run at its own tolerance and at four times that; with iid points, at more."""
    for name, model in vars(module).items():
        if hasattr(model, "tolerance") and model.__module__ == module.__name__:
            tight = model.tolerance
            problem = Problem(
                re.sub("(?<=.)(?=[A-Z])", " ", name).lower(),
                f"{module.__name__}:{name}",
                iid=(16 * tight, 4 * tight),
                qmc=(4 * tight, tight),
                held_out=held_out,
            )
            yield problem
            if model is solvers.Snap:
                yield replace(problem, name="snap with rarest", rarest="0.5%")


SOLVERS = (*_solvers(solvers), *_solvers(solvers_held_out, held_out=True))
BY_NAME = {problem.name: problem for problem in PROBLEMS + SOLVERS}
