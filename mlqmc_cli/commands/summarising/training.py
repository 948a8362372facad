"""What the run file keeps of an emulator's runs, for its readers."""

from collections.abc import Sequence

import numpy as np

from mlqmc_cli.core.groups import SampleRange
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.emulator.estimator import EmulatorAssessment
from mlqmc_cli.methods.emulator.recipe import recipe_of
from mlqmc_cli.methods.emulator.training import inputs_of
from mlqmc_cli.methods.setting import Emulation
from mlqmc_cli.store.record import Json


def emulation_entries(
    emulation: Emulation, spans: Sequence[SampleRange], assessment: Assessment | None
) -> Json:
    """For `progress`. `spans` are the finished runs, of which the fit takes whole batches."""
    x = np.vstack([inputs_of(s.group, emulation.space)[s.start : s.stop] for s in spans])
    # Different scores may give the same inputs, if those are discrete.
    _, points = np.unique(x + 0.0, axis=0, return_inverse=True)
    found: Json = {"training_points": points.ravel().tolist()}
    if isinstance(assessment, EmulatorAssessment):
        batches = {group.design.batch for group in assessment.statistics.training if group.design}
        recipe = recipe_of(assessment.setting, emulation.seed, emulation.are_meshes)
        fixed = assessment.emulator.space.fixed.tolist()
        found["emulator"] = recipe | {"batches": sorted(batches), "fixed": fixed}
    return found
