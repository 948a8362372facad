"""Notices in its first runs that a program gives the same results on every level.

Corrections that vanish are otherwise suspected of hiding rare jumps, and the search for those takes
thousands of runs. A program is dear, and far likelier to have missed the level.
"""

from dataclasses import replace

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.commands.running.session import Session
from mlqmc_cli.commands.setting_up.setup import Setup
from mlqmc_cli.core.groups import Counts, Role, SampleRange, telescoping
from mlqmc_cli.methods.auto.predictions import points_for_fewest
from mlqmc_cli.methods.catalogue import METHODS
from mlqmc_cli.model.program.telling import advice_on_level

# The first two meshes may be the same, where a solver has a least size.
_LEVELS_COMPARED = 3


def first_samples(session: Session, opening: Counts) -> Counts:
    """The part of the warm-up that shows it. Empty unless the run chooses a program's levels."""
    setup, spec = session.setup, session.evaluator.simulation.spec
    setting = setup.setting
    chooses_levels = setup.planner.adapts and not setting.exact_levels
    can_compare = setting.keeps_samples and setting.allowed.extensible
    if not (spec.runs_programs and not spec.offline and chooses_levels and can_compare):
        return {}
    if setting.emulation:
        batch = {
            group: count
            for group, count in opening.items()
            if group.design and group.role is Role.TRAINING and not group.design.batch
        }
        return batch if len({group.level for group in batch}) > 1 else {}
    levels = setting.ladder[:_LEVELS_COMPARED]
    counts = telescoping(dict.fromkeys(levels, points_for_fewest(setting)))
    warm_up = setup.planner.start({})
    is_part_of_warm_up = all(count <= warm_up.get(group, 0) for group, count in counts.items())
    return counts if len(counts) > 1 and is_part_of_warm_up else {}


def is_ignored(session: Session, first: list[SampleRange]) -> bool:
    """Whether no stored sample differs between its levels, though every output varies freely."""
    index = session.store.index
    layout, *finer = (index.layouts.get(span.level) for span in first)
    if layout is None or any(each != layout for each in finer):
        return False
    pairs = (span for group in index.groups if len(group) > 1 for span in index.held(group))
    for chunk in (chunk for span in pairs for chunk in index.chunks(span)):
        if chunk.values and not np.array_equal(chunk.values[0], chunk.values[-1], equal_nan=True):
            return False
    if session.setup.setting.emulation:
        values = _same_on_every_level(session, first)
    else:
        values = np.vstack([chunk.values[0] for span in first for chunk in index.values(span)])
    if len(values) < 2:
        return False
    # A flag, a count or a clipped value may agree between meshes by chance.
    gaps = np.diff(np.sort(values, axis=0), axis=0).min(axis=0)
    return all((gaps[own] > 0).any() for own in layout.columns.values())


def _same_on_every_level(session: Session, batch: list[SampleRange]) -> Floats:
    """The values at the points that several levels solved. Empty if the levels differ there."""
    found: dict[object, list[Floats]] = {}
    for span in batch:
        assert span.group.design is not None
        rows = np.vstack([chunk.values[0] for chunk in session.store.index.values(span)])
        for point, values in zip(span.group.design.table, rows, strict=False):
            found.setdefault(point, []).append(values)
    solved = ([row for row in rows if not np.isnan(row).any()] for rows in found.values())
    shared = [rows for rows in solved if len(rows) > 1]
    differ = any(np.ptp(rows, axis=0).any() for rows in shared)
    return np.array([] if differ else [rows[0] for rows in shared])


def on_coarsest_level(session: Session, compared: Counts) -> Setup:
    """The session's setup with one level, and a note that says why."""
    setup = session.setup
    first, *_, last = sorted(group.level for group in compared)
    setting = replace(setup.setting, last=first, exact_levels=True, positions=(), pooled=1)
    note = (
        f"The program gave exactly the same results on levels {first} to {last}, so it seems to "
        f"ignore the level, and only level {first} is used. Any mesh error is left out of the "
        "error. If the program has a mesh, check that the level reaches it, or raise "
        f"levels.coarsest to where the meshes differ. If not, set model.max_level = {first}."
        f"{advice_on_level(session.evaluator.simulation.spec)}"
    )
    method = METHODS[setup.loaded.study.method.allocation](setting)
    return replace(setup, method=method, notes=(*setup.notes, note))
