"""From a fitted emulator to the plain numbers that standalone.py predicts from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.report.prediction.standalone import Data
from mlqmc_cli.report.stored_emulator import StoredEmulator
from mlqmc_cli.statistics.emulator.emulator import Emulator
from mlqmc_cli.statistics.emulator.kernel import SCALE_STEP, SCALES
from mlqmc_cli.statistics.emulator.ladder import Ladder
from mlqmc_cli.statistics.emulator.process import CONSTANT_VARIANCE
from mlqmc_cli.statistics.emulator.term import Term

# The runs cover an input up to this share of their range beyond it.
_MARGIN = 0.05
# Taken together, they cover the inputs as far from the centre as they lie themselves, or as this
# share of the inputs' distribution does, which is judged on so many points.
_USUAL, _USUAL_POINTS = 0.999, 2**12
# Inputs may be all but dependent, so no direction is taken to have less than this variance.
_LEAST_VARIANCE = 1e-4
# An input with up to so many values is covered only at those that were run, to this rounding.
_SHORT_LIST, _ROUNDING = 8, 1e-6


def frozen(stored: StoredEmulator, wanted: Layout) -> Data:
    """In the types of JSON. Its columns are those of `wanted`."""
    emulator = stored.emulator
    found = {
        "features": list(map(asdict, emulator.space.features)),
        "most_runs": max(len(runs) for runs, _ in emulator.terms),
        "region": _region(emulator),
        "blocks": list(_blocks(stored, wanted)),
    }
    return dict(_plain(found))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _blocks(stored: StoredEmulator, wanted: Layout) -> Iterator[Data]:
    layout = stored.emulator.layout
    places = np.full(layout.width, -1)
    for name, own in wanted.columns.items():
        places[layout.columns[name]] = np.arange(own.start, own.stop)
    for block in stored.emulator.blocks:
        if (kept := places[block.columns] >= 0).any():
            yield {
                "columns": places[block.columns][kept],
                "centre": block.centre[kept],
                "basis": block.basis[:, kept],
                "rest": block.rest[kept],
                "components": [_ladder(each, stored.doubt_factor) for each in block.ladders],
            }


def _ladder(ladder: Ladder, doubt_factor: float) -> Data:
    features, count = ladder.context.features, len(ladder.terms)
    means = ladder.term_means(features)
    # The paths hold the sampled hyperparameters and the widening. Some of their error is the same
    # at every point: what the mean of a term adds to the extrapolation, and its least error.
    paths, terms, everywhere = ladder.deviations(features, means), [], []
    for position, term in enumerate(ladder.terms):
        below = ladder.belows(means)[position]
        own = ladder.influences[0][position] * term.deviations(features, below)
        everywhere.append((paths[position] - own)[:, 0])
        noise = term.scale**2 * term.best.noise_variance
        likeliest = term.mean_and_variance(features, below)[1] + noise
        # Paths are too slow for a million points, so the likeliest process is scaled to them.
        ratios = (own**2).mean(axis=0) / np.where(likeliest > 0, likeliest, 1)
        factor = term.scale**2 * float(ratios @ ladder.context.weights)
        leaning = ladder.belows(np.eye(count))[position]
        terms.append(_term(term) | {"factor": factor, "leaning": leaning})
    steps = np.abs(means).max(axis=1)
    limit, doubts = (_affine(each, steps) for each in (ladder.limit, ladder.mesh_doubts))
    return {
        "terms": terms,
        "variance": np.mean(np.sum(everywhere, axis=0) ** 2) + np.mean(ladder.noise_by_path**2),
        "limit_offset": limit[0],
        "limit_slopes": limit[1],
        "doubt_offsets": doubts[0] / doubt_factor,
        "doubt_slopes": doubts[1] / doubt_factor,
        "sign": ladder.transform.sign,
        "highest": ladder.transform.highest,
    }


def _affine(of_means: Callable[[Floats], Floats], steps: Floats) -> tuple[Floats, Floats]:
    """A function of the terms' means at 0, and its slopes. `steps` are their usual sizes."""
    steps = np.where(steps > 0, steps, 1.0)
    values = of_means(np.column_stack([0 * steps, np.diag(steps)]))
    return values[..., 0], (values[..., 1:] - values[..., :1]) / steps


def _term(term: Term) -> Data:
    """The polynomials, the slope and the constant are one linear part of the kernel."""
    process, guess = term.best, term.guess
    kernel, sites, runs = process.kernel, process.sites, len(process.values)
    leaning = guess.slope_deviation / (guess.scale or 1)
    polynomials = (sites.polynomials * kernel.polynomial_variances).T
    return {
        "offset": guess.offset,
        "slope": guess.slope,
        "centre": guess.centre,
        "lengths": kernel.lengths,
        "runs": sites.features / kernel.lengths,
        "scale_variances": kernel.scale_variances,
        "rates": SCALE_STEP ** np.arange(SCALES) / 2,
        "linear_variances": np.r_[kernel.polynomial_variances, leaning**2, CONSTANT_VARIANCE],
        "linear_with_runs": np.vstack(
            [polynomials, leaning * sites.below, np.full(runs, CONSTANT_VARIANCE)]
        ),
        "whitening": process.whitened(np.eye(runs)).T,
        "weights": term.scale * process.weights,
        "noise": process.noise_variance,
    }


def _region(emulator: Emulator) -> Data:
    """That which the solved runs cover: in each input, in all together, and away from failures."""
    space, levels = emulator.space, [emulator.runs.levels[level] for level in emulator.levels]
    tried = np.concatenate([level.points for level in levels])
    solved = np.unique(np.concatenate([level.solved.points for level in levels]))
    x, runs = emulator.runs.x[solved], emulator.features[solved]
    cloud = space.cloud(emulator.seed, "region", _USUAL_POINTS)
    usual = space.at(cloud.scores)
    features, margin = space.features_of(usual), _MARGIN * np.ptp(x, axis=0)
    centre = cloud.weights @ features
    whitening = _whitening(features, cloud.weights, [f.kind != "is" for f in space.features])
    of_usual, of_runs = ((((each - centre) @ whitening) ** 2).sum(1) for each in (features, runs))
    return {
        "low": x.min(axis=0) - margin,
        "high": x.max(axis=0) + margin,
        "centre": centre,
        "whitening": whitening,
        "reach": (1 + 2 * _MARGIN) ** 2 * max(np.quantile(of_usual, _USUAL), of_runs.max()),
        "listed": [
            {"coordinate": j, "values": np.unique(own), "slack": _ROUNDING * np.abs(own).max()}
            for j, own in enumerate(x.T)
            if len(np.unique(usual[:, j])) <= _SHORT_LIST
        ],
        "solved": runs,
        "failed": emulator.features[np.setdiff1d(tried, solved)],
    }


def _whitening(features: Floats, weights: Floats, counts: Sequence[bool]) -> Floats:
    """For Mahalanobis's distance in those features that `counts`."""
    covariance = np.atleast_2d(np.cov((features * counts).T, aweights=weights))
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(np.diag(counts) @ directions / np.sqrt(variances.clip(_LEAST_VARIANCE)))
