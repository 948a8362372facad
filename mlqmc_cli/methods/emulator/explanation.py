"""What an emulator's answer rests on, what it may have missed, and why it may not serve."""

from collections.abc import Iterator

import numpy as np

from mlqmc_cli.core.summary import BlindSpot
from mlqmc_cli.core.wording import counted, number
from mlqmc_cli.methods.emulator.entry import Check, EmulatorEntry, LevelMeans
from mlqmc_cli.methods.emulator.estimator import FEWEST_FOR_AN_ERROR, EmulatorAssessment
from mlqmc_cli.methods.extrapolation import order_warning
from mlqmc_cli.methods.growth import growing_corrections
from mlqmc_cli.statistics import diagnosis
from mlqmc_cli.statistics.constant_outputs import RULE_OF_THREE
from mlqmc_cli.statistics.emulator.kernel import ROUGHNESS
from mlqmc_cli.statistics.emulator.ladder import Ladder
from mlqmc_cli.statistics.emulator.space import has_value

_OUTPUTS_CHECKED = 4
# A term is called rough from this roughness on.
_ROUGH = 0.08
# An output is said to be predicted poorly if the misses are this share of its spread.
_POOR = 0.1
# The inputs are many if there are fewer than so many runs for each.
_RUNS_AN_INPUT = 4


def entry_of(assessment: EmulatorAssessment) -> EmulatorEntry:
    emulator, layout = assessment.emulator, assessment.statistics.layout
    means, errors = assessment.answer.on_levels, np.sqrt(assessment.level_variance)
    level_means: dict[str, LevelMeans] = {
        name: {"mean": own, "step_error": layout.unpack(errors)[name]}
        for name, own in layout.unpack(means).items()
    }
    ladders = {name: _ladder_of(assessment, name) for name in emulator.layout.names}
    checks = [
        check
        for name in assessment.sources[:_OUTPUTS_CHECKED]
        for check in _checks(name, ladders[name], assessment)
    ]
    return {
        "levels": emulator.levels,
        "batches": assessment.training.batches,
        "logarithms": [name for name, ladder in ladders.items() if ladder.transform.sign],
        "level_means": level_means,
        "checks": checks,
        "words": _words(assessment, checks),
        "warnings": list(_warnings(assessment)),
    }


def _ladder_of(assessment: EmulatorAssessment, output: str) -> Ladder:
    """Of an array, that of the entry with the largest error, or of its leading component."""
    own = assessment.emulator.layout.columns[output]
    column = own.start + int(np.argmax(np.nan_to_num(assessment.error[own])))
    return assessment.emulator.block_of(column).ladders[0]


def _checks(output: str, ladder: Ladder, assessment: EmulatorAssessment) -> Iterator[Check]:
    for term, level in zip(ladder.terms, assessment.emulator.levels, strict=True):
        if not term.scale or len(term.values) < 2:
            continue
        actual, (predicted, std), last = term.values, term.left_out(), 0
        if term.is_tested:
            last = len(term.last_batch[0])
            predicted[-last:], std[-last:] = term.last_batch
        if term is ladder.terms[0]:
            restored = ladder.transform.inverse
            std = np.abs(restored(predicted + std) - restored(predicted - std)) / 2
            actual, predicted = restored(actual), restored(predicted)
        yield {
            "output": output,
            "level": level,
            "actual": actual.tolist(),
            "predicted": predicted.tolist(),
            "std": std.tolist(),
            "last_batch": last,
            "widening": term.widening,
        }


def _words(assessment: EmulatorAssessment, checks: list[Check]) -> str:
    levels, setting = assessment.emulator.levels, assessment.setting
    runs = sum(len(assessment.emulator.runs.levels[level].solved) for level in levels)
    words = f"The estimate comes from an emulator that is fitted to {counted(runs, 'run')}"
    groups = assessment.training.groups
    if reused := sum(
        int((~np.isnan(values[:, 0])).sum())
        for group, values in groups.items()
        if group.is_reused and group.level in levels
    ):
        words += f" ({'all' if reused == runs else reused} reused)"
    if not setting.exact_levels and len(levels) > 1:
        words += f", and extrapolated beyond level {levels[-1]}"
    words += "."
    if dropped := [level for level in assessment.emulator.runs.levels if level < levels[0]]:
        words += f" It leaves out level{'s' * (len(dropped) > 1)} {', '.join(map(str, dropped))}"
        words += ", which did harm" + (" or lacked the finer runs' points." if reused else ".")
    misses = [
        abs(actual - predicted) <= 2 * std
        for each in checks
        for actual, predicted, std in list(
            zip(each["actual"], each["predicted"], each["std"], strict=True)
        )[len(each["actual"]) - each["last_batch"] :]
    ]
    if misses:
        when = "while they were held out" if reused else "before they were run"
        words += (
            f" Of {counted(len(misses), 'value')} that it predicted {when}, "
            f"{sum(misses)} fell within two standard deviations; the error counts the misses."
        )
    if extremes := len(assessment.training.extremes):
        words += f" It was also tested at {counted(extremes, 'extreme input')}."
    return words


