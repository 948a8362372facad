"""`mlqmc report stats`: the summary, with what the stored samples say beyond the mean."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.summary import UNFINISHED, Summary
from mlqmc_cli.core.wording import counted, number, suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.report.alignment import alignments
from mlqmc_cli.report.distribution import Distribution, knot_count, place_knots
from mlqmc_cli.report.fields import maps_to_finest
from mlqmc_cli.report.fitted_levels import extrapolated, with_fits
from mlqmc_cli.report.moments import (
    lost_in_noise,
    powers_from_moments,
    shape_statistics,
    with_variance_by_ratios,
)
from mlqmc_cli.report.sums import Average, OutputSamples
from mlqmc_cli.result import current_summary
from mlqmc_cli.statistics.higher_moments import MOMENTS
from mlqmc_cli.statistics.quantiles import has_atoms
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.store.record import Record

Json = dict[str, Any]

QUANTILES = (0.05, 0.5, 0.95)
_MOST_ENTRIES_WITH_CURVES, _MOST_ENTRIES_WITH_QUANTILES = 256, 20_000
# Fewer samples seldom reach the tails that the third and fourth powers rest on.
_SAMPLES_FOR_SHAPE = 256
_CURVES = ("x", "cdf", "cdf_std_error", "edges", "pdf", "pdf_std_error")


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
        return {**summary, "notes": [note]}
    notes = _general_notes(reader, summary)
    outputs = {}
    for name in chosen_outputs(questions.outputs, list(summary["outputs"])):
        parts = summary["outputs"][name]
        estimate = np.array(parts.get("plain_estimate", parts["estimate"]), float)
        found = _of_output(reader, name, estimate, questions, notes)
        outputs[name] = {**summary["outputs"][name], **_document(found, estimate.shape, questions)}
    return {**summary, "outputs": outputs, "notes": notes}


def _general_notes(reader: RunReader, summary: Summary) -> list[str]:
    notes, record = [], reader.record
    if summary["status"] == "planned":
        notes.append("The study has only been planned: these figures come from its warm-up.")
    elif summary["status"] in UNFINISHED:
        notes.append("The run is not finished: these figures come from the samples so far.")
    if not record.identity["output"]["samples"]:
        notes.append(
            "This run kept moments only, so there are no quantiles, probabilities or standard "
            "errors beyond the mean's. Run it without output.samples = false to get them."
        )
    elif record.replications == 1 and record.identity["sampler"]["kind"] != "iid":
        notes.append(
            "One QMC rule cannot show the error of these statistics. Their standard errors need "
            "randomised replications (sampler.replications = 8) or iid points."
        )
    if failed := sum(level["failures"] for level in summary["levels"]):
        notes.append(f"Left out, which can bias every figure: {counted(failed, 'failed sample')}.")
    return notes


def _of_output(
    reader: RunReader, name: str, estimate: Floats, questions: Questions, notes: list[str]
) -> Json:
    record, layouts = reader.record, reader.index.layouts
    spans = record.spans
    top = max(spans, key=lambda span: (span.level, span.size))
    if name not in layouts[top.level].columns:
        notes.append(f"{name} is derived from means, so it has no distribution of its own.")
        return {}
    iid = record.identity["sampler"]["kind"] == "iid"
    samples = OutputSamples(
        reader.index, spans, record.coefficients, name, record.replications, iid
    )
    kept, centre = record.identity["output"]["samples"], estimate.ravel()

    def measure(samples: OutputSamples) -> Json:
        if kept:
            return _from_samples(samples, centre, questions)
        powers = powers_from_moments(samples, centre)
        return {**shape_statistics(powers, np.ones_like(centre)), "offset": powers.value[:, 0]}

    one_grid = all(dict(layouts[span.level])[name] == estimate.shape for span in spans)
    to_finest = maps_to_finest(record, name, math.prod(estimate.shape[1:])) if kept else {}
    samples = replace(samples, to_finest=to_finest)
    antithetic = record.diagnostics.get("antithetic")
    found, is_fitted, count = {}, False, max(span.size for span in spans)
    if is_beyond_ladder := bool(spans[0].group.key or spans[0].group.has_indices):
        from mlqmc_cli.report.beyond_ladder import aligned

        found = measure(aligned(samples, len(centre)))
    elif (one_grid or to_finest) and not antithetic:
        found = measure(samples)
    if found and (is_beyond_ladder or _adds_up(found, centre)):
        if (
            kept
            and (used := record.summary.get("estimator"))
            and used["name"] in ("auto", "extrapolated")
        ):
            found, is_fitted = _as_the_mean_is(found, record, samples, measure, notes)
        has_ratios = len(centre) > 1 and len(spans) > 1 and samples.telescopes
        if has_ratios and (noisy := lost_in_noise(found)).any():
            found = with_variance_by_ratios(found, noisy, samples, kept)
            notes.append(
                f"At {noisy.sum():,} of {len(centre):,} entries, the variance of {name} is lost in "
                "the noise of the corrections. There it is the coarsest level's variance, scaled "
                "by each level's ratio of fine to coarse variance. More samples on the fine levels "
                "would settle it."
            )
    else:
        finest, count = top._replace(group=top.group.fine_alone), top.size
        found = measure(replace(samples, spans=[finest], coefficients=[[1.0]], to_finest={}))
        alone = (
            f"its statistics beyond the mean come from the {counted(top.size, 'sample')} of level "
            f"{top.level} alone"
        )
        notes.append(
            f"The levels of {name} add up only in the mean, since they are antithetic. So {alone}."
            if antithetic
            else f"Only the model's prolong can add up the levels of {name}, so {alone}. A "
            "[derived] variance or std uses all levels."
        )
    notes += _caveats(found, name, count, is_fitted, kept)
    return found


def _caveats(found: Json, name: str, count: int, is_fitted: bool, kept: bool) -> list[str]:
    """`count` is that of the largest group of samples behind the figures."""
    notes = []
    if is_fitted:
        notes.append(
            f"The figures for {name} rest on fits to {counted(count, 'sample')}. A regime with a "
            f"chance below {number(300 / count, 2)}% may be missing from them, and would change "
            "the tails, skewness and kurtosis by more than their errors say."
        )
    elif count < _SAMPLES_FOR_SHAPE:
        notes.append(
            f"With only {counted(count, 'sample')}, the skewness and kurtosis of {name} are rough, "
            "and their standard errors may be too small. A tighter tolerance takes more."
        )
    if (found["variance"] < 0).any():
        notes.append(
            f"The variance of {name} came out negative: the corrections are too noisy for "
            "it. Put a tolerance on it with [derived], or take more samples."
        )
    if kept and "quantiles" not in found:
        notes.append(
            f"{name} has more than {_MOST_ENTRIES_WITH_QUANTILES:,} entries, so it gets moments "
            "only. For quantiles, return the entries of interest as another output."
        )
    elif kept and np.isnan(found["quantiles"]).any():
        notes.append(f"A quantile of {name} lies too far in the tail for these samples to show.")
    return notes


def _as_the_mean_is(
    found: Json,
    record: Record,
    samples: OutputSamples,
    measure: Callable[[OutputSamples], Json],
    notes: list[str],
) -> tuple[Json, bool]:
    """Extrapolated, and helped by fits if that makes it surer; and whether it does."""
    parts = record.summary["outputs"][samples.name]
    added = np.ravel(parts["extrapolation"])
    if limit := extrapolated(samples, np.ravel(parts["estimate"]) - added, added):
        found, samples = measure(limit), limit
        if added.any():
            notes.append(
                f"Like its mean, all of {samples.name} is extrapolated beyond the finest level."
            )
    fitted = with_fits(record, samples, len(added))
    if fitted and _noise(with_fit := measure(fitted)) < _noise(found):
        return with_fit, True
    return found, False


def _noise(found: Json) -> float:
    return float(np.nan_to_num(found["variance_std_error"].sum(), nan=np.inf))


def _adds_up(found: Json, estimate: Floats) -> bool:
    """Whether the stored levels sum to the estimate; a prolong may act on one grid too."""
    size = np.abs(estimate) + np.nan_to_num(found["std"])
    return not (np.abs(found["offset"]) > 1e-6 * np.nanmax(size, initial=0)).any()


def _from_samples(samples: OutputSamples, centre: Floats, questions: Questions) -> Json:
    """Arrays with the output's entries in their first axis."""
    entries = len(centre)
    count = knot_count(samples.spans[0].size) if entries <= _MOST_ENTRIES_WITH_QUANTILES else 0
    blocks, atoms = [], None
    for block in samples.blocks(entries, count):
        leading = samples.leading(block)
        # A value with a probability of its own, such as a payoff of 0, must stay where it is.
        maps = alignments(leading, samples.telescopes & ~has_atoms(leading[0][0]))
        pilot = np.concatenate([each(sides[0]) for each, sides in zip(maps, leading, strict=True)])
        scale = np.abs(pilot - centre[block]).max(axis=0)
        scale[scale == 0] = 1.0
        knots = place_knots(pilot, count, questions.thresholds)
        levels = samples.sums(block, centre[block], scale, knots, maps)
        powers = Average.total(
            [Average.of_batches(lv.powers, lv.counts, samples.independent) for lv in levels]
        )
        found = {**shape_statistics(powers, scale), "offset": powers.value[:, 0] * scale}
        if count:
            distribution = Distribution.of(
                levels, knots, samples.independent, len(pilot), samples.evaluations
            )
            for key, pair in (
                ("quantiles", distribution.quantiles(questions.quantiles)),
                ("exceedance", distribution.exceedance(questions.thresholds)),
            ):
                found[key], found[f"{key}_std_error"] = pair
            found |= distribution.curves() if entries <= _MOST_ENTRIES_WITH_CURVES else {}
            atoms = distribution.atoms(0) if entries == 1 else None
        blocks.append(found)
    return {key: np.concatenate([b[key] for b in blocks]) for key in blocks[0]} | {"atoms": atoms}


def key_of(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _document(found: Json, shape: tuple[int, ...], questions: Questions) -> Json:
    document: Json = {}
    for suffix in ("", "_std_error"):
        for key in (name + suffix for name in MOMENTS):
            document[key] = found[key].reshape(shape) if key in found else None
        for name, asked in (
            ("quantiles", questions.quantiles),
            ("exceedance", questions.thresholds),
        ):
            table = found.get(name + suffix)
            document[name + suffix] = {
                key_of(each): None if table is None else table[:, position].reshape(shape)
                for position, each in enumerate(asked)
            }
    document["distribution"] = None
    if "edges" in found:
        curves = {key: found[key].reshape(*shape, -1) for key in _CURVES}
        document["distribution"] = {**curves, "atoms": found["atoms"]}
    return document
