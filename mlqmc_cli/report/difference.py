"""The difference between two runs' means, with its own error.

Runs with one seed and one sampler evaluate the same points (common random numbers). Subtracting
them sample by sample then cancels most of the noise, and most of the bias.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.counts import shape_of
from mlqmc_cli.core.groups import SampleRange, is_ladder
from mlqmc_cli.core.summary import is_calibration
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.analyses import UNBIASED
from mlqmc_cli.report.stats import chosen_outputs
from mlqmc_cli.report.stored_study import study_of
from mlqmc_cli.statistics.bias import estimate_bias
from mlqmc_cli.store.reading import RunReader

# An event that n samples lack has a chance below 3 / n at 95%, which is 1.96 standard errors.
_RULE_OF_THREE = 3 / 1.96
# Further apart than so many errors, the paired form has missed what the runs' other samples show.
_DISAGREEMENT = 1.5


@dataclass(frozen=True)
class Difference:
    estimate: float
    error: float  # root-mean-square
    std_error: float
    bias: float
    paired: bool  # whether it was taken sample by sample
    unit: str | None
    blind_spot: float | None = None  # if paired: designs that differ more rarely may look alike


def difference(run: RunReader, baseline: RunReader, name: str) -> Difference:
    """Of a scalar output: `run` minus `baseline`, paired where that gives the smaller error."""
    for reader in (run, baseline):
        summary = reader.record.summary
        if summary["status"] == "planned" or not summary["outputs"]:
            raise InputError(f"{reader.path} has no estimate yet. Run its study first.")
        if is_calibration(summary):
            raise InputError(f"{reader.path} is a calibration, whose runs cannot be paired.")
        chosen_outputs([name], list(summary["outputs"]))
        if np.size(summary["outputs"][name]["estimate"]) > 1:
            raise InputError(f"{name} is an array. Choose a scalar output for the difference.")
    unit, other_unit = (reader.record.units.get(name) for reader in (run, baseline))
    if unit != other_unit:
        raise InputError(f"{name} is in {unit} in one run, and in {other_unit} in the other.")
    estimates, errors, biases = (
        [_figure(reader, name, key) for reader in (run, baseline)]
        for key in ("estimate", "std_error", "bias")
    )
    same_seed = run.record.identity["seed"] == baseline.record.identity["seed"]
    # With one seed the two errors are correlated, in either direction, and their sum is a bound.
    std_error = sum(errors) if same_seed else math.hypot(*errors)
    apart = _of_parts(estimates[0] - estimates[1], std_error, float(np.abs(biases).sum()), unit)
    pairs = _common_spans(run, baseline, name) if same_seed else []
    if not pairs or not (parts := _paired(run, baseline, name, pairs)):
        return apart
    unseen = 3 / pairs[0][0].size
    paired = replace(_of_parts(*parts, unit), paired=True, blind_spot=min(unseen, 1))
    rarest = min(_rarest(reader) for reader in (run, baseline))
    agree = abs(paired.estimate - apart.estimate) <= _DISAGREEMENT * (paired.error + apart.error)
    is_sound = agree and unseen <= rarest
    return paired if is_sound and paired.error < apart.error else apart


def _of_parts(estimate: float, std_error: float, bias: float, unit: str | None) -> Difference:
    error = math.hypot(std_error, np.nan_to_num(bias))
    return Difference(estimate, error, std_error, bias, False, unit)


def _rarest(reader: RunReader) -> float:
    return float(study_of(reader).get("tolerance", {}).get("rarest", math.inf))


def _figure(reader: RunReader, name: str, key: Literal["estimate", "std_error", "bias"]) -> float:
    return float(np.array(reader.record.summary["outputs"][name][key], float).item())


def _paired(
    run: RunReader, baseline: RunReader, name: str, pairs: list[tuple[SampleRange, SampleRange]]
) -> tuple[float, float, float] | None:
    """The telescoping sum over the samples that both runs have, its standard error and its bias."""
    replications, iid = run.record.replications, run.record.identity["sampler"]["kind"] == "iid"
    means, variances, steps, any_differ, are_flags = [], [], [], False, True
    for position, (own, other) in enumerate(pairs):
        both = _terms(run, own, name, position > 0), _terms(baseline, other, name, position > 0)
        terms = both[0] - both[1]
        independent = (
            terms if iid else terms.reshape(shape_of(len(terms), replications)).mean(axis=0)
        )
        if len(independent) < 2:
            return None
        means.append(float(independent.mean()))
        variances.append(float(independent.var(ddof=1)) / len(independent))
        any_differ |= bool(terms.any())
        are_flags &= bool(np.isin(both, (-1, 0, 1)).all())
        steps.append((1.0 if are_flags else float(np.ptp(both))) / len(terms))
    if are_flags or not any_differ:
        # Pairs may differ too rarely to have been seen, and then by as much as the values do.
        variances = list(np.maximum(variances, (_RULE_OF_THREE * np.array(steps)) ** 2))
    corrections = np.array(means[1:]), np.sqrt(variances[1:])
    bias = _bias((run, baseline), name, pairs[-1][0].level, *corrections)
    return None if bias is None else (sum(means), math.sqrt(sum(variances)), bias)


def _common_spans(
    run: RunReader, baseline: RunReader, name: str
) -> list[tuple[SampleRange, SampleRange]]:
    """By level, the samples with the same points in both. Empty unless they can be paired."""
    records = run.record, baseline.record
    if records[0].identity["sampler"] != records[1].identity["sampler"] or not all(
        record.identity["output"]["samples"]
        and record.inputs
        and is_ladder(span.group for span in record.spans)
        and record.step == records[0].step
        and not UNBIASED.entry(record.summary)
        and not any(level["failures"] for level in record.summary["levels"])
        for record in records
    ):
        return []
    others = {span.level: span for span in records[1].spans}
    pairs: list[tuple[SampleRange, SampleRange]] = []
    for own in records[0].spans:
        if (other := others.get(own.level)) is None:
            continue
        stored = all(name in reader.index.layouts[own.level].columns for reader in (run, baseline))
        dimensions = {record.inputs["dimensions"][str(own.level)] for record in records}
        alike = not pairs or own.group == other.group
        if not (stored and alike and len(dimensions) == 1 and own.start == other.start):
            return []
        stop = min(own.stop, other.stop)
        pairs.append((own.part(own.start, stop), other.part(own.start, stop)))
    return pairs


def _terms(reader: RunReader, span: SampleRange, name: str, is_correction: bool) -> Floats:
    column = reader.index.layouts[span.level].columns[name].start
    parts = []
    for chunk in reader.index.values(span):
        fine = chunk.values[0][:, column]
        parts.append(fine - chunk.values[1][:, column] if is_correction else fine.copy())
    return np.concatenate(parts)


def _bias(
    readers: tuple[RunReader, RunReader], name: str, finest: int, means: Floats, noise: Floats
) -> float | None:
    """An upper estimate of what the levels beyond `finest` would add, as a run makes it."""
    if all(r.record.spans[-1].level == finest and _figure(r, name, "bias") == 0 for r in readers):
        return 0.0
    targets_a_level = any("finest" in study_of(reader).get("levels", {}) for reader in readers)
    if len(means) < 2 or targets_a_level:
        return None
    by_level = readers[0].record.diagnostics.get("positions", {})
    first = finest - len(means) * (readers[0].record.step or 1)
    positions = [at for level, at in by_level.items() if int(level) >= first]
    tail = estimate_bias(means[:, None], noise[:, None], positions=positions)
    return float(tail.upper_rms.item())