def _warnings(assessment: EmulatorAssessment) -> Iterator[str]:
    statistics, setting, emulator = assessment.statistics, assessment.setting, assessment.emulator
    if np.isnan(assessment.std_error).any():
        yield (
            f"The budget is too small for any error, which takes {FEWEST_FOR_AN_ERROR} solved runs "
            "on one level. The estimate is only a first guess."
        )
        return
    if assessment.training.batches == 1:
        yield "The runs were too few to test the emulator on a second batch, so its error is rough."
    if beyond := assessment.beyond_reused_runs:
        yield (
            f"{number(100 * beyond[1], 2)}% of the distribution of {beyond[0]} lies beyond the "
            "runs. The error is wider for that, but it takes the model to go on there as it does "
            "within them. Allow new runs with budget.runs to test that."
        )
    first = assessment.training.scores_at(emulator.runs.levels[emulator.levels[0]].points)
    listed = [each for each in emulator.space.inputs.listed_values if each.chance]
    if missed := [each.chance for each in listed if not has_value(first, each).any()]:
        yield (
            f"The budget left {counted(len(missed), 'value')} that the inputs list untried, with "
            f"chances up to {number(100 * max(missed), 2)}%. The error does not cover a value that "
            "acts unlike the others."
        )
    is_stepping = set(assessment.stepping_outputs) & set(assessment.sources)
    if (
        is_stepping
        or assessment.jumping_outputs
        or assessment.has_too_wide_a_tail
        or _is_poor(assessment)
    ):
        yield (
            f"The emulator serves poorly here, since {why_it_cannot_serve(assessment)}. Its error "
            "is wider for that. With a budget of some thousands of runs, sampling takes over."
        )
    yield from diagnosis.no_variation(
        [each for each in assessment.constants if each.name in assessment.criteria.names]
    )
    yield from diagnosis.diverging(statistics, setting.pooled).values()
    if setting.exact_levels:
        return
    if len(emulator.levels) == 1:
        yield "One level cannot show the bias, so the error leaves it out."
        return
    yield from diagnosis.levels_change_nothing(statistics)
    if not (assessment.goal.has_tolerance and assessment.within_tolerance.all()):
        yield from filter(None, [growing_corrections(assessment)])
    means = np.diff(assessment.answer.on_levels, axis=0)
    noise = np.sqrt(assessment.level_variance[1:])
    for name in assessment.sources:
        own = statistics.layout.columns[name]
        if words := order_warning(setting, emulator.levels[-1], means[:, own], noise[:, own], name):
            yield words


def _worst_source(assessment: EmulatorAssessment) -> str:
    column = assessment.source_column(assessment.worst_column)
    columns = assessment.emulator.layout.columns
    return next(name for name, own in columns.items() if own.start <= column < own.stop)


def _is_poor(assessment: EmulatorAssessment) -> bool:
    term = _ladder_of(assessment, _worst_source(assessment)).terms[0]
    # A calibration needs it accurate only where the posterior lies, and tests that itself.
    is_overall = assessment.setting.calibration is None
    return bool(is_overall and term.typical_miss > _POOR * term.scale and len(term.values) >= 20)


def why_it_cannot_serve(assessment: EmulatorAssessment) -> str:
    """A clause, to follow "since"."""
    if stepping := [name for name in assessment.stepping_outputs if name in assessment.sources]:
        return f"{stepping[0]} takes only a few separate values"
    if jumping := assessment.jumping_outputs:
        return f"{jumping[0]} jumps for some inputs"
    if assessment.has_too_wide_a_tail:
        inputs = assessment.emulator.space.dimension
        return f"a region of failure could hide from its runs among {inputs} inputs"
    if unseen := [each.name for each in assessment.constants if each.name in assessment.sources]:
        return f"{unseen[0]} has not varied, and may be an event that is too rare to have shown"
    name = _worst_source(assessment)
    position = int(np.argmax(assessment.answer.shares[:, assessment.worst_column]))
    term, level = _ladder_of(assessment, name).terms[position], assessment.emulator.levels[position]
    what = f"the correction of {name} on level {level}" if position else name
    inputs = assessment.emulator.space.dimension
    if len(assessment.emulator.terms[0][0]) < _RUNS_AN_INPUT * inputs:
        return f"{inputs} inputs are too many for its runs"
    if term.is_noisy:
        return f"{what} is noisy, or changes faster than the runs can follow"
    if np.exp(term.best.kernel.logs[ROUGHNESS]) > _ROUGH:
        return f"{what} has kinks, jumps or sharp peaks"
    return f"its error for {name} falls too slowly for this tolerance"


def blind_spot(assessment: EmulatorAssessment) -> BlindSpot:
    level = assessment.resolving_level.level
    samples = len(assessment.emulator.runs.levels[level].solved)
    chance, extremes = min(RULE_OF_THREE / samples, 1.0), len(assessment.training.extremes)
    first = assessment.statistics.levels[0]
    words = (
        "Blind spot: a jump or a peak between the runs could have been missed if its chance is "
        f"below {_percent(first.count)}"
    )
    if samples < first.count:
        below = f"below {_percent(samples)}" if samples > 3 else "at any chance"
        words += f", or {below} if only level {level} and finer show it"
    return {
        "level": level,
        "samples": samples,
        "probability": chance,
        "extreme_inputs": extremes,
        "words": f"{words}.",
    }


def _percent(runs: int) -> str:
    return f"{100 * min(RULE_OF_THREE / runs, 1.0):.{0 if runs < 100 else 1}f}%"
