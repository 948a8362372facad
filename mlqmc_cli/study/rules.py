"""How keys combine: a key that does not apply is an error. Each rule yields (key, reason)."""

from collections.abc import Iterator

from mlqmc_cli.core import limits
from mlqmc_cli.study import calibration_rules, combination_rules, design_rules, mesh_sizes
from mlqmc_cli.study.schema import ModelOutputTable, ModelTable, Study

Problems = Iterator[tuple[str, str]]

NO_MODEL = (
    'is missing. Give "file.py:name" or a bundled model; or command or url. For a solver that '
    "mlqmc cannot start, use `mlqmc ask` and `mlqmc tell`"
)
_SAMPLER_KEYS = {
    "periodize": ("lattice",),
    "interlacing": ("sobol", "ipl", "net"),
    "file": ("sobol", "lattice", "ipl", "net"),
    "weights": ("lattice", "ipl"),
    "padding": ("sobol", "lattice", "halton", "ipl", "net"),
}
_OF_ANY_OUTPUT = {"unit", "mesh", "per_cell"}  # the other keys say where a program writes it
_OF_TEXT_TABLES = {"where", "after", "before", "join_pages", "skip_empty"}
_MODEL_KEYS = {
    "entry": ("vectorized", "batch_size", "fixed_batch_sizes"),
    "command": (
        *("setup", "interface", "link", "keep", "scratch", "env"),
        "template",
        "input_file",
        "output_file",
        "output_pattern",
        "accept_exit_codes",
        "failure_pattern",
    ),
    "url": ("name", "config", "retries"),
}
_DERIVED_KEYS = {
    "over": ("ratio",),
    "log_weight": ("weighted_mean",),
    "threshold": ("exceedance", "below"),
    "probability": ("quantile", "cvar"),
}


def conflicts(study: Study) -> list[tuple[str, str]]:
    found = (
        *(_model(study), _sampler(study), _levels(study), _tolerance(study), _method(study)),
        *(_estimates(study), _strategy(study), _pools(study), _running(study), _derived(study)),
        *combination_rules.conflicts(study),
        mesh_sizes.conflicts(study),
        calibration_rules.conflicts(study),
        design_rules.conflicts(study),
    )
    return [problem for problems in found for problem in problems]


def _model(study: Study) -> Problems:
    if study.model is None and study.estimates is None and study.method.allocation != "apriori":
        yield "model", 'is missing. Add [model] with entry = "file.py:name" or a bundled model'
    if (model := study.model) is None:
        return
    for position in range(len(model.fidelities)):
        for key, reason in _solver(model.of_fidelity(position)):
            yield key.replace("model.", f"model.fidelities[{position}].", 1), reason
    if not model.fidelities:
        yield from _solver(model)


def _solver(model: ModelTable) -> Problems:
    kinds = [kind for kind in _MODEL_KEYS if model.gives(kind)]
    if not (kinds or any(map(model.gives, ("inputs", "dimension", "cost", "outputs")))):
        yield "model.entry", NO_MODEL
    elif len(kinds) > 1:
        yield f"model.{kinds[1]}", f"does not go with {kinds[0]}. Keep one"
    else:
        for kind, names in _MODEL_KEYS.items():
            for name in filter(model.gives, () if kind in kinds else names):
                yield (
                    f"model.{name}",
                    f"applies to a model with {kind}" + "".join(f", not {each}" for each in kinds),
                )
    if model.gives("decimal_mark") and (model.entry or model.url):
        yield "model.decimal_mark", f"applies to a model with command, not {kinds[0]}"
    for name, output in (model.outputs or {}).items():
        for option, reason in _output(model, output):
            yield f"model.outputs.{name}.{option}", reason
    says_where = any(
        each.model_fields_set - _OF_ANY_OUTPUT for each in (model.outputs or {}).values()
    )
    if says_where and model.gives("output_pattern"):
        yield "model.output_pattern", "does not go with [model.outputs]. Give each its pattern"
    if model.gives("level_variable") and not model.interface:
        yield "model.level_variable", "applies to a model with interface. Use {level}"
    if model.interface:
        for name in filter(model.gives, ("output_pattern", "decimal_mark")):
            yield f"model.{name}", "does not apply to Dakota's results file. Remove it"
        if not model.outputs:
            yield "model.outputs", "is missing. Name each response, as in [model.outputs.drag]"


