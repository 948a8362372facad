"""The result that Python callers get: typed outputs, tables, statistics and figures."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.resolutions import decoded
from mlqmc_cli.core.warning import MlqmcWarning
from mlqmc_cli.errors import InputError
from mlqmc_cli.report import frames
from mlqmc_cli.report.difference import Difference, difference
from mlqmc_cli.report.display import summary_html
from mlqmc_cli.report.stats import QUANTILES, Json, Questions, statistics
from mlqmc_cli.report.text import figures_of, summary_text, warnings_text
from mlqmc_cli.result import Result, current_summary, with_units
from mlqmc_cli.store.journal import journal_path
from mlqmc_cli.store.reading import RunReader, open_run_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mlqmc_cli.report.prediction.standalone import Surrogate

_TEXT_WIDTH = 100
_FIRST_PLOTS = ("distribution", "field", "levels", "emulator")


@dataclass(frozen=True)
class Output:
    """Floats for a scalar output, and otherwise arrays of its shape. NaN means not known."""

    estimate: float | Floats
    error: float | Floats  # root-mean-square, or a bound at the study's confidence
    std_error: float | Floats
    bias: float | Floats
    unit: str | None


@dataclass(frozen=True, repr=False)
class RunResult(Result):
    """The summary is kept in memory. Statistics and plots read the run file when they are asked."""

    _file: Path | None = None  # absolute, since the working directory may change
    _run_id: str | None = None
    _surrogates: dict[tuple[str, ...], tuple[object, Surrogate]] = field(
        default_factory=dict, compare=False
    )

    @classmethod
    def of(cls, result: Result, units: dict[str, str]) -> RunResult:
        summary, run_id = with_units(result, units), None
        if result.path:
            with contextlib.suppress(InputError), open_run_file(result.path) as file:
                run_id = str(file.attrs["run_id"])
        return cls(summary, result.path, result.path and result.path.absolute(), run_id)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> RunResult:
        with RunReader(Path(path)) as reader:
            run_id = reader.record.run_id
            return cls(current_summary(reader), reader.path, reader.path.absolute(), run_id)

    @property
    def outputs(self) -> dict[str, Output]:
        """By name. Empty for a plan, whose warm-up is no answer."""
        if self.status == "planned":
            return {}
        found = {}
        for name, parts in self._summary["outputs"].items():
            estimate, error, std_error, bias = map(_numbers, figures_of(parts))
            found[name] = Output(estimate, error, std_error, bias, parts.get("unit"))
        return found

    @property
    def warnings(self) -> list[str]:
        return list(self._summary["warnings"])

    def to_pandas(self, what: str = "outputs") -> Any:
        """A DataFrame of the "outputs", with a row for each entry, or of the "levels"."""
        if what == "levels":
            return frames.levels_frame(self._summary)
        if what != "outputs":
            raise InputError(
                f'to_pandas: there is no table {what!r}. Choose "outputs" or "levels".'
            )
        return frames.outputs_frame(self.outputs)

    def to_xarray(self) -> Any:
        """A Dataset with NAME, NAME_error, NAME_std_error and NAME_bias for each output.

        A field on a mesh has the coordinates NAME_x, NAME_y and NAME_z, as far as they apply.
        """
        meshes = {}
        with contextlib.suppress(InputError), self._reader() as reader:  # the file may be gone
            for level in self._summary["levels"][-1:]:  # the file may have gone on to finer ones
                meshes = reader.record.meshes(decoded(level["level"]))
        return frames.outputs_dataset(self.outputs, self._summary, meshes)

    def stats(
        self,
        outputs: str | Sequence[str] = (),
        *,
        quantiles: float | Sequence[float] = QUANTILES,
        exceed: float | Sequence[float] = (),
    ) -> Json:
        """The document of `mlqmc report stats`. `exceed` are thresholds, for probabilities."""
        questions = _questions(outputs, quantiles, exceed)
        with self._reader() as reader:
            return dict(_with_floats(statistics(reader, questions)))

    def sensitivity(
        self,
        outputs: str | Sequence[str] = (),
        *,
        groups: Mapping[str, Sequence[str]] | None = None,
    ) -> Json:
        """The document of `mlqmc report sensitivity`. `groups` are inputs to treat as one."""
        from mlqmc_cli.report.sensitivity import sensitivity

        with self._reader() as reader:
            return sensitivity(reader, _names(outputs), groups)

    def convergence(self, outputs: str | Sequence[str] = ()) -> Json:
        """The document of `mlqmc report convergence`."""
        from mlqmc_cli.report.convergence import convergence

        with self._reader() as reader:
            return convergence(reader, _names(outputs))

    def posterior(self) -> Any:
        """A calibration's draws as an xarray Dataset, which ArviZ reads."""
        from mlqmc_cli.report.posterior import posterior_dataset

        with self._reader() as reader:
            return posterior_dataset(reader.record)

    def predict(self, inputs: Any, outputs: str | Sequence[str] = ()) -> dict[str, Any]:
        """The arrays NAME and NAME_std for each output at these inputs, and the flag `outside`.

        `inputs` has values or arrays by name, as a dict or a DataFrame does. Inputs without names
        may also be one array, with a row for each point.
        """
        surrogate = self._surrogate(tuple(_names(outputs)))
        try:
            found = surrogate.at_named(dict(inputs) if hasattr(inputs, "keys") else {"x": inputs})
        except ValueError as error:
            raise InputError(f"predict: {error}") from None
        outside = found[surrogate.data["flag"]]
        for caution in surrogate.cautions(int(outside.sum()), outside.size):
            warnings.warn(caution, MlqmcWarning, stacklevel=2)
        return found

    def _surrogate(self, outputs: tuple[str, ...]) -> Surrogate:
        """It is kept while the file stays the same, since an optimiser calls `predict` often."""
        from mlqmc_cli.report.prediction.surrogate import surrogate_of

        files = (self._file, journal_path(self._file)) if self._file else ()
        state = [(each.stat().st_mtime_ns, each.stat().st_size) for each in files if each.exists()]
        if outputs not in self._surrogates or self._surrogates[outputs][0] != state:
            with self._reader() as reader:
                self._surrogates[outputs] = state, surrogate_of(reader, outputs)
        return self._surrogates[outputs][1]

    def plot(
        self,
        kinds: str | Sequence[str] = (),
        *,
        outputs: str | Sequence[str] = (),
        quantiles: float | Sequence[float] = QUANTILES,
    ) -> Figure:
        """Plots of `mlqmc report plot` in one figure: by default, the outputs and the levels."""
        from mlqmc_cli.core.canvas import as_figure
        from mlqmc_cli.report.plots.catalogue import gallery

        questions = _questions(outputs, quantiles, ())
        with self._reader() as reader:
            found = gallery(
                reader,
                lambda: statistics(reader, questions),
                _names(kinds) or _FIRST_PLOTS,
                questions.outputs,
            )
        if not found.plots or (kinds and found.missing):
            raise found.refusal(reader.path)
        return as_figure(list(found.plots.values()), self._summary["name"])

    def difference(self, baseline: RunResult, output: str | None = None) -> Difference:
        """This mean minus that of `baseline`. Runs with one seed are compared sample by sample."""
        if output is None and len(self.outputs) > 1:
            raise InputError(f"difference: name one of the outputs {', '.join(self.outputs)}.")
        with self._reader() as own, baseline._reader() as other:
            return difference(own, other, output or next(iter(self.outputs), ""))

    @contextlib.contextmanager
    def _reader(self) -> Iterator[RunReader]:
        if self._file is None:
            raise InputError("This plan was made without a model, so it has no samples.")
        with RunReader(self._file) as reader:
            if reader.record.run_id != self._run_id:
                raise InputError(
                    f"{self.path} now holds another run. If this one was set aside, open that "
                    "file with mlqmc_cli.load()."
                )
            yield reader

    def __str__(self) -> str:
        text = summary_text(self._summary, self.path, _TEXT_WIDTH)
        return text + warnings_text(self.warnings, _TEXT_WIDTH)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return summary_html(self._summary, self.path)


class CheckResult(dict[str, Any]):
    """The document of `mlqmc check --json`, which prints as the command's text."""

    def __str__(self) -> str:
        from mlqmc_cli.report.checks import check_text

        return check_text(self, _TEXT_WIDTH)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _numbers(values: Any) -> float | Floats:
    array = np.array(values, float)
    return array if array.ndim else float(array)


def _with_floats(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_floats(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.ndarray) and not value.ndim else value


def _names(given: str | Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else [] if given is None else list(given)


def _questions(outputs: str | Sequence[str], quantiles: Any, exceed: Any) -> Questions:
    try:
        chances, thresholds = (np.array(each, float).ravel() for each in (quantiles, exceed))
    except (TypeError, ValueError):
        raise InputError("quantiles and exceed take numbers, such as [0.05, 0.95].") from None
    if not ((chances > 0) & (chances < 1)).all():
        raise InputError(f"quantiles: {quantiles} must lie between 0 and 1, such as 0.95.")
    if not np.isfinite(thresholds).all():
        raise InputError(f"exceed: {exceed} must be finite.")
    return Questions(_names(outputs), chances.tolist(), thresholds.tolist())
