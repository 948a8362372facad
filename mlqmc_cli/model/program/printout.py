"""The numbers that an external program wrote, as named outputs."""

import codecs
import re
from dataclasses import dataclass

import numpy as np

from mlqmc_cli.core.layout import DEFAULT_NAME
from mlqmc_cli.core.text_files import FINITE, NOT_FINITE, parse_number, without_typography
from mlqmc_cli.errors import ModelKeyError, ModelUnavailable, SampleError
from mlqmc_cli.model.outputs import Named

_ANY_VALUE = re.compile(
    rf"(?<![\w.])(?:(?P<unusable>{NOT_FINITE}|\*{{3,}})|{FINITE}|n/a|none|null)(?![\w.])"
    r"|(?<=[=:] )(?= *$)",  # a label with nothing after it
    re.IGNORECASE | re.MULTILINE,
)
_NAMED = re.compile(r"\s*([A-Za-z_][\w.-]*)\s*[=:](.*)")
_COMMENT = re.compile(r"(?<!\d\.)#.*")
# One number with a decimal comma or with grouped thousands, or else several numbers.
_AMBIGUOUS = re.compile(
    r"[+-]?(?:\d+,\d+(?:e[+-]?\d+)?|[1-9]\d{0,2}(?:(?:,\d{3})+(?:\.\d+)?|(?:\.\d{3})+,\d+))",
    re.IGNORECASE,
)
_REST_OF_NUMBER = re.compile(
    r"(?i)\.?\d*[edqf][+-]?\d+|(?<=\d)[+-]\d{3}\b|\.\d+|#[a-z]+|\s?[x\u00d7*]\s?(?:10)?\^"
)


def compiled(key: str, pattern: str | None) -> re.Pattern[str] | None:
    try:
        return re.compile(pattern, re.MULTILINE) if pattern else None
    except re.error as error:
        raise ModelKeyError(key, f"is not a regular expression: {error}") from None


def decoded(content: bytes) -> str:
    """A stray byte in a log spoils no number, so it is no error."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    return without_typography(text.replace("\r\n", "\n").replace("\r", "\n"))


@dataclass(frozen=True)
class Printout:
    """How to read a program's output."""

    pattern: re.Pattern[str] | None = None
    decimal_mark: str | None = None
    key: str = "model.output_pattern"  # where the pattern was given
    name: str = DEFAULT_NAME  # of what a group without a name holds
    every_match: bool = False  # rather than the last

    def read(self, text: str) -> Named:
        """Lines of numbers or of `name = numbers`; or else what each group matches."""
        found = self._matches(text, self.pattern) if self.pattern else self._lines(text)
        if not found or not all(found.values()):
            raise SampleError("shape", "The output holds no number where one is expected.")
        return {name: np.array(each[0] if len(each) == 1 else each) for name, each in found.items()}

    def _lines(self, text: str) -> dict[str, list[float]]:
        found: dict[str, list[float]] = {}
        name = DEFAULT_NAME
        for line in text.splitlines():
            line = _COMMENT.sub("", line)
            if named := _NAMED.fullmatch(line):
                name, line = named.groups()
                if name in found:
                    raise SampleError(
                        "shape",
                        f"{name} is given twice. Set model.output_pattern to take the last.",
                    )
                found[name] = []
            if numbers := self._numbers(line):
                found.setdefault(name, []).extend(numbers)
        return found

    def _matches(self, text: str, pattern: re.Pattern[str]) -> dict[str, list[float]]:
        groups = dict(pattern.groupindex) or {self.name: 1}
        matches, found = list(pattern.finditer(text)), dict[str, list[float]]()
        for name, group in groups.items():
            if not (own := [match for match in matches if match[group] is not None]):
                raise SampleError("shape", f"{self.key} finds no {name} in the output.")
            found[name] = self._numbers(own[-1][group])
            if self.every_match and len(own) > 1 and len(found[name]) > 1:
                raise ModelUnavailable(
                    f"{self.key} matches {len(own)} times, with several numbers each time, so "
                    "row or reduce may mean the last match or all. Let it match one number, or "
                    "only once: (?s:.*) at its start leads to the last match."
                )
            taken = own if self.every_match else own[-1:]
            found[name] = [number for match in taken for number in self._numbers(match[group])]
            for match in taken:
                self._refuse_part_of_number(name, match, group)
            _refuse_passed_over(name, taken, group, self.key, self.every_match)
        return found

    def _numbers(self, text: str) -> list[float]:
        numbers = []
        for word in self._words(text):
            if (number := parse_number(word)) is None:
                hint = (
                    "Fortran prints stars when a number does not fit its format."
                    if set(word) == {"*"}
                    else "If the program prints other text too, set model.output_pattern."
                )
                raise SampleError("shape", f"The output holds {word[:60]!r}, not a number. {hint}")
            numbers.append(number)
        return numbers

    def _words(self, text: str) -> list[str]:
        words = [word.strip(",") for word in text.replace(";", " ").split()]
        if self.decimal_mark == ",":
            return [_with_decimal_point(word) for word in words if word]
        if self.decimal_mark is None and (word := next(filter(_AMBIGUOUS.fullmatch, words), None)):
            # Not a failed sample: skipping those that happen to look so would bias the mean.
            raise ModelUnavailable(
                f"The program wrote {word!r}, which may be one number or several. Set "
                'model.decimal_mark = "," if that is a decimal comma, or "." if commas separate '
                "numbers. Thousands must not be grouped with commas."
            )
        return [part for word in words for part in word.split(",") if part]

    def _refuse_part_of_number(self, name: str, match: re.Match[str], group: int) -> None:
        """A pattern such as [0-9.]+ leaves out a sign or an exponent without complaint."""
        text, (start, stop), value = match.string, match.span(group), match[group]
        rest = ""
        is_inside, pattern = stop < match.end(), match.re.pattern
        # Counted columns, and a group that takes over, say that the cut is meant.
        is_cut = is_inside and (
            re.search(r"(?<!\\)\.(\{\d+\}|\.)", pattern)
            or any(0 <= match.start(other) - stop <= 1 for other in range(1, match.re.groups + 1))
        )
        if not is_cut and value[-1:] in "0123456789.":
            may_be_decimal = "." not in value and not (is_inside and "," in pattern)
            has_comma = self.decimal_mark == "," or (self.decimal_mark is None and may_be_decimal)
            found = _REST_OF_NUMBER.match(text, stop) or (
                has_comma and re.compile(r",\d+").match(text, stop)
            )
            rest = found[0] if found else ""
        lead = re.search(
            r"(?<![\w.-])(?:-|-?\d*\.|-?\d*\.?\d+(?:[eEdD][+-]?)?)$",
            text[max(start - 40, 0) : start],
        )
        # Counted columns, and a literal minus, say that the cut is meant.
        is_meant = re.search(r"\{\d+\}|\.\.|-\(", match.re.pattern) or start in (
            match.end(other) for other in range(1, match.re.groups + 1)
        )
        before = lead[0] if lead and not is_meant and value[:1] in "0123456789." else ""
        if before or rest:
            raise ModelUnavailable(
                f"{self.key} takes {value.strip()!r} for {name}, which is only a part of "
                f"{before + value.strip() + rest!r}. Match the whole number, as (\\S+) does."
            )