def _output(model: ModelTable, output: ModelOutputTable) -> Problems:
    given = [
        key
        for key in output.model_dump(by_alias=True, exclude_none=True)
        if key not in _OF_ANY_OUTPUT
    ]
    if given and (not model.command or model.interface):
        yield given[0], "applies to a model with command, and without interface. Remove it"
    elif "pattern" in given:
        for key in set(given) - {"pattern", "file", "row", "reduce"}:
            yield key, "does not go with pattern. Keep one"
    elif "key" in given:
        for key in _OF_TEXT_TABLES & set(given):
            yield key, "applies to a table of text, not to key"
    elif "column" not in given:
        for key in {*_OF_TEXT_TABLES, "against", "at"} & set(given):
            yield key, "needs a column"
    if len(picks := [key for key in ("row", "reduce", "at") if key in given]) > 1:
        yield picks[1], f"does not go with {picks[0]}. Keep one"
    if "against" not in given and ("at" in given or output.reduce == "integral"):
        yield "against", "is missing. Name the column of times or places"
    if (
        "against" in given
        and "at" not in given
        and output.reduce not in ("mean", "rms", "integral")
    ):
        yield "against", 'applies with at, or with reduce = "mean", "rms" or "integral"'


def _sampler(study: Study) -> Problems:
    sampler = study.sampler
    for name, kinds in _SAMPLER_KEYS.items():
        if sampler.gives(name) and sampler.kind not in kinds:
            yield f"sampler.{name}", f"applies to kind = {' or '.join(kinds)}, not {sampler.kind}"
    if sampler.kind == "iid" and not sampler.randomize:
        yield "sampler.randomize", "iid points are always random. Remove it"
    if study.replications > 1:
        if sampler.kind == "iid":
            yield "sampler.replications", "iid points need no replications. Remove it"
        elif not sampler.randomize:
            yield "sampler.replications", "an unrandomised rule is the same each time. Remove it"
        elif study.method.error == "bayesian":
            yield "sampler.replications", "the Bayesian error needs one sequence only. Remove it"
    if sampler.kind == "net" and sampler.file is None:
        yield "sampler.file", 'kind = "net" needs a file of generating matrices'
    if sampler.file and sampler.weights:
        yield "sampler.weights", "a rule read from a file is not constructed. Remove one of them"
    weights = sampler.weights
    if weights and weights.values and (weights.gives("scale") or weights.gives("decay")):
        yield "sampler.weights.values", "replaces scale and decay. Give one or the other"


def _levels(study: Study) -> Problems:
    levels = study.levels
    if levels.gives("max") and levels.finest is not None:
        yield "levels.max", "does not apply when levels.finest fixes the last level. Remove one"
    if levels.coarsest == "auto":
        if study.method.allocation != "auto":
            yield "levels.coarsest", '"auto" needs method.allocation = "auto"'
    elif levels.finest is not None and levels.finest < study.first_level:
        yield "levels.finest", f"is below levels.coarsest = {levels.coarsest}"
    elif levels.finest is None and levels.max < study.first_level:
        yield "levels.max", f"{levels.max} is below levels.coarsest = {levels.coarsest}"
    if levels.warmup == 1 and study.replications == 1:
        yield "levels.warmup", "a variance needs at least 2 samples"


