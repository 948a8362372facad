"""Every plot of a run, by name."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mlqmc_cli.core.canvas import Missing, Plot
from mlqmc_cli.core.summary import is_calibration
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.analyses import ANALYSES
from mlqmc_cli.report.convergence import convergence
from mlqmc_cli.report.fields import finest_meshes
from mlqmc_cli.report.plots import levels, outputs, posterior, progress
from mlqmc_cli.report.plots.convergence import MOST_OUTPUTS, convergence_plot
from mlqmc_cli.report.plots.sensitivity import sensitivity_plot
from mlqmc_cli.report.posterior import PLOTS
from mlqmc_cli.report.sensitivity import sensitivity
from mlqmc_cli.report.stats import Json
from mlqmc_cli.store.reading import RunReader


@dataclass(frozen=True)
class Gallery:
    plots: dict[str, Plot]
    missing: dict[str, str]  # why each of the others cannot be drawn

    def refusal(self, path: Path) -> InputError:
        reasons = "".join(f"\n  {kind}: {why}" for kind, why in self.missing.items())
        return InputError(f"{path} lacks what these plots need:{reasons}")


def gallery(
    reader: RunReader,
    statistics: Callable[[], Json],
    kinds: Sequence[str] = (),
    names: Sequence[str] = (),
) -> Gallery:
    """`statistics` reads every sample, so it is called only for a plot that needs it.

    `names` are the outputs that it was asked for, or none for all.
    """
    record = reader.record
    summary, stored, stats = record.summary, record.diagnostics, functools.cache(statistics)
    makers: dict[str, Callable[[], Plot]] = {
        "posterior": lambda: posterior.posterior_plot(record),
        "pairs": lambda: posterior.pairs_plot(record),
        "fit": lambda: posterior.fit_plot(record),
        "distribution": lambda: outputs.distribution_plot(stats()),
        "field": lambda: outputs.field_plot(stats(), finest_meshes(record)),
        "sensitivity": lambda: sensitivity_plot(lambda: sensitivity(reader, [*stats()["outputs"]])),
        **{kind: make for each in ANALYSES for kind, make in each.plots(summary).items()},
        "convergence": lambda: convergence_plot(
            lambda: convergence(reader, [*(names or summary["outputs"])][:MOST_OUTPUTS])
        ),
        "levels": lambda: levels.levels_plot(summary, stored.get("run"), record.rounds),
        "sampling": lambda: levels.sampling_plot(summary, stored.get("run") or stored.get("check")),
        "history": lambda: progress.history_plot(summary, record.rounds),
        "check": lambda: levels.check_plot(summary, stored.get("check")),
        "verify": lambda: progress.verify_plot(stored.get("verify")),
        "workers": lambda: progress.workers_plot(record),
    }
    for kind in kinds:
        if kind.lower() not in makers:
            raise InputError(f"--kind: there is no plot '{kind}'. {suggest(kind, makers)}")
    found = Gallery({}, {})
    usual = [kind for kind in makers if kind not in PLOTS or is_calibration(summary)]
    for kind in map(str.lower, kinds or usual):
        try:
            found.plots[kind] = makers[kind]()
        except Missing as reason:
            found.missing[kind] = str(reason)
    return found
