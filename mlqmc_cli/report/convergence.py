"""`mlqmc report convergence`: the observed order, the limit and the grid convergence index."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.summary import UNFINISHED
from mlqmc_cli.core.wording import listed, number, printable, rounded_to_error
from mlqmc_cli.report.level_means import LevelMeans, MeansByLevel, NotByLevel
from mlqmc_cli.report.stats import Json, chosen_outputs
from mlqmc_cli.report.stored_study import sizes_and_order, study_of
from mlqmc_cli.report.tables import paragraph, sections, table
from mlqmc_cli.report.text import entry_label, with_unit
from mlqmc_cli.result import current_summary
from mlqmc_cli.statistics.mesh_convergence import (
    SAFETY_OF_THREE,
    SAFETY_OF_TWO,
    Observed,
    observed,
    richardson_tail,
)
from mlqmc_cli.statistics.refinement import likely_meshes
from mlqmc_cli.store.reading import RunReader
from mlqmc_cli.study.mesh_sizes import values_by_level

MEANING = (
    "The limit is Richardson's, from the finest meshes. The grid convergence index (GCI) is the "
    "uncertainty of the finest mesh's mean, as a share of it, and leaves out the sampling error."
)
_BEHAVIOURS = {
    "oscillating": "its last two changes differ in sign, so the limit and the GCI are rough guides",
    "diverging": "its changes do not fall, so it has no limit yet. Add a finer mesh",
    "unresolved": "the sampling error hides how its changes fall. Lower the tolerance",
}
_ENTRIES_SHOWN = 4


def convergence(reader: RunReader, outputs: Sequence[str] = ()) -> Json:
    """What cannot be known is None or NaN, and `notes` says why."""
    summary, study = current_summary(reader), study_of(reader)
    by_level, (stated, order) = MeansByLevel(reader, summary), sizes_and_order(study)
    levels, notes = by_level.levels, list[str]()
    sizes = np.array(stated, float)[levels] if stated else _assumed_sizes(study, levels, notes)
    if len(levels) == 2:
        notes.append(
            f"Two meshes show no order, so levels.order is assumed, with a factor of safety of "
            f"{SAFETY_OF_TWO:g}."
            if order
            else "Two meshes show no order. Add a third, or give levels.size and levels.order."
        )
    if summary["status"] in ("planned", *UNFINISHED):
        notes.append("The run is not finished: these figures come from the samples so far.")
    found = {}
    for name in chosen_outputs(outputs, list(summary["outputs"])):
        parts = summary["outputs"][name]
        try:
            means = by_level.of(name)
        except NotByLevel as reason:
            notes.append(f"{name} is left out: {reason}.")
            continue
        figures, remarks = _mesh_study(means, sizes, order)
        shape = np.shape(parts["estimate"])
        found[name] = {key: _shaped(each, shape) for key, each in figures.items()}
        found[name]["unit"] = parts.get("unit")
        if remark := remarks[entry := leading_entry(found[name])]:
            notes.append(f"{entry_label(name, shape, entry)}: {remark}.")
        if np.isnan(means.step_errors).all():
            notes.append("This run has no sampling errors, so its means are taken as exact.")
    return {
        "name": summary["name"],
        "levels": levels,
        "sizes": sizes.tolist(),
        "sizes_assumed": not stated,
        "formal_order": order,
        "safety_factor": SAFETY_OF_TWO if len(levels) == 2 else SAFETY_OF_THREE,
        "outputs": found,
        "notes": list(dict.fromkeys(notes)),
    }


def _assumed_sizes(study: Json, levels: list[int], notes: list[str]) -> Floats:
    model = study.get("model", {})
    per_level = {} if model.get("axes") else model.get("per_level", {})
    if meshes := likely_meshes(map(values_by_level, per_level.values())):
        positions, how = np.array(meshes.positions)[levels], "to follow the ratios in per_level"
    else:
        positions, how = np.array(levels, float), "to halve on each level"
    notes.append(
        f"The mesh size is assumed {how}; levels.size states it. The order depends on that, but "
        "with one ratio throughout, the limit and the GCI do not."
    )
    return np.asarray(2.0**-positions)


def _mesh_study(
    by_level: LevelMeans, sizes: Floats, formal: float | None
) -> tuple[Json, list[str]]:
    """The figures, whose last axis is the entry; and what is amiss with each entry, if anything."""
    means, errors = by_level
    changes, ratios = np.diff(means, axis=0)[-2:], (sizes[:-1] / sizes[1:])[-2:]
    if len(changes) == 2:
        seen, safety = observed(changes, errors[-2:], ratios), SAFETY_OF_THREE
        order = np.where(np.isin(seen.behaviour, ("monotonic", "oscillating")), seen.order, np.nan)
        remarks = list(_remarks(seen, formal))
    else:
        unknown = np.full(means.shape[1], np.nan)
        seen = Observed(unknown, unknown, unknown, np.full(len(unknown), "unresolved"))
        order, safety = np.full_like(unknown, formal or np.nan), SAFETY_OF_TWO
        remarks = [""] * len(unknown)
    tail = np.where(
        seen.behaviour == "unchanged", 0, richardson_tail(changes[-1], ratios[-1], order)
    )
    band = safety * np.abs(tail)
    figures = {
        "means": means,
        "step_errors": errors,
        "observed_order": seen.order,
        "observed_order_range": np.array([seen.low, seen.high]),
        "extrapolated": means[-1] + tail,
        "gci": band / np.where(means[-1] != 0, np.abs(means[-1]), np.nan),
        "gci_absolute": band,
        "behaviour": seen.behaviour,
    }
    return figures, remarks


def _remarks(seen: Observed, formal: float | None) -> Iterator[str]:
    is_off = seen.contradicts(formal) if formal else np.zeros(len(seen.order), bool)
    for behaviour, order, contradicts in zip(seen.behaviour, seen.order, is_off, strict=True):
        if behaviour == "monotonic" and contradicts:
            yield (
                f"the order {order:.2g} is not the formal {formal:g}, so these meshes may be "
                "outside the asymptotic range, and the GCI too small"
            )
        else:
            yield _BEHAVIOURS.get(behaviour, "")


def _shaped(values: Floats, shape: tuple[int, ...]) -> object:
    """Text as nested lists, a single number as a float, and otherwise an array."""
    shaped = values.reshape((*values.shape[:-1], *shape))
    return shaped.tolist() if shaped.dtype.kind == "U" or not shaped.ndim else shaped


def by_entry(output: Json, key: str) -> Floats:
    """A figure that has a row for each level or limit, as (row, entry)."""
    return np.reshape(output[key], (len(output[key]), -1))


def leading_entry(output: Json) -> int:
    """The entry that the finest mesh changes most."""
    return int(np.argmax(np.nan_to_num(np.abs(np.diff(by_entry(output, "means"), axis=0)[-1]))))


def findings(output: Json, entry: int) -> str:
    """One entry's behaviour, order, limit and index, in a line."""
    order, limit, share, band, behaviour = (
        np.ravel(output[key])[entry]
        for key in ("observed_order", "extrapolated", "gci", "gci_absolute", "behaviour")
    )
    parts, (low, high) = [str(behaviour)], by_entry(output, "observed_order_range")[:, entry]
    if np.isfinite(order):
        span = f"{low:.2f} to {high:.2f}"
        parts.append(f"order {order:.2f}" + f" ({span})" * (f"{low:.2f}" != f"{high:.2f}"))
    if np.isfinite(limit):
        parts.append(f"limit {rounded_to_error(limit, band / 10)}")
        parts.append(f"GCI {number(100 * share)}%" if np.isfinite(share) else f"GCI {number(band)}")
    return ", ".join(parts)