def _tolerance(study: Study) -> Problems:
    tolerance = study.tolerance
    if tolerance.gives("rmse"):
        for other in ("absolute", "relative", "confidence"):
            if tolerance.gives(other):
                yield (
                    f"tolerance.{other}",
                    "does not go with rmse. Use rmse alone, or absolute or relative "
                    "with a confidence",
                )
    if tolerance.theta != "auto":
        if not study.has_tolerance:
            yield "tolerance.theta", "splits a tolerance. Add rmse, absolute or relative"
        elif tolerance.theta == (1 if tolerance.gives("rmse") else 0):
            yield "tolerance.theta", f"{tolerance.theta:g} leaves nothing for statistical error"
    tables = [
        kind
        for kind in ("rmse", "absolute", "relative")
        if isinstance(getattr(tolerance, kind), dict)
    ]
    for kind in tables:
        if not getattr(tolerance, kind):
            yield f"tolerance.{kind}", "is an empty table. Give a number, or one for each output"
    if tables and tolerance.outputs:
        yield "tolerance.outputs", f"tolerance.{tables[0]} names the outputs already. Remove it"


def _method(study: Study) -> Problems:
    method, levels = study.method, study.levels
    step = levels.given_step
    if method.allocation == "fixed":
        if method.points is None:
            yield "method.points", 'is missing. "fixed" needs a count for each level: [1024, 256]'
        elif (
            levels.finest is not None
            and not 0 <= (study.last_fixed_level or 0) - levels.finest < step
        ):
            yield (
                "method.points",
                f"has {len(method.points)} counts, but needs one for each level from "
                f"{study.first_level} to {levels.finest}" + f" in steps of {step}" * (step > 1),
            )
        for name in ("warmup", "max"):
            if levels.gives(name):
                yield f"levels.{name}", "does not apply to fixed counts. Remove it"
    elif method.points is not None:
        yield "method.points", 'applies only to allocation = "fixed"'
    if method.allocation == "apriori" and levels.finest is None:
        yield "levels.finest", 'is missing. "apriori" derives its counts from the last level'
    if method.allocation == "formula" and not study.has_tolerance:
        yield "tolerance", 'is missing. "formula" needs rmse, absolute or relative'
    elif method.allocation in ("auto", "greedy") and not (
        study.has_tolerance or study.has_budget or study.calibration
    ):
        yield (
            "tolerance",
            "the study has no way to stop. Add [tolerance] with rmse, absolute or relative, "
            "or a [budget]",
        )
    if method.allocation not in ("auto", "fixed") and study.estimator != "plain":
        yield "method.estimator", f'"{method.allocation}" keeps the plain sum. Remove this key'
    if study.tolerance.rarest and (method.allocation != "auto" or not study.has_tolerance):
        yield "tolerance.rarest", 'needs a tolerance to go with, and method.allocation = "auto"'
    if method.error == "bayesian":
        yield from _bayesian(study)
    adaptive = method.allocation not in ("fixed", "apriori") or study.has_tolerance
    if adaptive and study.estimates is None and study.sampler.kind != "iid":
        advice = 'has no error estimate, which a tolerance or budget needs. {}, or use "fixed"'
        if not study.sampler.randomize:
            yield "sampler.randomize", "an unrandomised rule " + advice.format("Remove this key")
        elif study.replications == 1 and method.error == "replications":
            yield "sampler.replications", "one replication " + advice.format("Use 8 or more")


def _bayesian(study: Study) -> Problems:
    sampler = study.sampler
    if sampler.kind not in ("sobol", "lattice", "net") or not sampler.randomize:
        yield "method.error", '"bayesian" needs a randomised sobol, lattice or net sampler'
    if study.method.allocation == "formula":
        yield "method.allocation", '"formula" rests on replications. Use "auto" or "greedy"'
    if any(count < 1 or count & (count - 1) for count in study.method.points or ()):
        yield "method.points", "the Bayesian error needs powers of two"
    if not study.output.samples:
        yield "output.samples", "the Bayesian error is fitted to the samples. Remove this key"
    if study.derived:
        yield "method.error", '[derived] needs error = "replications"'


