"""What a posterior shows about the model and the data: reasons not to take it at face value."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, ndtri

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.wording import counted, listed, number
from mlqmc_cli.methods.calibration.posterior import Posterior
from mlqmc_cli.statistics.measurements import Calibration

# A model does not fit if noise gives such misses with less than this chance.
_MISFIT = 0.005
# Misses form a pattern if neighbours are correlated by so many standard errors.
_PATTERN, _READINGS_FOR_A_PATTERN = 3.0, 10
# An input is not informed if it keeps this share of its prior's spread, and if its distribution
# function moves by less than that, as a normal one does under a shift of 0.3 deviations.
_UNINFORMED_SPREAD, _UNINFORMED_DISTANCE = 0.88, 0.12
# It is tied to others if it keeps this much of its prior's spread, of which they leave that share.
_LOOSE, _LEFT_BY_OTHERS = 0.35, 0.25
_MOST_FOR_TIES = 24
# A prior's edge is this quantile. A posterior presses against it if this share of it lies beyond,
# or within so many of its standard deviations, and that is more than twice the prior's share.
_EDGE, _SHARE_AT_EDGE, _NEAR_EDGE = 0.0005, 0.04, 0.25
# Modes are separate if the density between them is below this share of the lower peak, and each
# side has that share of the draws. It takes so many distinct draws to tell.
_VALLEY, _SHARE_OF_A_MODE, _DRAWS_FOR_MODES = 0.25, 0.03, 1000
# A noise level is unsure if its 95% quantile is so many times its 5% quantile.
_UNSURE_NOISE = 10.0
# With fewer distinct draws, nothing about a posterior's shape can be told.
_FEWEST_DISTINCT = 30
_NAMES_SHOWN = 4


def chi_square(calibration: Calibration, posterior: Posterior) -> tuple[float, float] | None:
    """Its mean under the posterior and its p-value, for the readings with known noise.

    If the model is right, that of one draw has a degree of freedom for each reading.
    """
    if not (known := np.array([each.noise is not None for each in calibration.readings])).any():
        return None
    squares = _misses(calibration, posterior)[:, known] ** 2
    value = float(squares.sum(axis=1).mean())
    return value, float(chdtrc(known.sum(), value))


def _misses(calibration: Calibration, posterior: Posterior) -> Floats:
    """In standard deviations, as (draw, reading)."""
    return (calibration.values - posterior.predicted) / np.hypot(posterior.noise, posterior.doubts)


def misfit(calibration: Calibration, posterior: Posterior) -> str:
    """A warning if the model cannot fit the data, and otherwise nothing."""
    misses, found = _misses(calibration, posterior).mean(axis=0), chi_square(calibration, posterior)
    if found and found[1] < _MISFIT:
        known = [each.noise is not None for each in calibration.readings]
        worst = int(np.argmax(np.abs(misses) * known))
        reading = calibration.readings[worst]
        return (
            f"The model cannot fit the data within the noise: chi-square is {number(found[0])} for "
            f"{counted(sum(known), 'reading')}. The worst is {reading.label} on line "
            f"{reading.line}, which is off by {number(abs(misses[worst]), 2)} standard deviations. "
            "So the posterior is likely too tight, and may be wrong. Check the data, its units, "
            'the priors and the model, or set the noise to "unknown".'
        )
    for output, along in _patterns(calibration, misses):
        return (
            f"The model cannot fit the shape of the data: the misses of {output} form a pattern "
            f"along {along}, and noise would not. So the posterior is likely too tight, and may be "
            "wrong. The model may lack an effect, or the readings share an error."
        )
    return ""


def _patterns(calibration: Calibration, misses: Floats) -> Iterator[tuple[str, str]]:
    """Outputs whose misses resemble their neighbours', and the order in which they do."""
    labels = calibration.inputs.labels(calibration.dimension)
    for output in dict.fromkeys(each.output for each in calibration.readings):
        own = np.flatnonzero([each.output == output for each in calibration.readings])
        if len(own) < _READINGS_FOR_A_PATTERN:
            continue
        indices = sorted({calibration.readings[k].index for k in own})
        entry = np.array([indices.index(calibration.readings[k].index) for k in own])
        experiment = calibration.experiments[own]
        orders = {"its entries": np.lexsort((entry, experiment))} if len(indices) > 1 else {}
        for j, column in zip(calibration.fixed, calibration.conditions.T, strict=True):
            orders[labels[j]] = np.lexsort((column[experiment], entry))
        for along, order in orders.items():
            ordered = misses[own][order]
            if ordered[1:] @ ordered[:-1] * len(own) ** 0.5 > _PATTERN * (ordered @ ordered):
                yield output, along


