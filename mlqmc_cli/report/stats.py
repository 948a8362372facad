"""`mlqmc report stats`: the summary, with what the stored samples say beyond the mean."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.core.resolutions import plain_level
from mlqmc_cli.core.summary import UNFINISHED, Summary, is_calibration
from mlqmc_cli.core.wording import counted, number, suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.design.report import DESIGN
from mlqmc_cli.report import posterior_stats
from mlqmc_cli.report.curves import atoms, curves
from mlqmc_cli.report.fields import maps_to_finest
from mlqmc_cli.report.kept_moments import kept_moments
from mlqmc_cli.report.stored_statistics import StoredRun, adds_up
from mlqmc_cli.result import current_summary
from mlqmc_cli.statistics.alignment import Map
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.distribution import MOST_COLUMNS_WITH_NOISE, CentralMoments
from mlqmc_cli.statistics.functionals import MOMENTS, Moment
from mlqmc_cli.statistics.influence import AlignedOutput
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.store.reading import RunReader

Json = dict[str, Any]

QUANTILES = (0.05, 0.5, 0.95)
_MOST_ENTRIES_WITH_QUANTILES = 20_000
# Fewer samples seldom reach the tails that the third and fourth powers rest on.
_SAMPLES_FOR_SHAPE = 512
# Where the kurtosis is known no better than to this share, it rests on a few samples.
_ROUGH_KURTOSIS = 0.5


@dataclass(frozen=True)
class Questions:
    outputs: Sequence[str] = ()  # default: all
    quantiles: Sequence[float] = QUANTILES
    thresholds: Sequence[float] = ()


def chosen_outputs(wanted: Sequence[str], known: Sequence[str]) -> list[str]:
    for name in wanted:
        if name not in known:
            raise InputError(f"--of: there is no output '{name}' here. {suggest(name, known)}")
    return list(dict.fromkeys(wanted or known))


def statistics(reader: RunReader, questions: Questions | None = None) -> Json:
    """What cannot be known is None or NaN, and `notes` says why."""
    questions, summary = questions or Questions(), current_summary(reader)
    if not summary["outputs"]:
        note = "There are no statistics yet: some levels have no samples. Run the study."
        return {**summary, "notes": [note], "scope": ""}
    notes, scope = _general_notes(reader, summary), _scope(reader)
    names = chosen_outputs(questions.outputs, list(summary["outputs"]))
    of_model = reader.index.layouts[plain_level(reader.record.resolutions[0])].columns
    asked, outputs = [name for name in names if name in of_model], {}
    is_sampled = not (reader.record.emulated_levels or is_calibration(summary))
    run = StoredRun(reader, asked) if is_sampled else None
    for name in names:
        parts, found = summary["outputs"][name], {}
        if name not in of_model:
            notes.append(f"{name} is derived from means, so it has no distribution of its own.")
        elif run:
            found = _of_output(reader, run, name, questions, notes)
        elif is_calibration(summary):
            wanted = _wanted(name, np.size(parts["estimate"]), questions, notes)
            found = posterior_stats.posterior_statistics(reader.record, name, wanted, notes)
        else:
            from mlqmc_cli.report.emulated_stats import emulated_statistics  # slow to import

            wanted = _wanted(name, np.size(parts["estimate"]), questions, notes)
            found = emulated_statistics(reader, name, wanted, notes)
        outputs[name] = parts | _document(found, np.shape(parts["estimate"]), questions)
    return {**summary, "outputs": outputs, "notes": list(dict.fromkeys(notes)), "scope": scope}


def _scope(reader: RunReader) -> str:
    if is_calibration(reader.record.summary):
        return posterior_stats.SCOPE
    if not reader.record.emulated_levels:
        return (
            "These describe the output on the finest level. Standard errors cover the sampling, "
            "not the discretisation; the tolerance does not apply to them."
        )
    return (
        "These come from the emulator. Beyond the mean, standard errors count its own error and "
        "the mesh's, as far as the mean's error does; the tolerance does not apply to them."
    )


def _general_notes(reader: RunReader, summary: Summary) -> list[str]:
    notes, record = DESIGN.scope(summary), reader.record
    if summary["status"] == "planned":
        notes.append("The study has only been planned: these figures come from its warm-up.")
    elif summary["status"] in UNFINISHED:
        notes.append("The run is not finished: these figures come from the samples so far.")
    if not record.identity["output"]["samples"]:
        notes.append(
            "This run kept moments only, so there are no quantiles, probabilities or standard "
            "errors beyond the mean's. Run it without output.samples = false to get them."
        )
    elif record.spans and record.replications == 1 and record.identity["sampler"]["kind"] != "iid":
        notes.append(
            "One QMC rule cannot show the error of these statistics. Their standard errors need "
            "randomised replications (sampler.replications = 8) or iid points."
        )
    if failed := sum(level["failures"] for level in summary["levels"]):
        notes.append(f"Left out, which can bias every figure: {counted(failed, 'failed sample')}.")
    return notes


def _of_output(
    reader: RunReader, run: StoredRun, name: str, questions: Questions, notes: list[str]
) -> Json:
    """Each statistic's values and errors by entry, under the name that `_wanted` gives it."""
    record, parts = reader.record, reader.record.summary["outputs"][name]
    estimate = np.array(parts.get("plain_estimate", parts["estimate"]), float)
    may_add_up = not record.diagnostics.get("antithetic")
    if not record.identity["output"]["samples"]:
        if may_add_up and run.has_one_grid(name):
            moments, mean = kept_moments(reader.index, run.spans, name)
            if adds_up(mean, np.sqrt(moments.second), estimate):
                return _from_moments(moments)
        notes.append(_why_alone(name, run.finest, is_antithetic=not may_add_up))
        finest = run.finest._replace(group=run.finest.group.fine_alone)
        return _from_moments(kept_moments(reader.index, [finest], name)[0])
    to_finest = maps_to_finest(record, name, math.prod(estimate.shape[1:]))
    if may_add_up and (to_finest or run.has_one_grid(name)):
        stored, shift = run.statistics(name, to_finest), np.ravel(parts.get("extrapolation", 0.0))
        spread = np.sqrt(stored.levels[0].fine.variance)
        if not stored.is_ladder or adds_up(stored.plain_estimate, spread, estimate):
            return _from_samples(run, stored, shift, questions, notes)
    notes.append(_why_alone(name, run.finest, is_antithetic=not may_add_up))
    return _from_samples(run, run.finest_alone(name), 0.0, questions, notes)


