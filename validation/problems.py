"""Problems with known answers, and the tolerances that each is run at."""

from dataclasses import dataclass, replace
from functools import cached_property

from mlqmc_cli.commands.setting_up.setup import load_model
from mlqmc_cli.study.loading import load_study
from validation import solvers
from validation.rows import Z_95, Row, in_words

# Bounds at 95% are asked for at this multiple of each root-mean-square error: about as much work.
BOUND_OVER_RMSE = 2.5


@dataclass(frozen=True)
class Problem:
    name: str
    entry: str
    iid: tuple[float, float]  # a loose and a tight root-mean-square error
    qmc: tuple[float, float]
    is_known_limit: bool = False
    rarest: str | None = None

    def row(self, sampler="sobol", tight=False, bound=False, label=None, **tables):
        """With `bound`, an absolute tolerance at 95% confidence takes the place of the rmse."""
        rmse = (self.iid if sampler == "iid" else self.qmc)[tight]
        tolerance = {"absolute": BOUND_OVER_RMSE * rmse} if bound else {"rmse": rmse}
        if self.rarest:
            tolerance["rarest"] = self.rarest
        study = {"model": {"entry": self.entry}, "sampler": {"kind": sampler}}
        unusual = (sampler != "sobol" and sampler, not tight and "loose", bound and "bound", label)
        return Row(
            ", ".join([self.name, *filter(None, unusual)]),
            study | {"tolerance": tolerance} | tables,
            self.exact,
            BOUND_OVER_RMSE * rmse / Z_95 if bound else rmse,
            is_known_limit=self.is_known_limit,
        )

    @cached_property
    def simulation(self):
        return load_model(load_study({"model": {"entry": self.entry}, "tolerance": {"rmse": 1.0}}))

    @cached_property
    def exact(self):
        return float(self.simulation.model.exact)


def _trap(name, iid, qmc):
    return Problem(name, f"validation.models:{name.title().replace(' ', '')}", iid, qmc)


PROBLEMS = (
    Problem("asian", "asian-option", (0.1, 0.03), (0.02, 0.005)),
    Problem("lookback", "lookback-option", (0.5, 0.2), (0.4, 0.15)),
    Problem("euler call", "european-call", (0.15, 0.04), (0.03, 0.01)),
    Problem("euler digital", "digital-call", (0.01, 0.003), (0.005, 0.0015)),
    Problem("parametric integral", "parametric-integral", (3e-4, 3e-5), (1e-5, 5e-7)),
    Problem("elliptic", "elliptic-1d", (3e-3, 6e-4), (1e-3, 1e-4)),
    Problem("sumxex", "sumxex", (0.2, 0.03), (0.01, 5e-4)),
    Problem("ridge kink", "ridge-kink", (0.01, 0.002), (0.002, 2e-4)),
    Problem("ridge johnson", "ridge-johnson", (0.1, 0.02), (0.02, 0.002)),
    Problem("genz", "genz-corner-peak", (0.003, 4e-4), (4e-4, 2e-5)),
    _trap("sign change", (0.025, 0.005), (0.02, 0.002)),
    _trap("survival", (0.04, 0.015), (0.04, 0.015)),
    _trap("rare exceedance", (0.005, 0.001), (0.004, 5e-4)),
    _trap("barrier call", (0.4, 0.15), (0.3, 0.1)),
    _trap("exit time", (0.025, 0.01), (0.025, 0.01)),
    _trap("mean reversion", (0.01, 0.002), (0.005, 5e-4)),
    _trap("logistic", (0.005, 5e-4), (1e-3, 2e-5)),
    _trap("nested risk", (0.02, 0.005), (0.02, 0.003)),
    _trap("heavy alternating", (0.1, 0.015), (0.05, 0.005)),
    _trap("late onset", (0.08, 0.01), (0.05, 0.003)),
    _trap("pipe failure", (0.01, 0.002), (0.005, 7e-4)),
    _trap("truncated series", (0.02, 0.004), (0.01, 0.001)),
)


def _solvers():
    """Each is run at its own tolerance and at four times that; with iid points, at more."""
    for name, model in vars(solvers).items():
        if hasattr(model, "tolerance"):
            tight = model.tolerance
            problem = Problem(
                in_words(name),
                f"validation.solvers:{name}",
                iid=(16 * tight, 4 * tight),
                qmc=(4 * tight, tight),
            )
            if model is solvers.Snap:
                yield replace(problem, is_known_limit=True)
                problem = replace(problem, name="snap with rarest", rarest="0.5%")
            yield problem


BY_NAME = {problem.name: problem for problem in (*PROBLEMS, *_solvers())}
