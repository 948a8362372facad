"""Giles' checks of a multilevel model, in numbers and in words."""

import itertools

import numpy as np

from mlqmc_cli.arrays import Floats, Ints
from mlqmc_cli.estimate.evidence import Evidence, LevelEvidence
from mlqmc_cli.wording import number

HIGH_KURTOSIS = 100.0
_FEWEST_FOR_CONSISTENCY = 8
_FEWEST_FOR_VARIANCE = 16


def consistency(below: LevelEvidence, level: LevelEvidence) -> Floats:
    """Above 1, the level below has another mean as a fine level than as a coarse one.

    The variances are those of iid estimates, which also bound those of a QMC rule in practice.
    """
    assert level.coarse is not None
    # Few samples of a rare event may show no variance, so the two sides lend each other theirs.
    spread = np.maximum(below.fine.variance, level.coarse.variance)
    noise = (
        np.sqrt(spread / below.count)
        + np.sqrt(np.maximum(level.fine.variance, spread) / level.count)
        + np.sqrt(level.correction.variance / level.count)
    )
    rounding = 1e-12 * np.abs(below.fine.mean) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        return np.asarray(np.abs(below.fine.mean - level.coarse.mean) / (3 * noise + rounding))


def broken_couplings(evidence: Evidence, columns: Ints) -> list[str]:
    findings, label = [], evidence.layout.label
    pairs = [
        (level.level, consistency(below, level)[columns])
        for below, level in itertools.pairwise(evidence.levels)
        if min(below.count, level.count) >= _FEWEST_FOR_CONSISTENCY
    ]
    # Among thousands of columns, one passes three standard errors by chance.
    limit = max(1.0, np.sqrt(2 * np.log(len(columns)) + 9) / 3)
    if failed := [(level, values) for level, values in pairs if values.max() > limit]:
        level_number, values = max(failed, key=lambda pair: pair[1].max())
        findings.append(
            f"Broken coupling: the consistency check fails on level "
            f"{', '.join(str(level) for level, _ in failed)} ({number(values.max())} for "
            f"{label(columns[np.argmax(values)])}; it should be below 1). Level {level_number - 1} "
            "has another mean as a coarse level than as a fine one, so the estimate is wrong. "
            "Check restrict, evaluate_pair or sample."
        )
    last = [level for level in evidence.corrections if level.count >= _FEWEST_FOR_VARIANCE][-2:]
    loose = [lv.correction.variance[columns] > 1.2 * lv.fine.variance[columns] for lv in last]
    if len(loose) == 2 and last[-1] is evidence.corrections[-1] and (loose[0] & loose[1]).any():
        column = columns[np.argmax(loose[0] & loose[1])]
        findings.append(
            f"Weak or broken coupling: on the finest levels the corrections of {label(column)} "
            "vary more than the output itself, so the levels save nothing. Fine and coarse must "
            "use the same random input: take all randomness from x."
        )
    return findings


def high_kurtosis(evidence: Evidence, columns: Ints) -> list[str]:
    kurtosis = np.array([level.correction.kurtosis[columns] for level in evidence.levels])
    if kurtosis.max() <= HIGH_KURTOSIS:
        return []
    row, column = np.unravel_index(np.argmax(kurtosis), kurtosis.shape)
    return [
        f"High kurtosis ({number(kurtosis.max())}) of {evidence.layout.label(columns[column])} on "
        f"level {evidence.levels[row].level}: a few rare samples carry its variance, so the error "
        "estimate is less sure. Smooth a discontinuous output if you can, or confirm the error "
        "with `mlqmc verify`."
    ]


def constant_outputs(evidence: Evidence, names: list[str]) -> list[str]:
    varies = np.any([level.fine.variance != 0 for level in evidence.levels], axis=0)
    return [name for name in names if not np.asarray(varies)[evidence.layout.columns[name]].any()]


def no_variation(evidence: Evidence, names: list[str]) -> list[str]:
    if not (constant := constant_outputs(evidence, names)):
        return []
    samples = sum(level.count for level in evidence.levels)
    return [
        f"No variation was seen in {', '.join(constant)} over {samples:,} samples. An event "
        f"rarer than about {number(min(3 / samples, 1), 2)} could have been missed."
    ]
