"""Every analysis that adds to summaries and reports, in the order of their sections."""

from typing import Any

from mlqmc_cli.core.summary import Remarks
from mlqmc_cli.methods.analysis_report import AnalysisReport
from mlqmc_cli.methods.calibration.report import CALIBRATION
from mlqmc_cli.methods.design.report import DESIGN
from mlqmc_cli.methods.emulator.report import EMULATOR
from mlqmc_cli.methods.fidelities.report import FIDELITIES
from mlqmc_cli.methods.ladder.report import LADDER
from mlqmc_cli.methods.multi_index.report import AXES
from mlqmc_cli.methods.targeted.rare.report import RARE_EVENTS
from mlqmc_cli.methods.targeted.sobol.report import SOBOL


class DrawnLevel(Remarks):
    """The level whose correction stands for all finer ones in the unbiased estimator."""

    level: int
    chance: float
    samples: int


UNBIASED = AnalysisReport[DrawnLevel]("unbiased")
ANALYSES: tuple[AnalysisReport[Any], ...] = (
    DESIGN,
    LADDER,
    EMULATOR,
    CALIBRATION,
    FIDELITIES,
    AXES,
    UNBIASED,
    RARE_EVENTS,
    SOBOL,
)
