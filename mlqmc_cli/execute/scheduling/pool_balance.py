"""Sharing samples among pools of unlike workers, for the least wall time.

Adcock, Ye, Jofre and Iaccarino (2020), problem (9), for any number of pools and any rate of
convergence. Tables are (level, pool); infinity bars a pool from a level.
"""

import math
from collections.abc import Sequence

import numpy as np

from mlqmc_cli.arrays import Floats, Ints

_SHARPNESS = 4.0 ** np.arange(17)
_NEWTON_STEPS = 30


def pool_weights(variance: Floats, times: Floats, lambda_: float) -> Floats:
    """The weights w that solve the dual problem: a sample of level l costs min_p w_p times_lp.

    `times` is what a sample adds to a pool's wall time, and a level's error is proportional to
    sqrt(variance) N^-lambda. The minimum is softened, and then sharpened step by step.
    """
    share = 2 * lambda_ / (2 * lambda_ + 1)
    useful = np.isfinite(times).any(axis=0)
    log_times = np.log(times[:, useful])
    tiny = max(variance.max(), 1e-200) * 1e-100
    log_size = (1 - share) * np.log(np.maximum(variance, tiny))
    log_size -= np.max(log_size + share * log_times.min(axis=1))

    def dual(log_weights: Floats, sharpness: float) -> tuple[float, Floats, Floats]:
        """Its value, what each level spends, and how that is spread over the pools."""
        log_prices = log_times + log_weights
        lowest = log_prices.min(axis=1)
        spread = np.exp(sharpness * (lowest[:, None] - log_prices))
        total = spread.sum(axis=1)
        spent = np.exp(log_size + share * (lowest - np.log(total) / sharpness))
        return spent.sum() / share - np.exp(log_weights).sum(), spent, spread / total[:, None]

    log_weights = np.zeros(log_times.shape[1])
    for sharpness in _SHARPNESS:
        for _ in range(_NEWTON_STEPS):
            value, spent, spread = dual(log_weights, sharpness)
            earned, weights = spent @ spread, np.exp(log_weights)
            common = spread.T @ (spent[:, None] * spread)
            apart = np.diag(np.diag(common)) - common
            curvature = sharpness * (apart - np.diag(apart.sum(axis=1))) - share * common
            step = np.linalg.solve(
                curvature + np.diag(np.maximum(earned, weights)), earned - weights
            )
            while np.abs(step).max() * sharpness > 1e-3:
                if dual(log_weights + step, sharpness)[0] >= value - 1e-14 * abs(value):
                    break
                step /= 2
            log_weights += step
            if np.abs(step).max() * sharpness <= 1e-3:
                break
    found = np.zeros(times.shape[1])
    found[useful] = np.exp(log_weights - log_weights.max())
    return np.asarray(found / found.sum())


def prices(weights: Floats, times: Floats) -> Floats:
    """By level: what one more sample adds to the wall time when the pools finish together."""
    return np.asarray(np.min(np.where(weights > 0, weights, 1.0) * times, axis=-1))


def time_alone(samples: Floats, price: Floats, own_times: Floats, lambda_: float) -> float:
    """What one pool would take for the error of the optimal `samples`, with counts of its own.

    An infinite lambda keeps the counts.
    """
    if not np.isfinite(own_times).all():
        return math.inf
    share, spent = 1 / (1 + 0.5 / lambda_), samples * price
    if not spent.any():
        return 0.0
    return float(
        spent.sum() * np.average((own_times / price) ** share, weights=spent) ** (1 / share)
    )


def balanced_split(samples: Floats, times: Floats) -> tuple[Floats, float]:
    """Fractional samples by level and pool that end soonest, and when."""
    levels, pools = times.shape
    unit = float(samples @ times.min(axis=1))
    if pools == 1 or unit == 0:
        return samples[:, None] * np.eye(pools)[times.argmin(axis=1)], unit

    from scipy.optimize import linprog

    loads = np.where(np.isfinite(times), times, 0) * samples[:, None] / unit
    allowed = np.isfinite(times) & (loads < 1e9)
    by_pool = np.tile(np.eye(pools), levels) * np.where(allowed, loads, 0).ravel()
    solution = linprog(
        np.append(np.zeros(times.size), 1),
        A_ub=np.column_stack([by_pool, -np.ones(pools)]),
        b_ub=np.zeros(pools),
        A_eq=np.column_stack([np.repeat(np.eye(levels), pools, axis=1), np.zeros(levels)]),
        b_eq=np.ones(levels),
        bounds=[*((0, int(may)) for may in allowed.ravel()), (0, None)],
    )
    fractions = solution.x[:-1].reshape(times.shape).clip(0)
    fractions /= fractions.sum(axis=1, keepdims=True)
    return fractions * samples[:, None], float(unit * (fractions * loads).sum(axis=0).max())


