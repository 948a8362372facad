"""An estimator combines the groups' statistics into an answer with an error."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.constant_outputs import constant_outputs
from mlqmc_cli.statistics.derived import Combine, Derived, each_derived, with_derived
from mlqmc_cli.statistics.goal import Criteria
from mlqmc_cli.statistics.influence import AlignedOutput
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.output_fit import OutputFits
from mlqmc_cli.statistics.rates import Rates, fit_rates
from mlqmc_cli.statistics.trials import with_missed


class Estimator:
    """The telescoping sum, with the variances as measured. Subclasses change any of its steps."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.goal = setting, setting.goal

    def assess(self, statistics: RunStatistics) -> Assessment:
        statistics = with_derived(self._terms(statistics), self._for_derived, self._output_fits)
        assessment = self.measure(statistics)
        constants = constant_outputs(statistics, assessment.criteria, self.setting.events)
        return replace(assessment, constants=tuple(constants)) if constants else assessment

    def assess_derived(
        self, statistics: RunStatistics
    ) -> Iterator[tuple[Assessment, AlignedOutput | None]]:
        """Each derived output by itself, for a report. The terms must have their coefficients."""
        if statistics.is_ladder and statistics.trials:  # those are judged by the output's own fits
            statistics = self._terms(statistics)
        for terms, output in each_derived(statistics, self._for_derived, self._output_fits):
            yield self.measure(terms), output

    @cached_property
    def _output_fits(self) -> OutputFits | None:
        return OutputFits() if self.setting.fits else None

    @cached_property
    def _for_derived(self) -> dict[Derived, Combine]:
        """Each has an estimator of its own, since those remember their fits."""
        return {each: self.anew()._terms for each in self.setting.derived}

    def anew(self) -> "Estimator":
        """The same estimator, without what it remembers."""
        return type(self)(self.setting)

    def _terms(self, statistics: RunStatistics) -> RunStatistics:
        return with_missed(self.combine(statistics))

    def combine(self, statistics: RunStatistics) -> RunStatistics:
        """Sets each group's term of the sum. It arrives as the first member less the last."""
        return statistics

    def measure(self, statistics: RunStatistics) -> Assessment:
        """The sampling error, the rates and the bias."""
        variance = np.array(
            [lv.correction.error_variance + lv.missed / lv.count for lv in statistics.levels]
        )
        criteria, no_bias = Criteria(self.goal, statistics.layout), np.zeros(variance.shape[1])
        found = Assessment(
            self.setting, statistics, criteria, variance, no_bias, self.goal.quantile()
        )
        found = replace(found, rates=self.rates(found))
        return found if self.setting.exact_levels else replace(found, bias=self.bias(found))

    def rates(self, assessment: Assessment) -> Rates:
        """As given, or else as fitted to the worst output."""
        return self.setting.rates.or_else(fit_rates(assessment.statistics, assessment.worst_column))

    def bias(self, assessment: Assessment) -> Floats:
        """The root mean square of the corrections beyond the finest level; NaN with one level."""
        if not (corrections := assessment.statistics.corrections):
            return np.full_like(assessment.estimate, np.nan)
        noise = np.nan_to_num([level.correction.error_variance for level in corrections])
        return np.asarray(assessment.weigh_bias(np.sqrt(noise)).rms[0])