def _why_alone(name: str, finest: SampleRange, is_antithetic: bool) -> str:
    alone = (
        f"its statistics beyond the mean come from the {counted(finest.size, 'sample')} of level "
        f"{finest.level} alone"
    )
    if is_antithetic:
        return f"The levels of {name} are antithetic and add up only in the mean, so {alone}."
    return (
        f"Only the model's prolong can add up the levels of {name}, so {alone}. A [derived] "
        "variance or std uses all levels."
    )


def _from_moments(moments: CentralMoments) -> Json:
    """They have no errors, which would need moments up to the eighth."""
    values = {key: Moment(key).value(moments) for key in MOMENTS}
    for key in ("skewness", "kurtosis"):
        values[key] = np.where(moments.second > 0, values[key], np.nan)
    return {key: (value, np.nan * value) for key, value in values.items()}


def _wanted(name: str, entries: int, questions: Questions, notes: list[str]) -> list[Derived]:
    wanted = [Derived(each, each, name) for each in MOMENTS]
    if entries > _MOST_ENTRIES_WITH_QUANTILES:
        notes.append(
            f"{name} has more than {_MOST_ENTRIES_WITH_QUANTILES:,} entries, so it gets moments "
            "only. For quantiles, return the entries of interest as another output."
        )
    else:
        for p in questions.quantiles:
            wanted.append(Derived(f"quantiles {key_of(p)}", "quantile", name, probability=p))
        for value in questions.thresholds:
            wanted.append(
                Derived(f"exceedance {key_of(value)}", "exceedance", name, threshold=value)
            )
    return list(dict.fromkeys(wanted))


def _from_samples(
    run: StoredRun,
    stored: RunStatistics,
    shift: Floats | float,
    questions: Questions,
    notes: list[str],
) -> Json:
    """Each statistic as a derived output of the run. `shift` is the mean's extrapolation."""
    (name,), entries = stored.layout.names, stored.layout.width
    wanted, found = _wanted(name, entries, questions, notes), dict[str, Any]()
    assessed, extrapolated = run.estimator(stored, wanted).assess_derived(stored), {}
    for each in wanted:
        assessment, output = next(assessed)
        found[each.name] = assessment.estimate, assessment.std_error
        extrapolated[each.name] = assessment.estimate - assessment.unextrapolated
    assert output is not None
    if any(each.any() for each in extrapolated.values()):
        notes.append(f"The figures for {name} are extrapolated beyond the finest level.")
    if output.is_fitted:
        notes.append(
            f"The figures for {name} rest on fits to {counted(output.evaluations, 'sample')}. A "
            f"regime with a chance below {number(300 / output.evaluations, 2)}% may be missing "
            "from them, and would change them by more than their errors say."
        )
    _check_tails(found, wanted, output.evaluations, notes)
    _check_moments(found, name, output, notes)
    if entries <= MOST_COLUMNS_WITH_NOISE:
        line = _to_the_limit(output, shift, found["std"][0], extrapolated["std"])
        found["curves"] = curves(output.distribution, output.evaluations, line)
        found["atoms"] = atoms(output.distribution, line) if entries == 1 else None
    return found


