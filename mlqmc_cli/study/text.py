"""From the bytes of a study file to a dictionary, in whatever encoding an editor saved it."""

import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from mlqmc_cli.core import limits
from mlqmc_cli.core.text_files import decode
from mlqmc_cli.core.wording import byte_size
from mlqmc_cli.errors import InputError

# What a line that is not TOML most likely meant; the first match is offered.
_HINTS = (
    (r"[\u201c\u201d\u2018\u2019\u201e]", "Replace the curly quotes with straight ones."),
    (r"[\u00a0\u2009\u202f\u200b\ufeff]", "Replace the invisible character with a plain space."),
    (r"[\u2212\u2013]", "Replace the typographic dash with a plain minus sign."),
    (r'=\s*"[^"]*\\', "Write Windows paths with forward slashes or in single quotes."),
    (r"=\s*[+-]?\d+,\d", "Write numbers with a decimal point and no comma."),
    (r"=\s*[\d.]+\s*%", 'Put a percentage in quotes: "95%".'),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[+-]?(\.\d|\d+\.(\D|$))", "Write a digit on each side of the decimal point."),
    (r"=\s*(#|$)", "The value is missing."),
    (r"=\s*(?!true|false)[A-Za-z./]", "Put text in quotes."),
    (r"^\s*[\w.]+\s*:", "Write key = value, not key: value."),
    (r"^\s*```", "Remove the Markdown fence."),
    (r"^\s*(;|//)", "Start a comment with #."),
)

# tomllib takes time and memory quadratic in the parts of a dotted key, so these are counted first.
# A closing quote is optional and nothing backtracks, so that invalid text is scanned once too.
_KEY_PART = r"""(?: [\w-]++ | "(?:[^"\\\n]|\\.)*+"?+ | '[^'\n]*+'?+ )"""
_FURTHER_PART = rf"(?: [ \t]*+ \. [ \t]*+ {_KEY_PART} )"
_SHORT_KEYS_ONLY = re.compile(
    rf"""(?:
        "{{3}} (?: [^"\\] | \\[\s\S] | "(?!"") )*+ "{{0,5}}+    # text on several lines
      | '{{3}} (?: [^'] | '(?!'') )*+ '{{0,5}}+
      | \#.*+
      | {_KEY_PART} {_FURTHER_PART}{{0,{limits.NESTING - 1}}}+ (?!{_FURTHER_PART})  # or a value
      | [^\w"'\#-]++
    )*+""",
    re.VERBOSE,
)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(limits.STUDY_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. `mlqmc init` writes a starter study.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the study: {error.strerror}.") from None
    if content.startswith(b"\x89HDF"):
        raise InputError(f"{path} is a run file, not a study. Open it with `mlqmc report`.")
    if len(content) > limits.STUDY_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {byte_size(limits.STUDY_BYTES)} for a study. "
            "Let the model read large data from a file of its own."
        )
    try:
        text = decode(content)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not a text file in a known encoding. Save it as UTF-8.")
    return text


def loads(text: str) -> dict[str, Any]:
    """As tomllib's, but a key with too many parts raises RecursionError, as deep brackets do."""
    if not _SHORT_KEYS_ONLY.fullmatch(text):
        raise RecursionError
    return tomllib.loads(text)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        return loads(text)
    except RecursionError:
        raise too_deep(source) from None
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        position = re.search(r"at line (\d+)", str(error))
        line_number = min(int(position[1]), len(lines)) if position else len(lines)
        line = lines[line_number - 1]
        reason = re.sub(r" \(at .*\)$", "", str(error))
        if "overwrite" in reason or "twice" in reason:
            hint = "This key or table is given twice: keep one."
        else:
            hint = _hint(line)
        raise InputError(
            f"{source}, line {line_number}: not valid TOML: {reason}. {hint}".rstrip()
            + f"\n    {line.strip()[:200]}"
        ) from None


def _hint(line: str) -> str:
    hints = (hint for pattern, hint in _HINTS if re.search(pattern, line))
    if _may_be_shift_jis(line):
        return (
            "This line looks like Shift-JIS or another encoding that was not recognised. Save the "
            "file as UTF-8."
        )
    return next(hints, "")


def _may_be_shift_jis(line: str) -> bool:
    """Its lead bytes are curly quotes and dashes in Windows-1252, and a backslash may follow."""
    try:
        line.encode("cp1252").decode("cp932")
    except UnicodeError:
        return False
    return bool(re.search(r"""=\s*["'][^"']*[^\0-\x7f]""", line))


def too_deep(source: str) -> InputError:
    return InputError(f"{source}: tables and lists nest deeper than the limit of {limits.NESTING}.")


def plain_key(key: str) -> str:
    """A key as the schema spells it, whatever its letter case and spacing."""
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def line_of(text: str, dotted_key: str) -> int | None:
    """The line that sets the key, or else the nearest table or inline table around it."""
    wanted = [plain_key(part) for part in re.findall(r"[^.\[\]]+", dotted_key)]
    table: list[str] = []
    repeats: Counter[tuple[str, ...]] = Counter()
    best, best_length = None, 0
    for line_number, line in enumerate(text.split("\n"), start=1):
        if header := re.match(r"\s*\[+([^\[\]=,]+)\]+\s*(#|$)", line):
            path = table = _parts(header[1])
            if line.lstrip().startswith("[[") and any(part.isdigit() for part in wanted):
                repeats[name := tuple(table)] += 1
                table.append(str(repeats[name] - 1))
        elif assignment := re.match(r"([^=#]+)=", line):
            path = table + _parts(assignment[1])
        else:
            continue
        if len(path) > best_length and path == wanted[: len(path)]:
            best, best_length = line_number, len(path)
    return best


def _parts(key: str) -> list[str]:
    return [plain_key(part.strip().strip("\"'")) for part in key.split(".")]