def warnings(calibration: Calibration, posterior: Posterior, prior: Floats) -> Iterator[str]:
    """`prior` holds draws of the calibrated inputs, each column sorted."""
    if (distinct := len(np.unique(posterior.scores, axis=0))) < _FEWEST_DISTINCT:
        yield (
            f"The posterior rests on only {counted(distinct, 'sample')}, so its spreads and "
            "quantiles may be far too tight. Allow more runs, or narrow the priors."
        )
        return
    yield from filter(None, [misfit(calibration, posterior)])
    labels, draws = posterior.labels[: prior.shape[1]], posterior.draws[:, : prior.shape[1]]
    is_listed = np.array([len(np.unique(each)) < len(prior) / 4 for each in prior.T])
    scores, of_prior = (_in_scores_of(prior, each) for each in (draws, prior))
    spreads = scores.std(axis=0) / np.maximum(of_prior.std(axis=0), 1e-300)
    ties = _ties(scores, spreads)
    for tie in ties:
        yield (
            f"The data cannot tell {_names([labels[j] for j in tie])} apart: it fixes only a "
            "combination of them, and the priors decide the rest. Use their joint draws, and not "
            "each mean by itself. Another kind of measurement could separate them."
        )
    is_unmoved = np.array(list(map(_distance, prior.T, draws.T))) < _UNINFORMED_DISTANCE
    is_uninformed = (np.abs(spreads - 1) < 1 - _UNINFORMED_SPREAD) & is_unmoved
    tied = {j for tie in ties for j in tie}
    if names := [labels[j] for j in np.flatnonzero(is_uninformed) if j not in tied]:
        yield f"The data says next to nothing about {_names(names)}: the posterior is the prior."
    for side, sign in (("lower", -1), ("upper", 1)):
        presses = _presses(sign * draws, sign * prior) & ~is_listed
        if names := [labels[j] for j in np.flatnonzero(presses)]:
            yield (
                f"The posterior of {_names(names)} presses against the {side} edge of the prior. "
                "The data may call for values beyond it, and the other inputs then make up for "
                "that. Widen the prior, or check the model and the units."
            )
    if len(np.unique(draws, axis=0)) >= _DRAWS_FOR_MODES and (
        names := [labels[j] for j in np.flatnonzero(~is_listed) if _has_modes(draws[:, j])]
    ):
        yield (
            f"The posterior of {_names(names)} has separate modes, so its mean may be a value that "
            "does not fit at all. See `mlqmc report plot --kind posterior`."
        )
    for name, levels in zip(calibration.unknown, posterior.draws.T[len(labels) :], strict=True):
        if (ends := np.quantile(levels, [0.05, 0.95]))[1] > _UNSURE_NOISE * ends[0]:
            yield (
                f"The readings of {name} are too few to show their noise, which may lie anywhere "
                f"from {number(ends[0], 2)} to {number(ends[1], 2)}. The posterior's spread is as "
                "unsure as that. Give the noise, or add readings."
            )


def _names(labels: list[str]) -> str:
    if len(labels) > _NAMES_SHOWN + 1:
        return listed([*labels[:_NAMES_SHOWN], f"{len(labels) - _NAMES_SHOWN} more"])
    return listed(labels)


def _in_scores_of(prior: Floats, values: Floats) -> Floats:
    """Each column, on the scale that makes its prior standard normal."""
    ranks = [
        np.searchsorted(own, column, "left") + np.searchsorted(own, column, "right")
        for own, column in zip(prior.T, values.T, strict=True)
    ]
    return np.asarray(ndtri((np.transpose(ranks) + 1) / (2 * len(prior) + 2)))


def _distance(prior: Floats, draws: Floats) -> float:
    """Kolmogorov's: the largest difference of the two distribution functions."""
    before, after = (
        np.searchsorted(each, prior, "right") / len(each) for each in (prior, np.sort(draws))
    )
    return float(np.abs(after - before).max())


def _ties(scores: Floats, spreads: Floats) -> list[list[int]]:
    """Sets of inputs in which one is loose by itself, and tight once the others are given."""
    found: list[set[int]] = []
    scores, count = scores[:: max(len(scores) // 2048, 1)], scores.shape[1]
    for j in np.flatnonzero(spreads > _LOOSE).tolist() if count <= _MOST_FOR_TIES else ():
        others = [k for k in range(count) if k != j]
        if _left(scores, j, others) > _LEFT_BY_OTHERS:
            continue
        for k in sorted(others, key=lambda k: -_left(scores, j, [k])):
            if _left(scores, j, fewer := [each for each in others if each != k]) < _LEFT_BY_OTHERS:
                others = fewer
        tie = {j, *others}
        found = [each for each in found if not each & tie] + [
            tie.union(*(each for each in found if each & tie))
        ]
    return [sorted(each) for each in found]


def _left(scores: Floats, column: int, given: list[int]) -> float:
    """The share of its spread, or of its square's, that cubics in the `given` columns leave."""
    basis = np.hstack([np.ones((len(scores), 1)), *(scores[:, given] ** p for p in (1, 2, 3))])
    targets = np.column_stack(
        [scores[:, column], (scores[:, column] - scores[:, column].mean()) ** 2]
    )
    left = targets - basis @ np.linalg.lstsq(basis, targets)[0]
    return float((left.std(axis=0) / np.maximum(targets.std(axis=0), 1e-300)).min())


def _presses(draws: Floats, prior: Floats) -> Floats:
    """By column, against the upper edge."""
    near = np.quantile(prior, 1 - _EDGE, axis=0) - _NEAR_EDGE * draws.std(axis=0)
    share = (draws > near).mean(axis=0)
    return np.asarray((share > _SHARE_AT_EDGE) & (share > 2 * (prior > near).mean(axis=0)))


def _has_modes(draws: Floats) -> bool:
    ends = np.quantile(draws, [0.005, 0.995])
    if not ends[1] - ends[0] > 1e-12 * np.abs(ends).max():
        return False
    counts = np.histogram(draws, 24, tuple(ends))[0]
    below = np.cumsum(counts) / len(draws)
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    has_sides = (below > _SHARE_OF_A_MODE) & (below < below[-1] - _SHARE_OF_A_MODE)
    return bool((has_sides & (counts < _VALLEY * peaks)).any())