def _check_moments(found: Json, name: str, output: AlignedOutput, notes: list[str]) -> None:
    """Replaces or withholds what the samples cannot tell."""
    (variance, error), (kurtosis, kurtosis_error) = found["variance"], found["kurtosis"]
    coarsest = output.distribution.moments.second
    if (is_lost := (variance < 0) | (found["std"][0] < 0)).any():
        variance = np.where(is_lost, coarsest, variance)
        # Not the delta method, which divides by a standard deviation that may be zero.
        std = np.sqrt(variance), np.sqrt(variance + error) - np.sqrt(variance)
        found |= {"variance": (variance, error), "std": np.where(is_lost, std, found["std"])}
        notes.append(
            f"The variance of {name}{_where(is_lost)} is lost in the noise of the corrections. It "
            "is then the coarsest level's, scaled by each level's ratio of fine to coarse "
            "variance. More samples on the fine levels would settle it."
        )
    has_shape = (coarsest > 0) & ~is_lost
    is_few = output.evaluations < _SAMPLES_FOR_SHAPE and not output.is_fitted
    for key in ("skewness", "kurtosis"):
        is_given = has_shape & (kurtosis > 0)
        found[key] = np.where([is_given, is_given & (not is_few)], found[key], np.nan)
    if is_few and has_shape.any():
        notes.append(
            f"With only {counted(output.evaluations, 'sample')}, the skewness and kurtosis of "
            f"{name} are rough, and their errors cannot be told. A tighter tolerance takes more."
        )
    elif (is_rough := has_shape & (kurtosis_error > _ROUGH_KURTOSIS * kurtosis)).any():
        notes.append(
            f"The skewness and kurtosis of {name}{_where(is_rough)} rest on a few samples, and on "
            "a long tail are likely too small. A tighter tolerance takes more samples."
        )
    if not coarsest.any():
        notes.append(f"{name} has not varied, so it has no skewness or kurtosis.")


def _where(chosen: Floats) -> str:
    return f", at {chosen.sum():,} of {len(chosen):,} entries," if len(chosen) > 1 else ""


def _check_tails(found: Json, wanted: Sequence[Derived], samples: int, notes: list[str]) -> None:
    """Keeps probabilities within 0 and 1, and withholds quantiles that no sample lies beyond."""
    for each in wanted:
        value, error = found[each.name]
        if each.threshold is not None:
            found[each.name] = np.clip(value, 0, 1), error
        elif each.probability and min(each.probability, 1 - each.probability) * samples < 1:
            found[each.name] = np.nan * value, np.nan * error
            note = f"A quantile of {each.of} lies too far in the tail for these samples to show."
            notes += [note] * (note not in notes)


def _to_the_limit(output: AlignedOutput, shift: Floats | float, std: Floats, added: Floats) -> Map:
    """The line by which extrapolation moves the mean and the spread. A fixed atom stays."""
    mean, alignment = output.distribution.moments.mean, output.alignment
    stretch = np.divide(std, std - added, np.ones_like(std), where=np.minimum(std, std - added) > 0)
    moves = ~alignment.has_atoms
    moves[[column for each in alignment.maps.values() for column in each.atoms]] = True
    return Map(mean, mean + shift, stretch, moves & ((shift != 0) | (stretch != 1)))


def key_of(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _document(found: Json, shape: tuple[int, ...], questions: Questions) -> Json:
    document: Json = {}
    for part, suffix in enumerate(("", "_std_error")):
        arrays = {
            key: each[part].reshape(shape)
            for key, each in found.items()
            if key not in ("curves", "atoms")
        }
        document |= {name + suffix: arrays.get(name) for name in MOMENTS}
        for name, asked in (
            ("quantiles", questions.quantiles),
            ("exceedance", questions.thresholds),
        ):
            document[name + suffix] = {
                key: arrays.get(f"{name} {key}") for key in map(key_of, asked)
            }
    document["distribution"] = None
    if "curves" in found:
        on_grid = {key: each.reshape(*shape, -1) for key, each in found["curves"].items()}
        document["distribution"] = on_grid | {"atoms": found["atoms"]}
    return document
