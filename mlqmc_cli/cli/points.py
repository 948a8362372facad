"""`mlqmc points`: construct, inspect, convert and write point sets."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import IO, Annotated, Any, cast, get_args

import typer

from mlqmc_cli.errors import InputError
from mlqmc_cli.points.spec import MOST_INTERLACING, Kind, PointSpec, Weights

app = typer.Typer(help="Construct, inspect, convert and write point sets.", no_args_is_help=True)


class Construction(StrEnum):
    lattice = "lattice"
    ipl = "ipl"


class WeightKind(StrEnum):
    product = "product"
    pod = "pod"
    spod = "spod"


class FileFormat(StrEnum):
    lattice = "lattice"
    plattice = "plattice"
    dnet = "dnet"
    soboljk = "soboljk"


def _count(text: str) -> int:
    digits = text.removeprefix("2^")
    if not digits.isdecimal() or len(digits) > (13 if digits == text else 2) or text == "0":
        raise typer.BadParameter("give a positive count, such as 1024 or 2^10")
    return int(text) if digits == text else 1 << int(digits)


_POINTS = typer.Option("--points", "-n", parser=_count, metavar="N", help="Such as 1024 or 2^10.")
_DIMENSION = typer.Option("--dimension", "-d", min=1, help="Number of coordinates.")
Stored = Annotated[str, typer.Argument(help="A point file, or the built-in 'lattice' or 'sobol'.")]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Default: standard output.")]
Interlacing = Annotated[
    int | None,
    typer.Option(min=1, max=MOST_INTERLACING, help="Default: the file's; 2 for ipl; else 1."),
]
WeightsOption = Annotated[WeightKind | None, typer.Option("--weights", help="Default: product.")]
Scale = Annotated[float | None, typer.Option(help="c in beta_j = c j^-p.")]
Decay = Annotated[float | None, typer.Option(help="p in beta_j = c j^-p.")]
Values = Annotated[str | None, typer.Option(help="beta_j as a list, such as 1,0.5,0.1.")]


def _weights(
    kind: WeightKind | None, scale: float | None, decay: float | None, values: str | None
) -> Weights | None:
    given: dict[str, Any] = {"kind": kind and kind.value, "scale": scale, "decay": decay}
    if values is not None:
        if scale is not None or decay is not None:
            raise InputError("--values lists the weights: leave out --scale and --decay.")
        try:
            given["values"] = tuple(map(float, values.split(",")))
        except ValueError:
            raise InputError(f"--values is {values!r}: give numbers, such as 1,0.5,0.1.") from None
    given = {name: value for name, value in given.items() if value is not None}
    return Weights(**given) if given else None


@contextmanager
def _destination(path: Path | None) -> Iterator[IO[bytes]]:
    if path is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


@app.command()
def construct(
    kind: Annotated[Construction, typer.Argument(help="Rank-1 or interlaced polynomial lattice.")],
    dimension: Annotated[int, _DIMENSION],
    points: Annotated[int, _POINTS],
    output: Output = None,
    interlacing: Interlacing = None,
    weights: WeightsOption = None,
    scale: Scale = None,
    decay: Decay = None,
    values: Values = None,
    one_size: Annotated[
        bool, typer.Option("--one-size", help="Tune a lattice for N alone, not for 2, 4, ..., N.")
    ] = False,
) -> None:
    """Construct a rule for your weights, component by component, as a point file."""
    from mlqmc_cli.points import tools
    from mlqmc_cli.points.files import format_rule

    factor = interlacing or (2 if kind == Construction.ipl else 1)
    chosen = _weights(weights, scale, decay, values) or tools.default_weights(factor)
    rule = tools.construct(kind.value, dimension, points, factor, chosen, not one_size)
    with _destination(output) as file:
        file.write(format_rule(rule).encode())


@app.command()
def inspect(
    source: Stored,
    dimension: Annotated[int | None, _DIMENSION] = None,
    points: Annotated[int | None, _POINTS] = None,
    interlacing: Interlacing = None,
    weights: WeightsOption = None,
    scale: Scale = None,
    decay: Decay = None,
    values: Values = None,
    p2: Annotated[
        float | None, typer.Option(help="Rate by P2 with this weight, as LatNet Builder does.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
) -> None:
    """Print a rule's size and figure of merit; smaller is better."""
    from mlqmc_cli.points import tools

    chosen = _weights(weights, scale, decay, values)
    if chosen and chosen.values:
        dimension = dimension or len(chosen.values)
    rule = tools.find_rule(source)
    facts = tools.describe(rule, dimension, points, interlacing, chosen, p2)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    print(
        f"format       {facts['format']}\n"
        f"dimension    {facts['dimension']:,}\n"
        f"points       {'up to' if facts['extensible'] else 'exactly'} {facts['points']:,}\n"
        f"interlacing  {facts['interlacing']}\n"
        f"merit        {facts['merit']:.6g} ({facts['criterion']}, of "
        f"{facts['rated_points']:,} points in {facts['rated_dimension']:,} dimensions)"
    )


