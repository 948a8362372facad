"""The methods that a study can name."""

from dataclasses import replace

from mlqmc_cli.methods.auto.estimator import AutoEstimator
from mlqmc_cli.methods.auto.guarded import GuardedEstimator
from mlqmc_cli.methods.auto.planner import AutoPlanner
from mlqmc_cli.methods.estimator import Estimator
from mlqmc_cli.methods.method import Method, MethodFactory
from mlqmc_cli.methods.published.formula import FormulaEstimator, FormulaPlanner
from mlqmc_cli.methods.published.greedy import GreedyPlanner
from mlqmc_cli.methods.published.preset import AprioriPlanner, FixedPlanner
from mlqmc_cli.methods.setting import Setting


def _auto(setting: Setting) -> Method:
    """The methods beyond one ladder are imported on use, which keeps other runs quick to start."""
    if setting.calibration:
        from mlqmc_cli.methods.calibration.method import with_calibration

        return with_calibration(setting, on_one_ladder)
    if setting.emulation:
        from mlqmc_cli.methods.emulator.method import with_emulator

        return with_emulator(setting, _auto(replace(setting, emulation=None)))
    if setting.estimator in ("blue", "mfmc"):
        from mlqmc_cli.methods.fidelities.estimator import FidelityEstimator
        from mlqmc_cli.methods.fidelities.planner import FidelityPlanner

        return Method(FidelityEstimator(setting), FidelityPlanner(setting))
    if setting.estimator == "unbiased":
        from mlqmc_cli.methods.unbiased import UnbiasedEstimator, UnbiasedPlanner

        return Method(UnbiasedEstimator(setting), UnbiasedPlanner(setting))
    if setting.uses_indices:
        from mlqmc_cli.methods.multi_index.planner import AxesEstimator, IndexPlanner

        return Method(AxesEstimator(setting), IndexPlanner(setting))
    if setting.derived:
        from mlqmc_cli.methods.targeted.method import with_targets

        return with_targets(setting, on_one_ladder)
    return on_one_ladder(setting)


def on_one_ladder(setting: Setting) -> Method:
    """The default method on the plain levels, whatever else the study asks for."""
    estimator = AutoEstimator if setting.estimator in ("auto", "extrapolated") else GuardedEstimator
    return Method(estimator(setting), AutoPlanner(setting))


def _fixed(setting: Setting) -> Method:
    estimator = Estimator if setting.estimator == "plain" else AutoEstimator
    return Method(estimator(setting), FixedPlanner(setting))


def _greedy(setting: Setting) -> Method:
    # A Gaussian process that is fitted to nothing but zeros is sure of them, so it needs guards.
    estimator = GuardedEstimator if setting.bayesian else Estimator
    return Method(estimator(setting), GreedyPlanner(setting))


def _apriori(setting: Setting) -> Method:
    planner = AprioriPlanner(setting)  # which adds the rates that the setting implies
    return Method(Estimator(planner.setting), planner)


METHODS: dict[str, MethodFactory] = {
    "auto": _auto,
    "formula": lambda setting: Method(FormulaEstimator(setting), FormulaPlanner(setting)),
    "greedy": _greedy,
    "apriori": _apriori,
    "fixed": _fixed,
}
