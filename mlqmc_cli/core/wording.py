"""Small helpers for messages."""

import difflib
import math
from collections.abc import Callable, Iterable

# Outside this range a number has too many zeros to count, and gets an exponent.
_FIXED_POINT = (1e-4, 1e15)
_TIME_UNITS = (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60))


def nearest(word: str, choices: Iterable[str]) -> str | None:
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.6)
    return by_lower_case[matches[0]] if matches else None


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def no_unbiased_estimator(beta: float, gamma: float) -> str:
    return (
        f'"unbiased" needs the variance of the corrections to fall clearly faster than their cost '
        f"grows, but beta is {beta:.2f} and gamma {gamma:.2f}. Its variance or its expected cost "
        'would be infinite. Use "auto"'
    )


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or else all of them."""
    choices = list(choices)
    if match := nearest(word, choices):
        return f"Did you mean '{match}'?"
    return f"Choose from: {', '.join(choices)}." if choices else "There are none."


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)


def duration(seconds: float) -> str:
    for unit, size in _TIME_UNITS:
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds:.2g} s"


def duration_range(low: float, high: float) -> str:
    """Rounded outwards, so that it holds as often as the exact range does."""

    def rounded(seconds: float, to_whole: Callable[[float], int]) -> str:
        unit, size = next((each for each in _TIME_UNITS if seconds >= 2 * each[1]), ("s", 1))
        return f"{to_whole(seconds / size):,} {unit}"

    end = rounded(high, math.ceil)
    return f"{rounded(low, math.floor)} to {end}" if low >= 1 else f"up to {end}"


def byte_size(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"


def number(value: float | None, digits: int = 3) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value:z.{digits}g}"


def error_name(confidence: float | None) -> str:
    """The label of a printed error: a bound at this confidence, or else the root mean square."""
    return "RMS error" if confidence is None else f"{100 * confidence:g}% error"


def error_beside(error: float, tolerance: float) -> str:
    """With the two digits of every table, or more where those would hide which is the larger."""
    for digits in (2, 3, 4):
        shown = number(error, digits)
        if shown == "-" or (float(shown) <= float(f"{tolerance:.3g}")) == (error <= tolerance):
            break
    return shown


def rounded_to_error(value: float | None, error: float | None) -> str:
    """`value` with the digits that two digits of `error` support."""
    if value is None or not math.isfinite(value):
        return "-"
    if not error or not math.isfinite(error):
        return f"{value:.12g}"
    last_place = math.floor(math.log10(error)) - 1
    if -12 <= last_place <= 0 and _FIXED_POINT[0] <= max(abs(value), error) < _FIXED_POINT[1]:
        return f"{value:z.{-last_place}f}"
    first_place = math.floor(math.log10(max(abs(value), error)))
    if first_place - last_place > 16:  # the error is rounding
        return f"{value:.16g}"
    return f"{value:.{max(first_place - last_place, 0)}e}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