@app.command()
def convert(
    source: Stored,
    to: Annotated[FileFormat | None, typer.Option(help="Default: the source's format.")] = None,
    output: Output = None,
    dimension: Annotated[int | None, _DIMENSION] = None,
    interlacing: Interlacing = None,
) -> None:
    """Write a rule in standard form, or as a dnet with its interlacing carried out."""
    from mlqmc_cli.points import tools
    from mlqmc_cli.points.files import format_rule

    rule = tools.find_rule(source)
    rule = tools.convert(rule, to.value if to else None, dimension, interlacing)
    with _destination(output) as file:
        file.write(format_rule(rule).encode())


def _spec_for(source: str, interlacing: int | None) -> PointSpec:
    from mlqmc_cli.points.files import read_rule

    if source in get_args(Kind):
        factor = interlacing or (2 if source == "ipl" else 1)
        return PointSpec(cast(Kind, source), 0, interlacing=factor)
    rule = read_rule(source)
    kinds: dict[str, Kind] = {"lattice": "lattice", "soboljk": "sobol"}
    factor = interlacing or rule.interlacing or 1
    return PointSpec(kinds.get(rule.format, "net"), 0, interlacing=factor, file=source)


@app.command()
def write(
    source: Annotated[str, typer.Argument(help="iid, sobol, lattice, halton, ipl or a file.")],
    dimension: Annotated[int, _DIMENSION],
    points: Annotated[int, _POINTS],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help=".csv or .npy. Default: CSV on stdout.")
    ] = None,
    seed: Annotated[int, typer.Option(help="With --level, gives a study's own points.")] = 0,
    level: Annotated[int, typer.Option(min=0, help="Each level is randomised on its own.")] = 0,
    replications: Annotated[int, typer.Option(min=1, help="Rows for each point.")] = 1,
    randomize: Annotated[bool, typer.Option(help="Shift or scramble the points.")] = True,
    periodize: Annotated[bool, typer.Option(help="Apply the tent transform.")] = False,
    normal: Annotated[bool, typer.Option("--normal", help="Standard normal coordinates.")] = False,
    interlacing: Interlacing = None,
    weights: WeightsOption = None,
    scale: Scale = None,
    decay: Decay = None,
    values: Values = None,
    padding: Annotated[
        bool, typer.Option("--padding", help="Make coordinates beyond the set's own iid.")
    ] = False,
) -> None:
    """Write points, one a row, as CSV or .npy."""
    from mlqmc_cli.points import export

    suffix = output.suffix.lower() if output else ".csv"
    if suffix not in (".csv", ".npy"):
        raise InputError(f"Cannot tell a format from the name {output}: end it in .csv or .npy.")
    spec = replace(
        _spec_for(source, interlacing),
        seed=seed,
        replications=replications,
        randomize=randomize,
        periodize=periodize,
        weights=_weights(weights, scale, decay, values),
        padding=padding,
    )
    blocks = export.point_blocks(spec, level, dimension, points, normal)
    with _destination(output) as file:
        if suffix == ".npy":
            export.write_npy(file, blocks, (points * replications, dimension))
        else:
            export.write_csv(file, blocks)
