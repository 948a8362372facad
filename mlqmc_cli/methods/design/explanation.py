"""What a design study found, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import counted, listed, number
from mlqmc_cli.methods.design.candidate import Candidate
from mlqmc_cli.methods.design.choice import Choice
from mlqmc_cli.methods.design.estimator import DesignAssessment
from mlqmc_cli.methods.design.problem import Problem, Response


def _against_limit(candidate: Candidate, response: Response) -> str:
    return (
        f"{response.label} is {number(candidate.value(response))} with an error bound of "
        f"{number(candidate.bound[response.column], 2)}, against a limit of at "
        f"{'most' if response.sign > 0 else 'least'} {response.limit:g}"
    )


def _unmet(chosen: Candidate, responses: Sequence[Response]) -> str:
    unmet = [each for each in responses if not chosen.meets(each, 0.0)]
    unmet = unmet or [each for each in responses if not chosen.meets(each)]
    return "; and ".join(_against_limit(chosen, each) for each in unmet)


def none_feasible(choice: Choice) -> str:
    return (
        f"No design is feasible. {_nearest(choice)}. Loosen that limit, which reuses every run, or "
        "widen the variables."
    )


def _nearest(choice: Choice) -> str:
    search, chosen = choice.search, choice.chosen
    design = search.problem.in_words(chosen.design)
    return (
        f"The nearest is {design}, where {_unmet(chosen, search.responses) or 'the solver fails'}"
    )


def shortfall(assessment: DesignAssessment) -> str:
    """What keeps the run from converging, as a clause."""
    choice, problem = assessment.choice, assessment.problem
    candidates = [choice.chosen] if choice else assessment.candidates
    worst = max(candidates, key=lambda each: each.shortfall.max())
    if np.isnan(worst.bound).any():
        return "the runs or the levels were too few for any error"
    if choice and not choice.is_feasible:
        return f"no design was shown to be feasible. {_nearest(choice)}"
    if worst.shortfall.max() > 1:
        return f"{worst.assessment.shortfall()} at {problem.in_words(worst.design)}"
    if choice and choice.gap_share > 1:
        objective = choice.search.responses[0]
        return (
            f"another design could still be better in {objective.label} by "
            f"{number(choice.gap, 2)}, against a tolerance of "
            f"{number(worst.tolerance[objective.column], 2)}"
        )
    return "further runs had yet to confirm the result"


def choice_in_words(assessment: DesignAssessment, choice: Choice) -> str:
    problem, chosen, objective = assessment.problem, choice.chosen, choice.search.responses[0]
    design, setting = problem.in_words(chosen.design), assessment.setting
    if not assessment.is_feasible:
        return (
            f"No design was shown to be feasible. The outputs are those of the nearest: {design}."
        )
    words = f"The best design is {design}."
    if problem.constraints:
        mesh = "" if setting.exact_levels else ", that of the mesh included"
        level = f" on level {setting.last}" * (setting.exact_levels and setting.last > 0)
        words += f" It meets every constraint{level} with its error{mesh}."
    if choice.gap:
        gap = number(choice.gap, 2)
        words += f" No other design should improve {objective.label} by more than {gap}."
    else:
        words += " No other design should be better."
    if choice.is_confirmed and (row := assessment.tried.row_of(chosen.design)) is not None:
        runs = counted(int(assessment.tried.runs[row]), "point")
        words += f" The solver was run at this design, for {runs} of the inputs."
    at_ends = [
        each.name
        for each, place in zip(problem.variables, chosen.design, strict=True)
        if not each.values and min(place, 1 - place) < 1e-6
    ]
    if at_ends:
        words += f" It is at the end of the range of {listed(at_ends)}."
    return words


def doubts_about(assessment: DesignAssessment, choice: Choice) -> Iterator[str]:
    if not assessment.is_feasible:
        return
    if not choice.is_confirmed:
        yield "No solver run has confirmed the chosen design: its figures are the emulator's alone."
    if choice.is_a_tie and choice.gap_share > 1:
        assert choice.at_rival is not None
        yield (
            f"The design {assessment.problem.in_words(choice.at_rival.design)} may be better, but "
            "it is too near a limit to be called feasible: "
            f"{_unmet(choice.at_rival, assessment.responses)}."
        )


def sweep_in_words(problem: Problem, first: Floats) -> str:
    return (
        f"The sweep has {counted(len(problem.swept), 'design')}. Any tolerance binds each. "
        f"Changes are from {problem.in_words(first)}."
    )
