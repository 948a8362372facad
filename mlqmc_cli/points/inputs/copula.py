"""Rank correlations between inputs, by a Gaussian copula."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core import limits
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import ModelKeyError

# An eigenvalue of a correlation matrix below this is 0 but for rounding.
ROUNDING = 1e-10


def square_root(correlation: Floats) -> Floats:
    """F with F F^T = correlation. Unlike eigenvectors it is unique, and so alike on any machine."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    if eigenvalues[0] > ROUNDING:
        return np.asarray(np.linalg.cholesky(correlation), float)
    return np.asarray((eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T)


@dataclass(frozen=True)
class Copula:
    coordinates: list[int]  # those that are correlated with any other, in rising order
    factor: Floats

    def correlate(self, normal: Floats) -> None:
        normal[:, self.coordinates] = normal[:, self.coordinates] @ self.factor.T


def copula_of(ranks: Mapping[str, Mapping[str, float]], labels: Sequence[str]) -> Copula | None:
    """`labels` name the coordinates."""
    position = {label: index for index, label in enumerate(labels)} if ranks else {}
    pairs: dict[tuple[int, int], float] = {}
    for first, second, rank in ((a, b, r) for a, row in ranks.items() for b, r in row.items()):
        key = f"correlations.{first}.{second}"
        for name in (first, second):
            if name not in position:
                hint = suggest(f"{name}[0]" if f"{name}[0]" in position else name, labels[:50])
                raise ModelKeyError(key, f"'{name}' is not a random scalar input. {hint}")
        if first == second:
            if rank != 1:
                raise ModelKeyError(key, "an input's correlation with itself is 1. Remove it")
            continue
        i, j = sorted((position[first], position[second]))
        if pairs.setdefault((i, j), rank) != rank:
            raise ModelKeyError(key, f"is also given as {pairs[i, j]:g}. Keep one")
    if not (coordinates := sorted({each for pair in pairs for each in pair})):
        return None
    if len(coordinates) > limits.CORRELATED:
        raise ModelKeyError("correlations", f"at most {limits.CORRELATED:,} inputs can have any")
    matrix = np.eye(len(coordinates))
    for pair, rank in pairs.items():
        i, j = map(coordinates.index, pair)
        # Normal variables with this correlation have Spearman's correlation `rank`.
        matrix[i, j] = matrix[j, i] = 2 * np.sin(np.pi * rank / 6)
    if not _is_possible(matrix, range(len(matrix))):
        raise ModelKeyError("correlations", _explanation(matrix, [labels[c] for c in coordinates]))
    return Copula(coordinates, square_root(matrix))


def _is_possible(matrix: Floats, members: Sequence[int]) -> bool:
    return bool(np.linalg.eigvalsh(matrix[np.ix_(members, members)])[0] >= -ROUNDING)


def _explanation(matrix: Floats, names: list[str]) -> str:
    """Names a smallest set of inputs that is in conflict, and the range that one pair may have."""
    members = list(range(len(matrix)))
    for member in members[::-1]:
        if not _is_possible(matrix, others := [each for each in members if each != member]):
            members = others
    pairs = itertools.combinations(members, 2)
    i, j = min(pairs, key=lambda pair: abs(matrix[pair]))
    rest = [each for each in members if each not in (i, j)]
    # Given the others, the pair's partial correlation must lie in [-1, 1].
    cross = matrix[np.ix_([i, j], rest)]
    explained = cross @ np.linalg.pinv(matrix[np.ix_(rest, rest)]) @ cross.T
    reach = np.sqrt(np.prod((1 - np.diag(explained)).clip(0)))
    values = np.array([explained[0, 1] - reach, explained[0, 1] + reach, matrix[i, j]])
    low, high, given = 6 / np.pi * np.arcsin(values / 2)
    return (
        f"those of {', '.join(names[each] for each in members)} cannot all hold. Given the others, "
        f"that of {names[i]} and {names[j]} must lie between {low:z.3f} and {high:z.3f}, but it is "
        f"{given:z.3g}" + " (a pair that is not listed has 0)" * bool(given == 0)
    )
