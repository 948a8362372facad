"""Where an emulator's accuracy matters, for each output that needs more of it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mlqmc_cli.arrays import Floats
from mlqmc_cli.statistics.emulator.emulator import CLOUD_POINTS, Block, Emulator
from mlqmc_cli.statistics.emulator.ladder import Ladder
from mlqmc_cli.statistics.emulator.tails import Tail, resampled
from mlqmc_cli.statistics.functionals import TailMean

REFERENCE_POINTS = 256
# Near a limit, doubt about the side is counted as if the emulator were so many times less sure.
_WARY = 2.0


@dataclass(frozen=True)
class Interest:
    """Points, with weights that sum to 1, at which one ladder should be accurate."""

    ladder: Ladder
    features: Floats
    weights: Floats
    share: float  # among the interests
    scores: Floats | None = None  # of those points, if they are also the best places to run


def least_sure(block: Block) -> Ladder:
    doubts = [each.typical_deviation for each in block.ladders] * np.abs(block.basis).max(axis=1)
    return block.ladders[int(np.argmax(doubts))]


def everywhere(emulator: Emulator, column: int, share: float) -> Interest:
    """For a mean, a spread or an index."""
    space, ladder = emulator.space, least_sure(emulator.block_of(column))
    cloud = space.cloud(emulator.seed, "reference", REFERENCE_POINTS, (1 + space.wider) / 2)
    features, weights = space.features_of(space.at(cloud.scores)), cloud.weights
    if ladder.transform.sign:  # the error of a logarithm counts in proportion to the value
        logs = ladder.limit(ladder.term_means(features))
        weights = weights * np.exp(logs - logs.max())
    return Interest(ladder, features, weights / weights.sum(), share)


def near_the_limit(tail: Tail, share: float) -> Interest:
    """The points that may lie on either side of a threshold or a quantile; for a CVaR, beyond."""
    space, cloud = tail.emulator.space, tail.cloud(4 * CLOUD_POINTS)
    margins, doubts = tail.margins(cloud)
    # An accurate emulator leaves too few points in doubt to choose from.
    band = np.quantile(np.abs(margins), REFERENCE_POINTS / len(cloud) / 2)
    doubts = np.maximum(_WARY * doubts, band)
    inside = ndtr(margins / doubts)
    chances = inside if isinstance(tail.functional, TailMean) else inside * (1 - inside)
    chosen = resampled(cloud.weights * (chances + 1e-12), REFERENCE_POINTS)
    chosen, counts = np.unique(chosen, return_counts=True)
    # Each point's variance then counts relative to its own present one.
    weights, scores = counts / doubts[chosen] ** 2, cloud.scores[chosen]
    features = space.features_of(space.at(scores))
    return Interest(least_sure(tail.block), features, weights / weights.sum(), share, scores)
