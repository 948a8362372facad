"""How the keys of fidelities, axes and the estimators beyond one ladder combine with the others."""

from collections.abc import Iterator

from mlqmc_cli.core import limits
from mlqmc_cli.core.wording import no_unbiased_estimator
from mlqmc_cli.study.schema import Study

Problems = Iterator[tuple[str, str]]


def conflicts(study: Study) -> tuple[Problems, ...]:
    rules = (_estimator, _fidelities, _covariance, _axes, _sobol, _reuse)
    return tuple(rule(study) for rule in rules)


def _reuse(study: Study) -> Problems:
    if study.budget.runs == 0 and not study.reuse:
        yield "budget.runs", "0 needs finished evaluations. List their files in reuse, or raise it"
    if study.reuse and study.method.estimator not in ("auto", "emulator"):
        yield "method.estimator", "reuse works through the emulator. Remove this key"


def _estimator(study: Study) -> Problems:
    name = study.estimator
    if name in ("auto", "extrapolated", "plain"):
        return
    otherwise = 'Remove this key, or set method.estimator = "plain"'
    if study.method.allocation != "auto":
        yield "method.allocation", f'"{name}" chooses its own counts. {otherwise}'
    if study.method.error == "bayesian":
        yield "method.error", f'"{name}" has no Bayesian error. {otherwise}'
    if not study.output.samples and name != "unbiased":
        yield "output.samples", f'"{name}" needs the samples themselves. {otherwise}'
    if study.sampler.kind == "ipl":
        yield "sampler.kind", f'"{name}" needs a point set that can grow. Use sobol or lattice'
    if study.levels.coarsest == "auto":
        yield "levels.coarsest", f'"{name}" drops no levels. Remove this key'
    if study.tolerance.rarest and name not in ("blue", "mfmc"):
        yield "tolerance.rarest", f'"{name}" does not search for rare events. {otherwise}'
    for output, derived in study.derived.items():
        if name == "unbiased" or derived.statistic in ("sobol", "weighted_mean"):
            yield f"derived.{output}", f'"{derived.statistic}" does not go with estimator "{name}"'
    if name == "unbiased":
        rates = study.rates
        if not study.has_tolerance:
            yield "tolerance", 'is missing. "unbiased" needs rmse, absolute or relative'
        if study.levels.finest is not None:
            yield "levels.finest", '"unbiased" aims at the limit of all levels. Remove this key'
        if rates.beta and rates.gamma is not None and rates.beta <= rates.gamma:
            yield "method.estimator", no_unbiased_estimator(rates.beta, rates.gamma)
    if name in ("blue", "mfmc"):
        count = len(study.fidelity_names) or (study.levels.finest or 0) + 1
        count = min(count, count if study.levels.finest is None else study.levels.finest + 1)
        if not 2 <= count - study.first_level <= limits.FIDELITIES:
            yield (
                "method.estimator",
                f'"{name}" combines 2 to {limits.FIDELITIES} models. List them as '
                "[[model.fidelities]], or set levels.finest to use the levels up to there",
            )
        for position, pool in enumerate(study.resources.pools):
            if pool.cost:
                yield f"resources.pools[{position}].cost", "is measured for fidelities. Remove it"


def _fidelities(study: Study) -> Problems:
    if not (model := study.model) or not model.fidelities:
        return
    names = study.fidelity_names
    for name in sorted({name for name in names if names.count(name) > 1}):
        yield "model.fidelities", f"two are called '{name}'. Give each its own name"
    if len(names) < 2:
        yield "model.fidelities", "needs two models or more. Put a lone one under [model]"
    for key in filter(model.gives, ("cost", "max_level", "axes")):
        yield f"model.{key}", "does not apply to a list of fidelities. Remove it"
    if study.levels.gives("max"):
        yield "levels.max", "does not apply to fidelities: the last is the reference. Remove it"
    if study.estimator in ("multi-index", "unbiased"):
        yield "method.estimator", f'"{study.estimator}" does not apply to fidelities'


def _covariance(study: Study) -> Problems:
    if not (estimates := study.estimates) or not (rows := estimates.covariance):
        return
    import numpy as np

    fidelities = study.model.fidelities if study.model else []
    count, tolerance = len(study.fidelity_names), study.tolerance
    if estimates.variance or study.estimator not in ("blue", "mfmc"):
        yield "estimates.covariance", 'goes with the estimators "blue" and "mfmc", and no variance'
    elif len(rows) != count or any(len(row) != count for row in rows):
        yield "estimates.covariance", f"needs {count} rows of {count} numbers"
    elif not np.allclose(rows, np.transpose(rows), rtol=1e-6, atol=0):
        yield "estimates.covariance", "must be symmetric"
    elif min(np.diag(rows)) <= 0 or np.linalg.eigvalsh(rows)[0] < -1e-12 * np.trace(rows):
        yield "estimates.covariance", "is not a covariance: it must be positive definite"
    if len(estimates.cost or [each.cost for each in fidelities if each.cost]) != count:
        yield "estimates.cost", f"needs the cost of one evaluation of each of the {count} models"
    one_number = isinstance(tolerance.rmse or tolerance.absolute, float) and not tolerance.relative
    if not (one_number or (study.budget.cost and not study.has_tolerance)):
        yield "estimates", "planning from them needs one rmse or absolute tolerance, or budget.cost"
    if study.levels.model_fields_set:
        yield "levels", "does not apply to a plan from a covariance. Remove it"


def _axes(study: Study) -> Problems:
    if not (model := study.model):
        return
    for name, given in (model.per_level or {}).items():
        axis = given.get("axis") if isinstance(given, dict) else None
        if model.axes and axis not in range(model.axes):
            yield (
                f"model.per_level.{name}",
                f"needs its axis, from 0 to {model.axes - 1}: {{ start = 0.4, factor = 0.5, "
                "axis = 0 }, or { values = [0.4, 0.2], axis = 0 }",
            )
        elif axis is not None and not model.axes:
            yield f"model.per_level.{name}", "has an axis, but model.axes is missing"
    if model.axes and isinstance(model.config, list):
        yield "model.config", "a list by level does not apply to a model with axes"


def _sobol(study: Study) -> Problems:
    tolerance = study.tolerance
    for name in (name for name, each in study.derived.items() if each.statistic == "sobol"):
        if study.method.allocation != "auto" or study.sampler.kind == "ipl":
            yield f"derived.{name}", 'needs allocation = "auto", and a point set that can grow'
        is_relative = (
            name in by_name if isinstance(by_name := tolerance.relative, dict) else by_name
        )
        if is_relative and not tolerance.gives("absolute"):
            yield "tolerance.relative", "an index may be 0. Use rmse or absolute for indices"
