"""Counts that do not adapt to the samples: `fixed`, and Gantner's `apriori`."""

from collections.abc import Mapping
from dataclasses import replace

from mlqmc_cli.core.groups import Counts, Group, telescoping
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.planner import (
    CONVERGED,
    Decision,
    Forecast,
    Planner,
    next_round,
    unconverged,
)
from mlqmc_cli.methods.published.allocation import apriori_points
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.rates import Rates, decay

_WARMUP = 16


def _verdict(assessment: Assessment) -> Decision:
    if not assessment.goal.has_tolerance:
        return Decision(status="complete", reason="All the samples asked for are taken.")
    if assessment.within_tolerance.all():
        return CONVERGED
    return unconverged(
        f"With these counts {assessment.shortfall()}. Take more points or levels, or use "
        'allocation = "auto".'
    )


class FixedPlanner(Planner):
    adapts = False

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._points = dict(zip(setting.ladder, setting.fixed_points, strict=False))

    def start(self, stored: Mapping[int, float]) -> Counts:
        return telescoping(self._points)

    def decide(self, assessment: Assessment) -> Decision:
        return _verdict(assessment)

    def forecast(self, assessment: Assessment) -> Forecast:
        return self.forecast_without_samples()

    def forecast_without_samples(self) -> Forecast:
        return Forecast(self._points, {level: float(n) for level, n in self._points.items()})


class AprioriPlanner(Planner):
    """Rates that are not given are fitted once, to a warm-up."""

    adapts = False

    def __init__(self, setting: Setting) -> None:
        levels = range(setting.coarsest, setting.last + 1)
        growth = None
        if setting.cost:
            growth = decay(levels, [setting.cost(Group.of(level)) for level in levels])
        if len(levels) == 1:
            growth = 0.0  # the single-level rule does not depend on it
        known = Rates(gamma=growth and -growth, lambda_=0.5 if setting.iid else None)
        super().__init__(replace(setting, rates=setting.rates.or_else(known)))
        self._warmup = dict.fromkeys(levels, self.allowed.up(setting.warmup or _WARMUP))

    def start(self, stored: Mapping[int, float]) -> Counts:
        forecast = self.forecast_without_samples()
        return telescoping(forecast.points if forecast else self._warmup)

    def decide(self, assessment: Assessment) -> Decision:
        statistics = assessment.statistics
        if statistics.points == self._warmup and not self.forecast_without_samples():
            points = self.forecast(assessment).points
            if points != self._warmup:
                if self.price(points, statistics) > statistics.allowance:
                    return unconverged(
                        "The counts from the fitted rates cost more than the budget. Raise "
                        "[budget], or lower levels.finest."
                    )
                return next_round(points, reason="counts from the fitted rates")
        return _verdict(assessment)

    def forecast(self, assessment: Assessment) -> Forecast:
        if known := self.forecast_without_samples():
            return known
        rates, given = assessment.rates, self.setting.rates
        if given.alpha is not None and given.beta is None:
            rates = replace(rates, beta=None)
        forecast = self._from(replace(rates, lambda_=given.lambda_ or max(rates.lambda_ or 0, 0.5)))
        if forecast is None:
            raise InputError(
                'allocation = "apriori": the warm-up shows no positive rates. Give alpha, gamma '
                "and lambda under [rates]."
            )
        points = {lv: max(count, self._warmup[lv]) for lv, count in forecast.points.items()}
        return replace(forecast, points=points)

    def forecast_without_samples(self) -> Forecast | None:
        return self._from(self.setting.rates)

    def _from(self, rates: Rates) -> Forecast | None:
        orders = [o for o in (rates.alpha, rates.beta and rates.beta / 2) if o and o > 0]
        if not orders or rates.gamma is None or rates.lambda_ is None:
            return None
        setting = self.setting
        optimal = apriori_points(
            setting.coarsest, setting.last, min(orders), rates.gamma, rates.lambda_
        )
        if self.allowed.up(optimal[0]) > self.allowed.most:
            raise InputError(
                f'allocation = "apriori" asks for {optimal[0]:.3g} points, but this point set has '
                f"{self.allowed.most:,}. Lower levels.finest, or check [rates]."
            )
        by_level = dict(enumerate(optimal, start=setting.coarsest))
        return Forecast(
            {level: self.allowed.up(count) for level, count in by_level.items()},
            {level: float(count) for level, count in by_level.items()},
        )
