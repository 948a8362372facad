"""Lines of whole numbers from a text file, however it was saved. Imports nothing heavy."""

import codecs
import re
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from mlqmc_cli.errors import InputError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
_COMMENT = re.compile("#|//")
_FIELD = re.compile(r"""[^\s,;"']+""")
_WHOLE = re.compile(r"\+?[0-9]{1,40}")
# 12.0 and 1.200e+01, but not 12.000, which is twelve thousand in much of the world.
_DECIMAL = re.compile(r"[0-9]{1,40}\.0{1,2}|[0-9]\.[0-9]{1,40}[eE]\+?[0-9]{1,2}")


class Line(NamedTuple):
    number: int
    values: tuple[int, ...]
    comment: str


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if data.count(0) > len(data) / 3:
        big_endian = data[::2].count(0) > data[1::2].count(0)
        return data.decode("utf-16-be" if big_endian else "utf-16-le", "replace")
    # Digits are ASCII in every code page, so a wrong guess can garble only a comment.
    return data.decode("utf-8", "replace")


def _whole_number(field: str, where: str) -> int:
    if _WHOLE.fullmatch(field):
        return int(field)
    if _DECIMAL.fullmatch(field):
        value = Decimal(field)
        if int(value.as_tuple().exponent) > 0 or ("e" in field.lower() and value > 2**53):
            raise InputError(
                f"{where}: {field} may have lost its last digits. Write the integer out in full."
            )
        if value == int(value):
            return int(value)
    raise InputError(
        f"{where}: {field[:40]!r} is not a whole number. A point file holds non-negative integers "
        "without thousands separators, and its comments start with #."
    )


def read_lines(path: str) -> list[Line]:
    """Every line with values or a comment. Titles above the first number count as comments."""
    try:
        text = _INVISIBLE.sub("", _decode(Path(path).read_bytes())).rstrip("\0")
    except OSError as error:
        raise InputError(
            f"Cannot read the point file {path}: {error.strerror}. Check its path."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Unpack it, or save it as plain text.")
    lines = []
    started = False
    for number, line in enumerate(re.split("\r\n|\r|\n", text), start=1):
        content, *comment = _COMMENT.split(line, maxsplit=1)
        fields = _FIELD.findall(content)
        if fields and not started and not re.match(r"[-+.]?\d", fields[0]):
            fields, comment = [], [line]
        values = tuple(_whole_number(field, f"{path}, line {number}") for field in fields)
        started = started or bool(values)
        if values or comment:
            lines.append(Line(number, values, "".join(comment).strip().lower()))
    return lines