def _with_decimal_point(word: str) -> str:
    # 12.500 alone may be twelve and a half, from a program that follows LC_NUMERIC=C.
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}((\.\d{3})+,\d+([eE][+-]?\d+)?|(\.\d{3}){2,})", word):
        word = word.replace(".", "")
    elif "." in word:
        raise ModelUnavailable(
            f'The program wrote {word!r}, but model.decimal_mark is ",". If that is a decimal '
            "point, remove the key: programs are started with LC_NUMERIC=C."
        )
    return word.replace(",", ".")


def _refuse_passed_over(
    name: str, taken: list[re.Match[str]], group: int, key: str, anywhere: bool
) -> None:
    """A log's final value, or one `anywhere`, may be one that the pattern passes over, such as NaN.

    Such values are replaced by one that it does match. If it then finds a match there, those in
    hand are not all.
    """
    last, known = taken[-1], {position for match in taken for position in range(*match.span(group))}
    text, sound = last.string, last[group].strip()
    begins = last.start(group) + last[group].find(sound)
    label, field_end = _word_before(text, begins), _column(text, begins + len(sound))
    start = reached = 0 if anywhere else text.rfind("\n", 0, last.start()) + 1
    since = 0 if anywhere else last.end()
    pieces, length, replaced = [], 0, {}
    for value in _ANY_VALUE.finditer(text, since):
        if value.start() in known:
            continue
        same_label = _word_before(text, value.start()) == label
        if value[0].startswith("*"):  # Fortran's stars fill the number's field; a banner's do not
            is_candidate = bool(label and same_label) or _column(text, value.end()) == field_end
        else:
            is_candidate = bool(
                value["unusable"] or (same_label and (label or value[0][:1] == "-"))
            )
        if is_candidate:
            length += value.start() - reached
            replaced[length] = value[0] or "blank"
            pieces += [text[reached : value.start()], sound]
            length, reached = length + len(sound), value.end()
    for match in last.re.finditer("".join([*pieces, text[reached:]])) if replaced else ():
        position = match.start(group) + (match[group] or "").find(sound)
        if match.end() > since - start and (value_text := replaced.get(position)):
            raise SampleError(
                "nan",
                f"One value of {name} is {value_text}, which {key} does not match."
                if anywhere
                else f"The program's last value of {name} is {value_text}, which {key} "
                f"does not match; {sound} is an earlier one.",
            )


def _column(text: str, position: int) -> int:
    return position - text.rfind("\n", 0, position)


def _word_before(text: str, position: int) -> str:
    """The end of a value's label, whatever brackets and signs follow it."""
    found = re.search(r"([^\W\d]\w*|\d[\])])[^\w\n]*$", text[max(position - 60, 0) : position])
    return found[1] if found else ""
