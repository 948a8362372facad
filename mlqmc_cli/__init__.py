"""Multilevel (quasi-)Monte Carlo. The public surface is `run`, `load` and the `Model` protocol."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.model.protocol import Model
from mlqmc_cli.version import __version__ as __version__

if TYPE_CHECKING:
    import os

    from mlqmc_cli.result import Result
    from mlqmc_cli.study.loading import StudySource

__all__ = ["InputError", "MlqmcError", "Model", "load", "run"]


def run(study: StudySource, *, fresh: bool = False, accept_model_change: bool = False) -> Result:
    """Run a study, given as a path or as a dict shaped like the TOML, or continue its run.

    Raises InputError for an invalid study and MlqmcError if the model or the machine fails;
    finished samples are kept either way. Under mpiexec, call it on every rank.
    """
    from mlqmc_cli.commands.launch import run_from_python

    return run_from_python(study, fresh=fresh, accept_model_change=accept_model_change)


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a run file, finished or not."""
    from mlqmc_cli.result import load_result

    return load_result(path)