def _level_table(document: Json, output: Json, entry: int, width: int) -> str:
    means, errors = (by_entry(output, key)[:, entry] for key in ("means", "step_errors"))
    sizes, changes = document["sizes"], np.diff(means)
    resolution = np.abs(changes[changes != 0]).min(initial=np.inf) / 100
    rows = [
        [
            level,
            number(sizes[row], 4),
            number(sizes[row - 1] / sizes[row]) if row else "",
            rounded_to_error(means[row], resolution),
            number(changes[row - 1], 4) if row else "",
            number(errors[row], 2),
        ]
        for row, level in enumerate(document["levels"])
    ]
    return table(["level", "size", "ratio", "mean", "change", "std error"], rows, width=width)


def convergence_text(document: Json, width: int) -> str:
    """Of a long array, the entry that changes most."""
    parts = []
    for name, output in document["outputs"].items():
        behaviours = np.array(output["behaviour"])
        is_short = behaviours.size <= _ENTRIES_SHOWN
        for entry in range(behaviours.size) if is_short else [leading_entry(output)]:
            label = with_unit(entry_label(name, behaviours.shape, entry), output)
            heading = paragraph(printable(f"{label}: {findings(output, entry)}."), width)
            parts.append(f"{heading}\n{_level_table(document, output, entry, width)}")
        if not is_short:
            counts = [f"{n:,} {kind}" for kind, n in Counter(behaviours.flat).most_common()]
            words = f"That entry changes most. {name} has {listed(counts)}; --json gives each."
            parts.append(paragraph(printable(words), width))
    errors = "Each std error is that of the change, or on the first level that of the mean."
    notes = [f"{errors} {MEANING}"] * bool(parts) + document["notes"]
    return sections(*parts, *(paragraph(printable(note), width) for note in notes))
