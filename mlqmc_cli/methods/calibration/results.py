"""From a posterior to the entries of the summary, and to the draws that the run file keeps."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import counted, number
from mlqmc_cli.methods.calibration import findings
from mlqmc_cli.methods.calibration.entry import (
    QUANTILES,
    CalibrationEntry,
    FittedReading,
    Parameter,
    Spread,
    StoredDraws,
)
from mlqmc_cli.methods.calibration.posterior import Posterior
from mlqmc_cli.points.inputs.recorded import variables_of
from mlqmc_cli.statistics.emulator.space import normal_scores
from mlqmc_cli.statistics.measurements import Calibration

_PRIOR_DRAWS, _PRIOR_QUANTILES = 2**13, 256
# The run file keeps as many draws as have predictions, but fewer where they would be so many
# numbers; and the correlations of so many inputs.
_MOST_VALUES_KEPT, _FEWEST_KEPT, _MOST_CORRELATED = 2**17, 512, 32
_BANDS = (0.05, 0.5, 0.95)
_MEASUREMENTS_A_DRAW = 8


class Results:
    def __init__(self, calibration: Calibration, posterior: Posterior) -> None:
        self._calibration, self._posterior = calibration, posterior
        self._inputs = len(posterior.labels) - len(calibration.unknown)

    @cached_property
    def _prior(self) -> Floats:
        """Draws, with each column sorted."""
        points = normal_scores(0, "prior", _PRIOR_DRAWS, self._calibration.unknowns)
        return np.sort(self._calibration.values_at(points), axis=0)

    def parameters(self) -> dict[str, Parameter]:
        """By input. Of a vector, the entries that are calibrated."""
        calibration, found = self._calibration, dict[str, Parameter]()
        free = np.array(calibration.free)
        variables = variables_of(calibration.inputs)["variables"]
        whole = {"name": "x", "size": len(free), "coordinates": (0, calibration.dimension)}
        for each in variables or [whole]:
            if not len(own := np.flatnonzero(np.isin(free, range(*each["coordinates"])))):
                continue
            found[each["name"]] = entry = self._parameter(own if each["size"] else own[0])
            if unit := each.get("unit"):
                entry["unit"] = unit
            if choices := each.get("choices"):
                draws = self._posterior.draws[:, own if each["size"] else own[0]]
                entry["chances"] = {word: (draws == k).mean(0) for k, word in enumerate(choices)}
        return found

    def _parameter(self, own: object) -> Parameter:
        posterior, columns = self._posterior, np.asarray(own)
        return {
            "mean": posterior.mean[columns],
            "std": posterior.std[columns],
            "quantiles": _quantiles(posterior.draws[:, columns]),
            "error": posterior.error[columns],
            "prior_mean": self._prior[:, columns].mean(axis=0),
            "prior_std": self._prior[:, columns].std(axis=0),
        }

    def entry(self) -> CalibrationEntry:
        calibration, posterior = self._calibration, self._posterior
        shown = posterior.draws[:, :_MOST_CORRELATED]
        with np.errstate(all="ignore"):
            matrix = np.atleast_2d(np.corrcoef(shown, rowvar=False))
        chi_square, p_value = findings.chi_square(calibration, posterior) or (None, None)
        words = (
            f"The posterior rests on {counted(len(calibration.readings), 'reading')} in "
            f"{counted(len(calibration.conditions), 'experiment')}, and the outputs are "
            "predictions under it. An input's std is what the data leaves open. Its RMS error "
            "is the numerical error of its mean, which more solver runs would lower."
        )
        if chi_square is not None:
            words += f" The fit's chi-square is {number(chi_square)}"
            words += f", and noise alone gives more with a chance of {p_value:.0%}."
        prior = self._prior[:, : self._inputs]
        return {
            "noise": {
                n: self._parameter(k) for k, n in enumerate(calibration.unknown, self._inputs)
            },
            "correlations": {"labels": posterior.labels[:_MOST_CORRELATED], "matrix": matrix},
            "predictions": {name: _spread(each) for name, each in posterior.outputs.items()},
            "readings": list(self._readings()),
            "chi_square": chi_square,
            "p_value": p_value,
            "words": words,
            "warnings": list(findings.warnings(calibration, posterior, prior)),
        }

    def _readings(self) -> Iterator[FittedReading]:
        calibration, posterior, random = (
            self._calibration,
            self._posterior,
            np.random.default_rng(0),
        )
        scores = calibration.in_every_experiment(np.zeros((1, calibration.unknowns)))
        x, labels = calibration.inputs.at_scores(scores), calibration.inputs.labels(len(scores.T))
        for k, each in enumerate(calibration.readings):
            values, noise = posterior.predicted[:, k], posterior.noise[:, k]
            measured = values + noise * random.standard_normal((_MEASUREMENTS_A_DRAW, len(values)))
            yield {
                "line": each.line,
                "output": each.output,
                "index": list(each.index),
                "conditions": {
                    labels[j]: float(f"{x[each.experiment, j]:.12g}") for j in calibration.fixed
                },
                "measured": each.value,
                "noise": float(np.median(noise)),
                "model": np.quantile(values, _BANDS).tolist(),
                "with_noise": np.quantile(measured, _BANDS).tolist(),
            }

    def draws(self) -> StoredDraws:
        calibration, posterior = self._calibration, self._posterior
        outputs = {
            f"{name}[{', '.join(map(str, index))}]" if index else name: each[(..., *index)]
            for name, each in posterior.outputs.items()
            for index in np.ndindex(each.shape[1:])
        }
        count = max(_MOST_VALUES_KEPT // (2 * len(posterior.labels) + len(outputs)), _FEWEST_KEPT)
        count = min(count // _FEWEST_KEPT * _FEWEST_KEPT, posterior.KEPT)
        columns, inputs = posterior.draws[:count].T.tolist(), self._inputs
        step = _PRIOR_DRAWS // _PRIOR_QUANTILES
        priors = self._prior[step // 2 :: step].T.tolist()
        return {
            "inputs": dict(zip(posterior.labels[:inputs], columns, strict=False)),
            "noise": dict(zip(calibration.unknown, columns[inputs:], strict=True)),
            "outputs": {label: each[:count].tolist() for label, each in outputs.items()},
            "priors": dict(zip(posterior.labels[:inputs], priors, strict=False)),
        }


def _quantiles(draws: Floats) -> dict[str, Floats]:
    return dict(zip(map(str, QUANTILES), np.quantile(draws, QUANTILES, axis=0), strict=True))


def _spread(draws: Floats) -> Spread:
    return {"mean": draws.mean(axis=0), "std": draws.std(axis=0), "quantiles": _quantiles(draws)}
