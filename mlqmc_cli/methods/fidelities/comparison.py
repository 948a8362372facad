"""Which models earn their place, and what each simpler estimator would cost."""

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import listed
from mlqmc_cli.methods.fidelities.entry import Comparison
from mlqmc_cli.methods.fidelities.optimum import Spreads, optima, scale_of, variance_times_budget
from mlqmc_cli.methods.setting import Setting

_IN_WORDS = {
    "monte_carlo": "the reference alone",
    "mlmc": "the telescoping sum",
    "mfmc": "MFMC",
    "blue": "multilevel BLUE",
}


def comparison(
    setting: Setting,
    covariance: Floats,
    costs: Floats,
    runs: Floats,
    best: dict[str, Spreads] | None = None,
) -> Comparison:
    """For the summary. The costs of estimators are at their optima, with iid points."""
    names, scale = setting.fidelity_names, scale_of(covariance)
    found: Comparison = {
        "names": list(names),
        "cost": costs,
        "evaluations": runs,
        "correlation": covariance / np.outer(scale, scale),
        "useful": [False] * len(names),
        "words": "",
    }
    if covariance[-1, -1] == 0:
        return found
    best = best or optima(covariance, costs)
    own = best[setting.estimator]
    work = {name: variance_times_budget(each, costs) for name, each in best.items()}
    useful = [any(model in group for group in own) for model in range(len(names))]
    others = {name: each / work[setting.estimator] for name, each in work.items()}
    del others[setting.estimator]
    costs_in_words = [
        f"{each:,.3g} times as much with {_IN_WORDS[k]}" for k, each in others.items()
    ]
    words = (
        f"The models are combined by {_IN_WORDS[setting.estimator]}. With iid points, the same "
        f"error would cost {listed(costs_in_words)}."
    )
    if idle := [name for name, is_useful in zip(names, useful, strict=True) if not is_useful]:
        words += f" Not worth running beyond the pilot: {', '.join(idle)}."
    return found | {"useful": useful, "variance_times_cost": work, "saving": others, "words": words}
