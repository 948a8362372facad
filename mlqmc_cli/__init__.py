"""Multilevel (quasi-)Monte Carlo. docs/python.md describes the names that are exported here."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mlqmc_cli.core.warning import MlqmcWarning
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.model.protocol import Model
from mlqmc_cli.version import __version__ as __version__

if TYPE_CHECKING:
    import os

    from mlqmc_cli.commands.context import Context
    from mlqmc_cli.report.results import CheckResult, RunResult
    from mlqmc_cli.study.loading import LoadedStudy, StudySource

__all__ = [
    "InputError",
    "MlqmcError",
    "MlqmcWarning",
    "Model",
    "RunResult",
    "check",
    "load",
    "plan",
    "run",
]


def run(
    study: StudySource,
    *,
    fresh: bool = False,
    accept_model_change: bool = False,
    progress: bool = True,
) -> RunResult:
    """Run a study, given as a path or as a dict shaped like the TOML, or continue its run.

    In a dict, `model.entry` may be any function, class or model object.

    Raises InputError for an invalid study and MlqmcError if the model or the machine fails;
    finished samples are kept either way. Under mpiexec, call it on every rank.
    """
    from mlqmc_cli.cli.in_python import call
    from mlqmc_cli.commands.running.run import run_study
    from mlqmc_cli.report.results import RunResult

    def work(loaded: LoadedStudy, context: Context) -> RunResult:
        return RunResult.of(run_study(loaded, context), loaded.study.units)

    return call(study, work, progress, fresh=fresh, accept_model_change=accept_model_change)


def plan(
    study: StudySource,
    *,
    ranks: int | None = None,
    fresh: bool = False,
    accept_model_change: bool = False,
    progress: bool = True,
) -> RunResult:
    """Predict a run's samples, cost and time, on `ranks` MPI ranks or on the workers at hand.

    A later run reuses the warm-up.
    """
    from mlqmc_cli.cli.in_python import call, require_count
    from mlqmc_cli.commands.planning.plan import plan_study
    from mlqmc_cli.core import limits
    from mlqmc_cli.report.results import RunResult

    require_count("ranks", ranks, 1, limits.RANKS)

    def work(loaded: LoadedStudy, context: Context) -> RunResult:
        return RunResult.of(plan_study(loaded, context, ranks), loaded.study.units)

    return call(study, work, progress, fresh=fresh, accept_model_change=accept_model_change)


def check(
    study: StudySource,
    *,
    samples: int | None = None,
    finest: int | None = None,
    runs: bool = True,
    fresh: bool = False,
    accept_model_change: bool = False,
    progress: bool = True,
) -> CheckResult:
    """Test a model's convergence, coupling and kurtosis, with `samples` on each level to `finest`.

    With `runs`, also run at 16 to 2 times the tolerance. A later run reuses the samples.
    """
    from mlqmc_cli.cli.in_python import call, require_count
    from mlqmc_cli.commands.checking.check import CheckOptions, check_study
    from mlqmc_cli.report.results import CheckResult

    require_count("samples", samples, 8)
    require_count("finest", finest, 0)
    options = CheckOptions(samples, finest, factors=CheckOptions.factors if runs else ())

    def work(loaded: LoadedStudy, context: Context) -> CheckResult:
        return CheckResult(check_study(loaded, context, options))

    return call(study, work, progress, fresh=fresh, accept_model_change=accept_model_change)


def load(path: str | os.PathLike[str]) -> RunResult:
    """The result in a run file, finished or not."""
    from mlqmc_cli.report.results import RunResult

    return RunResult.load(path)


def __getattr__(name: str) -> Any:
    """RunResult needs NumPy and h5py, which `mlqmc --help` should not wait for."""
    if name != "RunResult":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from mlqmc_cli.report.results import RunResult

    return RunResult
