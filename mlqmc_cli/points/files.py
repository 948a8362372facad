"""Reads and writes the lattice, plattice, dnet and soboljk formats. Imports nothing heavy.

Tools leave out the keyword, the base or the whole header, so a file is also told by its shape.
"""

import re
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import NoReturn, get_args

from mlqmc_cli.errors import InputError
from mlqmc_cli.points.rule import Format, Rule
from mlqmc_cli.points.spec import INDEX_BITS
from mlqmc_cli.points.text import Line, read_lines

_KEYWORD = re.compile(r"\W*(\w+)\W*")
_OTHER_KEYWORDS = ("sobol", "shiftmod1", "dshift", "nuscramble", "lmscramble")
_INTERLACING_NOTE = re.compile(r"interlacing factor: (\d)\b")
_KUO_NAME = re.compile(r"lattice-\d+-\d+-(\d+)\.\d+")


def read_rule(path: str) -> Rule:
    """Parsed once per process, and again if the file changes."""
    try:
        status = Path(path).stat()
        version = (status.st_ino, status.st_mtime_ns, status.st_size)
    except OSError:
        version = None  # reading it gives the message
    return _read_version(path, version)


@lru_cache(maxsize=16)
def _read_version(path: str, version: object) -> Rule:
    return _Reader(path).rule()


