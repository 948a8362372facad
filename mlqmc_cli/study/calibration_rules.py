"""How [calibration] combines with the other keys."""

from collections.abc import Iterator

from mlqmc_cli.study.schema import Study


def conflicts(study: Study) -> Iterator[tuple[str, str]]:
    method = study.method
    if study.calibration is None:
        if study.tolerance.posterior:
            yield "tolerance.posterior", "applies to a study with [calibration]. Remove it"
        return
    if not study.calibration.noise:
        yield "calibration.noise", "is empty. Give that of each measured output: { strain = 0.01 }"
    for key, is_given in (
        ("method.allocation", method.allocation != "auto"),
        ("method.estimator", method.estimator not in ("auto", "emulator", "sampling")),
        ("method.error", method.error == "bayesian"),
        ("tolerance.rarest", study.tolerance.rarest),
        ("output.samples", not study.output.samples),
        ("estimates", study.estimates),
    ):
        if is_given:
            yield key, "does not go with [calibration]. Remove it"
    for name, derived in study.derived.items():
        if derived.statistic == "sobol":
            yield f"derived.{name}", '"sobol" needs independent inputs, and a posterior has none'
        if derived.statistic == "weighted_mean":
            yield f"derived.{name}", "with [calibration], every output is a posterior mean already"