def _estimates(study: Study) -> Problems:
    if (estimates := study.estimates) is None:
        return
    if not (count := len(estimates.variance)):
        if not estimates.covariance:
            yield "estimates.variance", "is missing. Give that of one correction on each level"
        return
    if pools := study.resources.pools:
        if estimates.cost is not None:
            yield "estimates.cost", "does not apply with pools: each has its own cost. Remove it"
        for position, pool in enumerate(pools):
            if len(pool.cost or ()) != count:
                yield f"resources.pools[{position}].cost", f"needs {count} entries, as variance has"
    elif estimates.cost is None:
        yield "estimates.cost", "is missing. Give the cost of one correction on each level"
    elif len(estimates.cost) != count:
        yield "estimates.cost", f"has {len(estimates.cost)} entries but variance has {count}"
    first = study.first_level
    if study.levels.finest is not None and study.levels.finest - first + 1 != count:
        yield (
            "estimates.variance",
            f"has {count} entries, but the levels run from {first} to {study.levels.finest}",
        )


def _strategy(study: Study) -> Problems:
    resources = study.resources
    counts, cores = resources.workers_per_level, resources.cores_per_sample or ()
    if not counts:
        return
    if resources.strategy == "dynamic":
        yield "resources.workers_per_level", 'applies to strategy = "full"'
    if len(cores) > len(counts):
        yield (
            "resources.cores_per_sample",
            f"has more entries than workers_per_level's {len(counts)}",
        )
    levels = len(study.method.points or ())
    if study.levels.finest is not None:
        levels = study.levels.finest - study.first_level + 1
    if levels and len(counts) != levels:
        yield "resources.workers_per_level", f"has {len(counts)} entries for {levels} levels"


def _pools(study: Study) -> Problems:
    resources = study.resources
    if not (pools := resources.pools):
        return
    if len(pools) > limits.POOLS:
        yield "resources.pools", f"{len(pools)} is above the limit of {limits.POOLS}"
    names = [pool.name for pool in pools]
    for name in sorted({name for name in names if names.count(name) > 1}):
        yield "resources.pools", f"two are called '{name}'. Give each its own name"
    if resources.strategy == "full":
        yield "resources.strategy", 'pools share the levels by their speed. Use "dynamic"'
    if study.budget.cost and len(pools) > 1:
        yield "budget.cost", "a sample's cost differs among pools. Use budget.seconds"


def _running(study: Study) -> Problems:
    failures, resources = study.failures, study.resources
    if resources.strategy == "serial":
        if (resources.workers or 1) > 1:
            yield "resources.workers", 'strategy = "serial" has one worker. Remove one of them'
        if failures.timeout is not None and not (study.model and study.model.is_program):
            yield "failures.timeout", 'needs a worker process to end. Remove strategy = "serial"'
    if failures.policy == "stop" and failures.retries is not None:
        yield "failures.retries", 'applies to policy = "retry" or "skip"'
    if failures.policy != "skip" and failures.max_fraction is not None:
        yield "failures.max_fraction", 'applies to policy = "skip"'
    if failures.policy == "skip" and not 0 < (failures.max_fraction or 0) < 1:
        yield "failures.max_fraction", '"skip" needs the share that may fail, such as 0.01'
    if study.output.inputs and not study.output.samples:
        yield "output.inputs", "inputs are stored with the samples. Remove samples = false"


def _derived(study: Study) -> Problems:
    for name, derived in study.derived.items():
        for option, statistics in _DERIVED_KEYS.items():
            if derived.statistic in statistics and not derived.gives(option):
                yield f"derived.{name}.{option}", f'is missing. "{derived.statistic}" needs it'
            if derived.statistic not in statistics and derived.gives(option):
                statistic = '" or "'.join(statistics)
                yield f"derived.{name}.{option}", f'applies to statistic = "{statistic}"'
    if study.derived and not study.output.samples:
        yield "output.samples", "[derived] is computed from the stored samples. Remove this key"
