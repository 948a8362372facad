"""Text and numbers as editors, spreadsheets and solvers save them."""

import codecs
import math
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

# Fortran writes 1.0D-3, and drops the letter from an exponent of three digits. Julia has 1f-3.
FINITE = r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edqf]([+-]?\d+)|([+-]\d{3}))?"
# As C, Fortran, Microsoft's C library, .NET and R print them.
NOT_FINITE = (
    r"[+-]?(?:1\.#[a-z]+\d*(?:e[+-]\d+)?|[qs]?nan[qs]?(?:\(\w*\))?|inf(?:inity)?|\u221e|(?-i:NA))"
)
_NUMBER = re.compile(f"{FINITE}|{NOT_FINITE}", re.IGNORECASE)
_COLOURS = re.compile(r"\x1b\[[\d;]*[mK]")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\u00a0\u202f\u2009'\u2019](?=\d{3})")


def decode(content: bytes) -> str:
    """With plain line ends. Raises UnicodeDecodeError if no usual encoding fits."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) // 4:
        zeros_come_last = content[1::2].count(0) > content[::2].count(0)
        encoding = "utf-16-le" if zeros_come_last else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise
        text = content.decode("cp1252")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def without_typography(text: str) -> str:
    """Without what only a terminal or a typesetter cares about."""
    return _SPACED_THOUSANDS.sub("", _COLOURS.sub("", text.replace("\N{MINUS SIGN}", "-")))


def parse_number(word: str) -> float | None:
    """None if `word` is not a number with a decimal point."""
    if not (match := _NUMBER.fullmatch(word)):
        return None
    if match[1]:
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(word) if word.lstrip("+-").lower() in ("inf", "infinity") else math.nan
