"""Generating matrices, as tables of columns [k, j], of rules from files and constructions."""

from functools import lru_cache

import numpy as np

from mlqmc_cli.points.bits import DIGITS, Words, interlace
from mlqmc_cli.points.polynomials import polynomial_lattice_columns, primitive_modulus
from mlqmc_cli.points.rule import Rule
from mlqmc_cli.points.sobol import direction_columns
from mlqmc_cli.points.spec import Weights
from mlqmc_cli.points.vectors import interlaced_vector


@lru_cache(maxsize=16)
def rule_columns(rule: Rule, interlacing: int) -> Words:
    if rule.format == "plattice":
        columns = polynomial_lattice_columns(np.array(rule.vector), rule.modulus)
    elif rule.format == "dnet":
        words = [[(column << DIGITS) >> rule.digits for column in row] for row in rule.rows]
        columns = np.array(words, np.uint64).T.copy()
    else:
        width = max(map(len, rule.rows))
        table = np.array([row + (0,) * (width - len(row)) for row in rule.rows])
        columns = direction_columns(table[:, 0], table[:, 1:], rule.index_bits)
    return interlace(columns, interlacing)


@lru_cache(maxsize=256)
def interlaced_columns(weights: Weights | None, dimension: int, bits: int, factor: int) -> Words:
    """The interlaced polynomial lattice rule with 2^bits points: Gantner's (11)."""
    if bits == 0:
        return np.empty((0, dimension), np.uint64)
    vector = interlaced_vector(weights, dimension, bits, factor)
    return interlace(polynomial_lattice_columns(vector, primitive_modulus(bits)), factor)


def as_dnet(rule: Rule, interlacing: int) -> Rule:
    """The same points from explicit matrices, with the interlacing carried out."""
    columns = rule_columns(rule, interlacing)
    used = int(np.bitwise_or.reduce(columns, axis=None))
    spare = (used & -used).bit_length() - 1
    rows = tuple(map(tuple, (columns.T >> spare).tolist()))
    return Rule("dnet", rows, rule.points, digits=DIGITS - spare)
