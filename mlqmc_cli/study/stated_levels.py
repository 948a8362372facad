"""Whether a study says that its model has several levels."""

from mlqmc_cli.study.schema import Study


def has_several_levels(study: Study) -> bool | None:
    """None if the study leaves that to the model."""
    model, levels, resources = study.model, study.levels, study.resources
    if model is None:
        return None
    if model.fidelities:
        solver_keys = ("entry", "command", "url", "parameters", "template", "files", "env")
        plain = [each for each in model.fidelities if not any(map(each.gives, solver_keys))]
        return len(plain) > 1 or any(each.level for each in model.fidelities)
    ends = [model.max_level, levels.finest, study.last_fixed_level]
    ends += [levels.max] if levels.gives("max") else []
    if 0 in ends:
        return False
    by_level = (
        model.dimension,
        model.cost,
        resources.cores_per_sample,
        resources.workers_per_level,
        study.estimates and study.estimates.variance,
        *(output.mesh for output in (model.outputs or {}).values()),
    )
    signs = (
        any(ends),
        any(isinstance(each, list) and len(each) > 1 for each in by_level),
        any(max(pool.levels or [0]) for pool in resources.pools),
        study.first_level > 0 or levels.given_step > 1,
        model.axes or model.per_level or levels.size,
        study.rates.alpha or study.rates.beta or study.rates.gamma,
        study.estimator not in ("auto", "plain") or study.method.allocation == "apriori",
    )
    return True if any(signs) else None
