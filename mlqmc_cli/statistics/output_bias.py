"""Each output's bias, from its own corrections.

Outputs of one model may converge at different orders: a smooth one must not vouch for a rough one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.statistics import tuning
from mlqmc_cli.statistics.bias import (
    BiasEstimate,
    RatePrior,
    estimate_bias,
    field_bias,
    recent_size,
)
from mlqmc_cli.statistics.goal import ratio
from mlqmc_cli.statistics.levels import RunStatistics
from mlqmc_cli.statistics.rates import Rates, variance_rates
from mlqmc_cli.statistics.refinement import Meshes

# Any more columns are weighed in classes whose priors lie between the same limits.
_MOST_WEIGHED_ALONE = 16
_BETA_LIMITS, _ONE_SIDEDNESS_LIMITS = (1.6, 2.0, 2.6, 3.0, 3.6), (0.3, 0.55)


@dataclass(frozen=True)
class Corrections:
    """What the corrections show, by column."""

    means: Floats  # (correction, column)
    noise: Floats  # their standard errors, raised where those are likely to be too small
    beta: Floats  # the least that fits, from one correction to the next; NaN if unknown
    one_sidedness: Floats

    @classmethod
    def of(
        cls, statistics: RunStatistics, noise: Floats, given: Rates, wary: bool
    ) -> "Corrections":
        """Unless `wary`, slow rates get no benefit of the doubt: a best guess, not a safe one."""
        quantities = [level.correction for level in statistics.corrections]
        counts = np.array([level.count for level in statistics.corrections])
        means, kurtosis = (
            np.array([level.term.mean for level in statistics.corrections]),
            np.array([s.kurtosis for s in quantities]),
        )
        # The most that mean / E|dQ| may be, on the level that shows it best.
        typical = np.sqrt(np.nan_to_num(np.array([s.variance for s in quantities]) / kurtosis))
        clearest = np.argmin(ratio(noise, typical), axis=0), np.arange(means.shape[1])
        one_sidedness = ratio(np.abs(means[clearest]) + noise[clearest], typical[clearest])
        kurtosis = np.maximum(kurtosis, 3.3)
        if given.beta is None:
            beta = statistics.step * variance_rates(statistics)
            scatter = np.sqrt(kurtosis.max(axis=0) / counts[-1])  # of the last variance, as a share
            least = beta - tuning.BETA_NOISE * scatter / max(len(counts) - 1, 1)
        else:
            beta = least = np.full_like(one_sidedness, statistics.step * given.beta)
        lasting = ~np.array([statistics.unstable(level) for level in statistics.corrections])
        spiky = np.maximum.accumulate(lasting * (kurtosis > tuning.KURTOSIS_OF_SPIKES) * kurtosis)
        kurtosis = np.where(
            beta >= tuning.BETA_WITHOUT_SPIKES,
            kurtosis,
            np.maximum(kurtosis, tuning.SPIKE_GROWTH * spiky),
        )
        noise = noise * (
            1 + np.minimum(tuning.SKEW_NOISE * kurtosis / counts[:, None], tuning.MOST_SKEW_NOISE)
        )
        return cls(means, noise, least, one_sidedness if wary else np.zeros_like(least))

    def pooled(self, size: int) -> "Corrections":
        means, noise = pooled_means(self.means, self.noise, size)
        return Corrections(means, noise, size * self.beta, self.one_sidedness)

    def rate_prior(self, column: int) -> RatePrior:
        beta = float(self.beta[column])
        return RatePrior(None if np.isnan(beta) else beta, float(self.one_sidedness[column]))

    def alike(self, columns: Ints) -> Iterator[Ints]:
        if len(columns) <= _MOST_WEIGHED_ALONE:
            classes = columns
        else:
            beta = np.digitize(np.nan_to_num(self.beta[columns]), _BETA_LIMITS)
            one_sided = np.digitize(self.one_sidedness[columns], _ONE_SIDEDNESS_LIMITS)
            classes = beta * (len(_ONE_SIDEDNESS_LIMITS) + 1) + one_sided
        return (columns[classes == each] for each in sorted(set(classes.tolist())))


def pooled_means(means: Floats, noise: Floats, size: int) -> tuple[Floats, Floats]:
    """The sums of each `size` corrections, counted from the finest, and their standard errors."""
    if size == 1:
        return means, noise
    sums, squares = (
        each[len(each) % size :].reshape(-1, size, each.shape[1]).sum(axis=1)
        for each in (means, noise**2)
    )
    return sums, np.sqrt(squares)


def by_single_levels(
    estimate: BiasEstimate, size: int, corrections: int, levels_ahead: int
) -> BiasEstimate:
    """From an estimate that was made of `Corrections.pooled(size)`."""
    if size == 1:
        return estimate
    below, part = np.divmod(np.arange(levels_ahead + 1), size)
    share = part[:, None] / size
    centre, spread, drift = (
        (1 - share) * rows[below] + share * rows[below + (part > 0)]
        for rows in (estimate.centre, estimate.spread, estimate.drift)
    )
    gains = np.pad(np.repeat(estimate.gains, size, axis=0), ((corrections % size, 0), (0, 0)))
    return BiasEstimate(centre, spread, estimate.alpha / size, estimate.sign, gains, drift)


def bias_of_outputs(
    corrections: Corrections,
    levels_ahead: int,
    alpha: float | None,
    importance: Floats,
    fields: dict[int, slice],
    l2_weights: Floats | None,
    positions: Sequence[float] = (),
    set_aside: float = 0.0,
    meshes: Meshes | None = None,
) -> BiasEstimate:
    """`fields` are judged by their norms, each with the prior of the column that is its key."""
    means, noise = corrections.means, corrections.noise

    def weigher(column: int) -> Callable[..., BiasEstimate]:
        return partial(
            estimate_bias,
            levels_ahead=levels_ahead,
            alpha=alpha,
            rate_prior=corrections.rate_prior(column),
            positions=positions,
            set_aside=set_aside,
            meshes=meshes,
        )

    centre, spread, drift = np.zeros((3, levels_ahead + 1, len(importance)))
    rates, signs = np.zeros((2, len(importance)))
    whole = BiasEstimate(centre, spread, rates, signs, np.zeros_like(means), drift)
    separate = np.ones(len(importance), bool)
    for column, own in fields.items():
        field_bias(whole, own, means, noise, l2_weights, weigher(column))
        separate[own] = False
    weight = recent_size(means, noise) * importance
    for columns in corrections.alike(np.flatnonzero(separate)):
        weigh = weigher(int(columns[np.argmax(weight[columns])]))
        part = weigh(means[:, columns], noise[:, columns], importance=importance[columns])
        centre[:, columns], spread[:, columns] = part.centre, part.spread
        whole.alpha[columns], whole.sign[columns] = part.alpha, part.sign
        whole.gains[:, columns] = part.gains
    return whole
