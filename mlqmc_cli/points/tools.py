"""Whole rules for `mlqmc points`: constructing, looking up, converting and rating them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mlqmc_cli.errors import InputError
from mlqmc_cli.points import vectors
from mlqmc_cli.points.capacity import CONSTRUCTED_BITS, check_spec
from mlqmc_cli.points.files import read_rule
from mlqmc_cli.points.ipl_cbc import net_merit
from mlqmc_cli.points.lattice_cbc import lattice_merit
from mlqmc_cli.points.matrices import as_dnet, rule_columns
from mlqmc_cli.points.polynomials import primitive_modulus
from mlqmc_cli.points.rule import Format, Rule
from mlqmc_cli.points.sobol import joe_kuo_numbers
from mlqmc_cli.points.spec import Kind, PointSpec, Weights
from mlqmc_cli.points.weighting import SetWeights, interlaced_weights, lattice_weights

_MOST_BITS = 24  # constructions and merits hold several doubles per point


def _exponent(points: int) -> int:
    if points.bit_count() != 1 or not 2 <= points <= 2**_MOST_BITS:
        raise InputError(f"Use a power of two from 2 to 2^{_MOST_BITS} points, not {points:,}.")
    return points.bit_length() - 1


def default_weights(interlacing: int) -> Weights:
    return vectors.LATTICE_WEIGHTS if interlacing == 1 else vectors.INTERLACED_WEIGHTS


def construct(
    kind: Kind, dimension: int, points: int, interlacing: int, weights: Weights, embedded: bool
) -> Rule:
    check_spec(PointSpec(kind, 0, interlacing=interlacing, weights=weights))
    bits = _exponent(points)
    if kind == "lattice":
        vector = vectors.build_lattice(weights, dimension, bits, 1 if embedded else bits)
        return Rule("lattice", tuple(zip(vector.tolist())), points)
    vector = vectors.build_interlaced(weights, dimension, bits, interlacing)
    rows = tuple(zip(vector.tolist()))
    return Rule("plattice", rows, points, primitive_modulus(bits), interlacing=interlacing)


def find_rule(source: str) -> Rule:
    """The built-in "lattice" or "sobol", or the rule in a file."""
    if source == "lattice":
        return Rule("lattice", tuple(zip(vectors.shipped_lattice().tolist())), 2**CONSTRUCTED_BITS)
    if source == "sobol":
        pairs = zip(*(table.tolist() for table in joe_kuo_numbers()), strict=True)
        return Rule("soboljk", tuple((p, *initial[: p.bit_length() - 1]) for p, initial in pairs))
    if source in ("iid", "halton", "ipl", "net"):
        raise InputError(
            f"{source} is not one stored rule: give lattice, sobol or a file, such as "
            "`mlqmc points construct` writes."
        )
    return read_rule(source)


def _interlacing_of(rule: Rule, asked: int | None) -> int:
    if asked and rule.interlacing and asked != rule.interlacing:
        raise InputError(f"The rule was built for interlacing {rule.interlacing}: drop the option.")
    if rule.format == "lattice" and asked not in (None, 1):
        raise InputError("A rank-1 lattice cannot be interlaced: drop the option.")
    return asked or rule.interlacing or 1


def _leading(rule: Rule, dimension: int | None, interlacing: int) -> Rule:
    available = len(rule.rows) // interlacing
    if not 1 <= (dimension or available) <= available:
        raise InputError(
            f"The rule has {available:,} coordinates with interlacing {interlacing}: ask for fewer."
        )
    return replace(rule, rows=rule.rows[: (dimension or available) * interlacing])


def convert(rule: Rule, to: Format | None, dimension: int | None, interlacing: int | None) -> Rule:
    factor = _interlacing_of(rule, interlacing)
    rule = _leading(rule, dimension, factor)
    to = to or rule.format
    if to == "dnet" and rule.format != "lattice" and (rule.format != to or factor > 1):
        return as_dnet(rule, factor)
    if to != rule.format:
        choices = rule.format if rule.format in ("lattice", "dnet") else f"{rule.format} or dnet"
        raise InputError(f"A {rule.format} rule has no {to} form: convert it to {choices}.")
    if to == "soboljk" and len(rule.rows) < 2:
        raise InputError("A soboljk file starts at coordinate 2: ask for 2 or more, or for dnet.")
    return replace(rule, interlacing=factor if factor > 1 else None)


def describe(
    rule: Rule,
    dimension: int | None,
    points: int | None,
    interlacing: int | None,
    weights: Weights | None,
    p2_weight: float | None,
) -> dict[str, Any]:
    """A rule's size, and the figure of merit of its leading points and coordinates."""
    factor = _interlacing_of(rule, interlacing)
    available = len(rule.rows) // factor
    part = _leading(rule, dimension or min(available, 1000), factor)
    dimension = len(part.rows) // factor
    extensible = rule.extensible and rule.points.bit_count() == 1
    points = points or (min(rule.points, 2**16) if extensible else rule.points)
    if points != rule.points and not (extensible and 2 ** _exponent(points) < rule.points):
        raise InputError(
            f"The rule has {'at most' if extensible else 'exactly'} {rule.points:,} points: "
            "rate it at that size."
        )

    name = "mean squared worst-case error" if factor == 1 else "bound on the worst-case error"
    if p2_weight is not None:
        if factor > 1 or weights or not p2_weight > 0:
            raise InputError("P2 takes one positive weight, without interlacing or other weights.")
        name = "P2"
        normalisation = 2 * math.pi**2 if rule.format == "lattice" else 12
        set_weights = SetWeights(np.full((dimension, 1), normalisation * p2_weight))
    else:
        weights = weights or default_weights(factor)
        kind: Kind = "lattice" if factor == 1 else "ipl"
        check_spec(PointSpec(kind, 0, interlacing=factor, weights=weights))
        if factor == 1:
            set_weights = lattice_weights(weights, dimension)
        else:
            set_weights = interlaced_weights(weights, dimension, factor)

    if rule.format == "lattice":
        merit = lattice_merit(np.array(part.vector), points, set_weights)
    else:
        merit = net_merit(rule_columns(part, 1)[: _exponent(points)], factor, set_weights)
    return {
        "format": rule.format,
        "dimension": available,
        "points": rule.points,
        "interlacing": factor,
        "extensible": extensible,
        "rated_dimension": dimension,
        "rated_points": points,
        "criterion": name,
        "merit": merit,
    }
