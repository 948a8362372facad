"""Corrections grow while the levels are too coarse to resolve a model, and bound no bias then."""

from collections.abc import Iterator

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import number
from mlqmc_cli.methods.assessment import Assessment
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.goal import ratio


def growing_corrections(assessment: Assessment) -> str | None:
    """Says which output's corrections grow so fast that a few more levels could move it."""
    statistics = assessment.statistics
    last = statistics.corrections[-tuning.CORRECTIONS_FOR_GROWTH - 1 :]
    if assessment.setting.exact_levels or not statistics.is_ladder or len(last) < 2:
        return None
    means = np.array([level.term.mean for level in last])
    noise = np.sqrt(np.nan_to_num([level.term.error_variance for level in last]))
    for name, matters in _sizes_that_matter(assessment):
        own = statistics.layout.columns[name]
        # One entry of an array may grow as its bias changes sign, so an array is judged whole.
        sizes, noises = (np.sqrt(np.mean(each[:, own] ** 2, axis=1)) for each in (means, noise))
        barely_fell = len(last) > 2 and sizes[-1] > tuning.FALL_AFTER_GROWTH * sizes[-2]
        if _ends_in_growth(sizes, noises, matters) or (
            barely_fell and _ends_in_growth(sizes[:-1], noises[:-1], matters)
        ):
            return (
                f"The corrections of {name} grow from level to level (the last are "
                f"{', '.join(number(size, 2) for size in sizes)}), so the levels do not resolve it "
                "yet, and its bias may be far larger than stated. Allow finer levels, and check "
                "that they are in order from coarse to fine; or set levels.finest = "
                f"{last[-1].level} to aim at that level's mean."
            )
    return None


def _ends_in_growth(sizes: Floats, noises: Floats, matters: float) -> bool:
    margins = tuning.CLEAR_GROWTH * noises
    before = (sizes + margins)[-tuning.CORRECTIONS_FOR_GROWTH : -1].max()
    growth = min(float(ratio(sizes[-1], sizes[-2])), tuning.FASTEST_GROWTH)
    reach = sizes[-1] * growth**tuning.LEVELS_OF_GROWTH
    return bool(sizes[-1] - margins[-1] > before and reach > matters)


def _sizes_that_matter(assessment: Assessment) -> Iterator[tuple[str, float]]:
    criteria, columns = assessment.criteria, assessment.statistics.layout.columns
    scale: Floats = assessment.error_scale
    if not assessment.goal.has_tolerance:
        scale = criteria.size(np.nan_to_num(assessment.error))
    for name in criteria.names:
        yield name, float(np.sqrt(np.mean(scale[criteria.of_output(name)] ** 2)))
    for each in assessment.setting.derived:
        if each.name in criteria.names and each.of not in criteria.names:
            spread = np.sqrt(np.mean(assessment.spread[columns[each.of]] ** 2))
            yield each.of, tuning.GROWTH_BESIDE_SPREAD * float(spread)