class _Reader:
    def __init__(self, path: str) -> None:
        self.path = path
        lines = read_lines(path)
        self.notes = [line.comment for line in takewhile(lambda line: not line.values, lines)]
        self.lines = [line for line in lines if line.values]
        if not self.lines:
            self.fail("it holds no numbers. Give a lattice, plattice, dnet or soboljk file.")
        self.interlacing = self._take_interlacing()
        # The header, and with it the whole generating vector if there is one.
        self.singles = [x.values[0] for x in takewhile(lambda x: len(x.values) == 1, self.lines)]

    def fail(self, reason: str, line: Line | None = None) -> NoReturn:
        raise InputError(f"{self.path}{f', line {line.number}' if line else ''}: {reason}")

    def rule(self) -> Rule:
        readers = {
            "lattice": self._lattice,
            "plattice": self._plattice,
            "dnet": self._dnet,
            "soboljk": self._soboljk,
        }
        return readers[self._keyword() or self._format_by_shape()]()

    def _take_interlacing(self) -> int | None:
        # LatNet Builder follows the dimension with the factor and the number of components.
        if len(self.lines) > 3 and self.lines[1].comment.startswith("interlacing factor"):
            dimension, factor, components = (line.values[0] for line in self.lines[:3])
            if dimension * factor != components:
                self.fail(f"expected {dimension} x {factor} components here.", self.lines[2])
            del self.lines[:2]
            return factor
        stated = filter(None, map(_INTERLACING_NOTE.match, self.notes))
        return next((int(match[1]) for match in stated), None)

    def _keyword(self) -> str | None:
        for match in filter(None, map(_KEYWORD.fullmatch, self.notes)):
            if match[1] in get_args(Format):
                return match[1]
            if match[1] in _OTHER_KEYWORDS and match.string == self.notes[0] and self.singles:
                self.fail(f"it is a {match[1]} file. Give lattice, plattice, dnet or soboljk.")
        return None

    def _format_by_shape(self) -> Format:
        if not self.singles:
            first = self.lines[0].values
            if first[0] == 1 and len(first) == 2:
                return "lattice"
            if first[:3] == (2, 1, 0):
                return "soboljk"
        elif len(self.singles) in (3, 4) and len(self.singles) < len(self.lines):
            return "dnet"
        elif self._plattice_header():
            return "plattice"
        elif len(self.singles) > 2 and (self.singles[0] > 1 or len(self.lines) == 3):
            return "lattice"
        return self.fail(
            "cannot tell which format this is. Start it with a line '# lattice', '# plattice', "
            "'# dnet' or '# soboljk', followed by that format's header, one value a line."
        )

    def _plattice_header(self) -> int:
        """Its length, told by a modulus of the stated degree; 0 if there is none."""
        for length in (3, 4):
            if len(self.singles) > length and (length == 3 or self.singles[0] == 2):
                degree, modulus = self.singles[length - 2 : length]
                if modulus.bit_length() - 1 == degree:
                    return length
        return 0

    def _check_base(self, header: int) -> None:
        if header == 4 and self.singles[0] != 2:
            self.fail(f"the base is {self.singles[0]}, but only 2 is supported.", self.lines[0])

    def _body(self, header: int, dimension: int, width: int) -> list[Line]:
        body = self.lines[header:]
        for line in body:
            if len(line.values) != width:
                self.fail(
                    f"found {len(line.values)} values where {width} belong. Check for a cut-off "
                    "or wrapped line, or for thousands separators.",
                    line,
                )
        if len(body) != dimension or not body:
            cause = "is cut short" if len(body) < max(dimension, 1) else "has lines too many"
            self.fail(
                f"the header announces {dimension:,} coordinates and {len(body):,} follow, so the "
                f"file {cause} or its header is wrong. Fetch it again or correct the header."
            )
        return body

    def _check_points(self, points: int) -> None:
        if not 2 <= points <= 2**INDEX_BITS:
            self.fail(f"a rule has 2 to 2^{INDEX_BITS} points, and this one has {points:,}.")

    def _lattice(self) -> Rule:
        if not self.singles and len(self.lines[0].values) == 2:
            body = self._body(0, len(self.lines), 2)
            self._check_numbering(body, first=1)
            points = self._points_of_bare_pairs()
        elif len(self.singles) < 2:
            self.fail("a lattice starts with its dimension and its number of points, a line each.")
        else:
            body, points = self._body(2, self.singles[0], 1), self.singles[1]
        self._check_points(points)
        for line in body:
            if line.values[-1] % points == 0:
                self.fail(f"this component is 0 modulo {points}, so it would not vary.", line)
        return Rule("lattice", tuple((line.values[-1] % points,) for line in body), points)

    def _points_of_bare_pairs(self) -> int:
        """Kuo's files have the size in their name only, and keep components below half of it."""
        if named := _KUO_NAME.search(Path(self.path).name):
            return int(named[1])
        largest = max(line.values[1] for line in self.lines)
        return 2 << largest.bit_length()

    def _check_numbering(self, body: list[Line], first: int) -> None:
        for expected, line in enumerate(body, start=first):
            if line.values[0] != expected:
                self.fail(
                    f"expected coordinate {expected} but found {line.values[0]}: a line is "
                    "missing, repeated or out of order.",
                    line,
                )

    def _plattice(self) -> Rule:
        header = self._plattice_header()
        if not header:
            if len(self.singles) > 4 and len(self.lines) == self.singles[1] + 4:
                self._check_base(4)
            self.fail(
                "a plattice has the base 2, the dimension, m and a modulus of degree m, then its "
                "polynomials, a line each. This one is cut short or has another modulus."
            )
        dimension, degree, modulus = self.singles[header - 3 : header]
        self._check_points(2**degree)
        body = self._body(header, dimension, 1)
        for line in body:
            if not 0 < line.values[0] < 2**degree:
                self.fail(f"a polynomial must lie between 1 and 2^{degree} - 1.", line)
        rows = tuple(line.values for line in body)
        return Rule("plattice", rows, 2**degree, modulus, interlacing=self.interlacing)

    def _dnet(self) -> Rule:
        one_column = len(self.singles) == len(self.lines) > 4 and self.singles[2] == 1
        header = 4 if one_column else len(self.singles)
        if header not in (3, 4) or header == len(self.lines):
            self.fail(
                "a dnet has the base, the dimension, the columns and the bits, a line each, then "
                "one matrix a line. This one is cut short or has another header."
            )
        self._check_base(header)
        dimension, columns, digits = self.singles[header - 3 : header]
        if columns != len(self.lines[header].values) and columns.bit_count() == 1:
            # The Magic Point Shop gives the number of points.
            logarithm = columns.bit_length() - 1
            if columns > 64 or logarithm == len(self.lines[-1].values):
                columns = logarithm
        body = self._body(header, dimension, columns)
        if not 1 <= digits <= 128:
            self.fail(f"columns have 1 to 128 bits, not {digits}.", self.lines[header - 1])
        for line in body:
            if not 0 < max(line.values) < 2**digits:
                self.fail(f"a matrix needs columns below 2^{digits}, not all of them 0.", line)
        rows = tuple(line.values[:INDEX_BITS] for line in body)
        return Rule("dnet", rows, 2 ** len(rows[0]), digits=digits, interlacing=self.interlacing)

    def _soboljk(self) -> Rule:
        self._check_numbering(self.lines, first=2)
        rows: list[tuple[int, ...]] = [(1,)]
        for line in self.lines:
            if len(line.values) < 4 or len(line.values) != 3 + line.values[1]:
                self.fail(
                    "expected the coordinate, the degree, the inner coefficients and as many "
                    "direction numbers as the degree. Is the line cut short?",
                    line,
                )
            _, degree, inner, *initial = line.values
            if degree > INDEX_BITS or inner >= 2 ** (degree - 1):
                self.fail(f"{inner} is no set of inner coefficients of degree {degree}.", line)
            if any(m % 2 == 0 or m >= 2**k for k, m in enumerate(initial, start=1)):
                self.fail("direction number k must be odd and below 2^k.", line)
            rows.append((2**degree + 2 * inner + 1, *initial))
        return Rule("soboljk", tuple(rows), interlacing=self.interlacing)


def format_rule(rule: Rule) -> str:
    """The text of a file in the standard form of the rule's format."""
    lines = [f"# {rule.format}"]
    if rule.interlacing:
        lines.append(f"# interlacing factor: {rule.interlacing}")
    base, dimension = "2 # base", f"{len(rule.rows)} # dimensions"
    rows = rule.rows
    if rule.format == "lattice":
        lines += [dimension, f"{rule.points} # points"]
    elif rule.format == "plattice":
        lines += [base, dimension, f"{rule.index_bits} # 2^m points", f"{rule.modulus} # modulus"]
    elif rule.format == "dnet":
        lines += [base, dimension, f"{rule.index_bits} # columns", f"{rule.digits} # bits"]
    else:
        rows = tuple(
            (j, len(initial), (polynomial >> 1) - 2 ** (len(initial) - 1), *initial)
            for j, (polynomial, *initial) in enumerate(rule.rows[1:], start=2)
        )
    return "\n".join([*lines, *(" ".join(map(str, row)) for row in rows)]) + "\n"
