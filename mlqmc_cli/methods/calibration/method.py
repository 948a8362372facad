"""Calibration as a method: on the emulator, or else by sampling."""

from dataclasses import replace

import numpy as np

from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.methods.calibration import sampled, spaces
from mlqmc_cli.methods.calibration.estimator import CalibratedAssessment, Calibrating
from mlqmc_cli.methods.calibration.planner import CalibrationPlanner
from mlqmc_cli.methods.calibration.posterior import Posterior
from mlqmc_cli.methods.emulator.method import EmulatorEstimator, EmulatorMethod
from mlqmc_cli.methods.method import Method, MethodFactory
from mlqmc_cli.methods.setting import Setting


def with_calibration(setting: Setting, on_one_ladder: MethodFactory) -> Method:
    calibration, emulation = setting.calibration, setting.emulation
    assert calibration is not None
    plain = replace(setting, emulation=None)
    sampling = sampled.SampledMethod(
        sampled.SampledEstimator(plain, on_one_ladder), sampled.SampledPlanner(plain)
    )
    if emulation is None:
        return sampling
    space = spaces.in_experiments(emulation.space, calibration, emulation.seed)
    setting = replace(setting, emulation=replace(emulation, space=space))
    estimator = EmulatorEstimator(setting, sampling.estimator, Calibrating(setting))
    return EmulatorMethod(estimator, CalibrationPlanner(setting, sampling.planner), sampling)


def posterior_of(assessment: Assessment) -> Posterior:
    if isinstance(assessment, CalibratedAssessment):
        return assessment.posterior
    assert isinstance(assessment.statistics, sampled.WeightedStatistics)
    assert assessment.setting.calibration is not None
    posterior, inputs = assessment.statistics.posterior, len(assessment.setting.calibration.free)
    errors = np.hypot(assessment.std_error, np.nan_to_num(assessment.bias))
    mean = np.r_[assessment.estimate[-inputs:], posterior.mean[inputs:]]
    return replace(posterior, mean=mean, error=np.r_[errors[-inputs:], posterior.error[inputs:]])
