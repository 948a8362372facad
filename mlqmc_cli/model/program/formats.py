"""Numbers as text that a solver reads back as the same numbers."""

import enum
import math
import re
from typing import Any

# CalculiX and Abaqus read this many characters of a number, and drop the rest in silence.
_LONGEST_FIELD = 20
# A number that must lose digits to fit its field keeps at least so many.
_FEWEST_DIGITS = 4
_ALL_DIGITS = 17  # of a double, as a format with neither precision nor type writes them
_STYLE = re.compile(
    r"(?P<head>(?:.?[<>=^])?[-+ ]?z?#?0?)(?P<width>\d+)?(?:\.(?P<digits>\d+))?(?P<kind>[a-zA-Z%])?"
)


class Place(enum.Enum):
    """Where a number is written, which decides how wide it may be."""

    ARGUMENT = enum.auto()
    DELIMITED = enum.auto()  # in a deck, after = or a comma
    COLUMNS = enum.auto()  # elsewhere in a deck, where columns may matter
    ADJOINING = enum.auto()  # directly before another placeholder, where they surely do


def formatted(value: Any, style: str | None, place: Place) -> str:
    """Raises ValueError if the value cannot be written in this style."""
    in_deck = place is not Place.ARGUMENT
    if isinstance(value, list):
        return " ".join(formatted(item, style, place) for item in value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and not style:
        return _for_any_solver(value) if in_deck else repr(value)
    if isinstance(value, float) and style and style.endswith("d"):
        if not value.is_integer():
            raise ValueError(f"{value!r} is not a whole number. Use a discrete distribution")
        value = int(value)
    text = format(value, style or "")
    parts = _STYLE.fullmatch(style or "")
    if not (in_deck and parts and isinstance(value, int | float)):
        return text
    digits = int(parts["digits"] or (0 if parts["kind"] else _ALL_DIGITS))
    while len(text.strip()) > _LONGEST_FIELD and "e" in text.lower() and digits > _FEWEST_DIGITS:
        digits -= 1
        text = format(value, f"{parts['head']}{parts['width'] or ''}.{digits}{parts['kind'] or ''}")
    if "." not in text and _is_real(value, parts):
        # Fortran's fixed formats scale a number that has no decimal point.
        if int(parts["width"] or 0) > 1:
            pointed = _with_point(parts) + parts[0].removeprefix(parts["head"])
            return formatted(value, pointed, place)
        return re.sub("[eE]", r".0\g<0>", text)
    if place is not Place.DELIMITED and parts["width"]:
        return _within_width(value, text, parts, place)
    return text


def _for_any_solver(value: float) -> str:
    """Exact if that fits a field, and otherwise to at least 13 digits.

    Always with a decimal point, without which Fortran's fixed formats scale the number.
    """
    text, digits = repr(value), 15
    while len(text) > _LONGEST_FIELD:
        text, digits = f"{value:.{digits}e}", digits - 1
    return text.replace("e", ".0e") if "." not in text else text


def _is_real(value: float, style: re.Match[str]) -> bool:
    """Whether the style writes it as a real number, not as a whole one or as text."""
    kinds = (*"eEfFgG", *(("n", None) if isinstance(value, float) else ()))
    return style["kind"] in kinds and math.isfinite(value)


def _with_point(style: re.Match[str]) -> str:
    """The style's flags, and the one that keeps a decimal point."""
    head = style["head"]
    return head if "#" in head else re.sub(r"0?$", r"#\g<0>", head, count=1)


def _short_exponent(text: str) -> str:
    """2.100e+11 as 2.1e11, and 1.5e-05 as 1.5e-5."""
    return re.sub(r"(\.\d*?)0*([eE])\+?(-?)0?", r"\1\2\3", text)


def _within_width(value: float, text: str, style: re.Match[str], place: Place) -> str:
    """Python widens a field that overflows, which would shift all that follow it on the line."""
    width, kind = int(style["width"]), style["kind"] or ""
    # A width that leaves no room for a number, as in 1.6e, does not describe a field.
    shortest = (
        len(format(1.0, f".{_FEWEST_DIGITS - 1}e")) if kind in ("e", "E") else _FEWEST_DIGITS + 1
    )
    one = format(type(value)(1), style[0].replace("#", ""))
    has_no_room = width == 1 or width < min(shortest, len(one))
    if len(text) <= width or (has_no_room and place is not Place.ADJOINING):
        return text
    for digits in reversed(range(int(style["digits"] or 6)) if kind != "d" else ()):
        shorter = format(float(value), f"{_with_point(style)}{width}.{digits}{kind}")
        if len(shorter) <= width:
            if math.isclose(float(shorter), value, rel_tol=5 * 10.0**-_FEWEST_DIGITS):
                return shorter
            break
    if len(tight := _short_exponent(text)) <= width:
        return tight.rjust(width)
    raise ValueError(
        f"{text.strip()} does not fit its width of {width}, and would shift the rest of the line. "
        "Widen the field, use an exponent, or leave the width out if columns do not matter"
    )