def rounded_split(split: Floats, samples: Sequence[int]) -> Ints:
    """Whole samples in the proportions of `split`, adding up to `samples`."""
    reached = np.cumsum(split, axis=1)
    reached = np.divide(reached, reached[:, -1:], where=reached[:, -1:] > 0, out=reached * 0 + 1)
    whole = np.rint(reached * np.array(samples)[:, None]).astype(np.int64)
    return np.asarray(np.diff(whole, axis=1, prepend=0))


def makespan(samples: Sequence[int], seconds: Floats, workers: int, cores: Sequence[int]) -> float:
    """When the last sample ends, if each goes to the first free workers, widest and longest first.

    `seconds` is by level, summed over the `cores` workers that share a sample.
    """
    free = np.zeros(workers)
    for count, each, width in sorted(
        zip(samples, seconds, cores, strict=True), key=lambda row: (-row[2], -row[1])
    ):
        if count:
            teams = free[: workers - workers % width].reshape(-1, width)
            starts = teams.max(axis=1)
            taken = _deal(starts, int(count), each / width)
            teams[taken > 0] = (starts + taken * each / width)[taken > 0, None]
    return float(free.max())


def _deal(starts: Floats, count: int, seconds: float) -> Floats:
    """How many of `count` equal tasks each worker takes."""
    ordered = np.sort(starts)
    water = np.min((np.cumsum(ordered) + count * seconds) / np.arange(1, len(starts) + 1))
    taken = np.floor(((water - starts) / seconds).clip(0))
    taken[np.argsort(starts + taken * seconds)[: max(count - int(taken.sum()), 0)]] += 1
    return np.asarray(taken)


def whole_makespan(
    split: Ints, seconds: Floats, workers: Sequence[int], cores: Sequence[int]
) -> float:
    return max(
        makespan(list(split[:, pool]), seconds[:, pool], size, cores)
        for pool, size in enumerate(workers)
    )


def whole_split(
    samples: Sequence[int], seconds: Floats, workers: Sequence[int], cores: Sequence[int]
) -> Ints:
    """Whole samples by level and pool. `seconds` is a sample's work on one of a pool's workers.

    A pool is kept from samples of which a single one would outlast the rest of the work, and the
    rounding is then mended by moving single samples while that helps.
    """
    if not len(samples):
        return np.zeros(seconds.shape, np.int64)
    durations = seconds / np.array(cores)[:, None]
    best: tuple[float, Ints] | None = None
    longest = float(durations[np.isfinite(durations)].max())
    while longest >= durations.min(axis=1).max():
        times = np.where(durations <= longest, seconds, np.inf) / workers
        fractional, balanced = balanced_split(np.array(samples, float), times)
        end, split = _mended(rounded_split(fractional, samples), seconds, workers, cores)
        if best is None or end < best[0]:
            best = end, split
        if best[0] <= 1.02 * balanced:
            break
        longest = float(durations.max(initial=0, where=durations < longest))
    assert best is not None
    return best[1]


def _mended(
    split: Ints, seconds: Floats, workers: Sequence[int], cores: Sequence[int]
) -> tuple[float, Ints]:
    def end(column: Ints, pool: int) -> float:
        return makespan(list(column), seconds[:, pool], workers[pool], cores)

    ends = np.array([end(column, pool) for pool, column in enumerate(split.T)])
    one = np.eye(len(split), dtype=np.int64)
    for _ in range(4 * split.size):
        last = int(np.argmax(ends))
        moves = [
            (
                end(split[:, last] - one[level], last),
                end(split[:, pool] + one[level], pool),
                level,
                pool,
            )
            for level, pool in np.argwhere(np.isfinite(seconds) & (split[:, [last]] > 0))
            if pool != last
        ]
        move = min(moves, key=lambda move: max(move[:2]), default=None)
        if move is None or max(move[:2]) > 0.999 * ends[last]:
            break
        ends[last], ends[move[3]], level, pool = move
        split[level, last] -= 1
        split[level, pool] += 1
    return float(ends.max()), split
