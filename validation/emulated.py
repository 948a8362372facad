"""The emulator on the solvers and the rare events: to a tolerance, and under a cap on runs."""

from dataclasses import replace

from validation import held_out, rare_events, solvers
from validation.problems import BY_NAME
from validation.rows import Row, in_words

EMULATOR = {"method": {"estimator": "emulator"}}


def _solvers(module):
    own = (each for each in vars(module).values() if hasattr(each, "tolerance"))
    return [each for each in own if each.__module__ == module.__name__]


def _emulated(row, label="emulated"):
    """Its cost is compared with that of sampling."""
    return replace(
        row, name=f"{row.name}, {label}", study=row.study | EMULATOR, recorded_as=row.name
    )


def to_tolerance():
    rows = [BY_NAME[in_words(each.__name__)].row(tight=True) for each in _solvers(solvers)]
    *others, unstable = map(_emulated, rows)
    return [*others, replace(unstable, recorded_as="unstable levels left out")]


def under_budget(runs):
    def row(problem):
        study = {"model": {"entry": problem.entry}, "budget": {"runs": runs}} | EMULATOR
        name = f"{problem.name}, {runs} runs"
        return Row(
            name, study, problem.exact, problem.qmc[1], is_known_limit=problem.is_known_limit
        )

    return [row(BY_NAME[in_words(each.__name__)]) for each in _solvers(solvers)]


def rare():
    return [_emulated(row) for row in rare_events.rows() if "iid" not in row.name]


def held_out_solvers():
    """Each by sampling, then by the emulator. No constant of either was chosen with these."""
    rows = []
    for model in _solvers(held_out):
        study = {
            "model": {"entry": f"validation.held_out:{model.__name__}"},
            "tolerance": {"rmse": model.tolerance},
        }
        rows.append(Row(in_words(model.__name__), study, float(model().exact), model.tolerance))
        rows.append(_emulated(rows[-1]))
    return rows
