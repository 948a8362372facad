"""Whether and how a program is told the level.

Dakota's parameters file may hold it as the variable `level`. A driver that looks that up needs it,
but one that takes every variable would use it as one more input. So unless the study decides, the
driver's files are searched for the word.
"""

import contextlib
import re
import shutil
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from mlqmc_cli.model.files import files_in, named_files
from mlqmc_cli.model.program.decks import Decks
from mlqmc_cli.model.program.steps import steps_of
from mlqmc_cli.model.spec import ModelSpec

# Larger files are meshes and data. A compiled driver may come near this size.
_LARGEST_SEARCHED = 2**24
_COMMENT = re.compile(r"(?<!\S)#(?!!).*")
# A keyword argument, as in logging.basicConfig(level=...).
_KEYWORD = re.compile(r"[(,]\s*level\s*=(?!=)")
_LEVEL = re.compile(r"(?<![a-z])level(?![a-z])", re.IGNORECASE)


class Telling:
    def __init__(self, spec: ModelSpec, decks: Decks, sources: Iterable[Path]) -> None:
        """`sources` are the study's files and folders that the program uses."""
        self._spec = spec
        by_level = {"level", "cores"} if len(set(spec.cores)) > 1 else {"level"}
        levels_differ = bool(
            spec.per_level or by_level & decks.placeholder_names or isinstance(spec.dimension, list)
        )
        self._mention: str | None = None
        if not spec.interface or spec.level_variable is not None:
            self.as_variable = bool(spec.level_variable)
        elif spec.several_levels and not levels_differ:
            self.as_variable = True
        else:
            names = [*decks.input_names, *spec.parameters, *(spec.per_level or ())]
            self._mention = _mentioned_in(spec, sources, [*names, *(spec.outputs or ())])
            self.as_variable = self._mention is not None
        self._is_told = self.as_variable or levels_differ

    @property
    def has_one_level(self) -> bool:
        """Further levels would only repeat the first, and the study has not asked for them."""
        return not self._is_told and self._spec.may_have_one_level

    def warnings(self, several_levels: bool) -> Iterator[str]:
        if self._mention and self._spec.several_levels is False:
            yield (
                f"The parameters file also holds the variable level, since {self._mention} has "
                "that word. Set model.level_variable to say whether it should."
            )
        cause, fix = (
            ("The driver is not given the variable level", "Set model.level_variable = true")
            if self._spec.interface
            else ("Neither the command nor a template has {level}", "Use {level} or per_level")
        )
        if self.has_one_level:
            yield (
                f"{cause}, so only level 0 is run. {fix} if the program can refine; otherwise set "
                "model.max_level = 0."
            )
        elif several_levels and not self._is_told:
            yield (
                f"{cause}, so all levels are the same and the error leaves the discretisation out. "
                f"{fix}, or set levels.finest = 0."
            )


def advice_on_level(spec: ModelSpec) -> str:
    """A sentence, after a space, for a driver that may have missed the level. Else empty."""
    if not spec.interface or spec.level_variable is not None:
        return ""
    return " A driver that reads the variable level may need model.level_variable = true."


def _mentioned_in(
    spec: ModelSpec, sources: Iterable[Path], variables: Collection[str]
) -> str | None:
    """The first of the driver's files with the word, other than in the names of `variables`."""
    longer = [re.escape(name) for name in variables if _LEVEL.search(name)]
    for name, text in _texts(spec, sources):
        if _LEVEL.search(re.sub("|".join([*longer, _KEYWORD.pattern]), " ", text)):
            return name
    return None


def _texts(spec: ModelSpec, sources: Iterable[Path]) -> Iterator[tuple[str, str]]:
    """Of the command, the study's files, and the files that these name in turn."""
    steps = steps_of(spec.command)
    words = (word for step in steps for word in step if not word.startswith("/"))
    yield "model.command", " ".join(words).replace("{level}", "")
    pending = [file for path in sources for file in files_in(path)]
    # With arguments of its own, a program on PATH is more likely an interpreter than the driver.
    bare = (shutil.which(step[0]) for step in steps if len(step) == 1)
    pending += map(Path, filter(None, bare))
    seen = set()
    while pending:
        if (path := pending.pop().resolve()) in seen:
            continue
        seen.add(path)
        with contextlib.suppress(OSError):
            if path.stat().st_size > _LARGEST_SEARCHED:
                continue
            text = path.read_bytes().decode("latin-1")
            is_script = text.startswith("#!") or path.suffix in (".sh", ".py")
            text = _COMMENT.sub("", text) if is_script else text
            yield path.name, text
            if is_script:
                names = {name.lstrip("/") for name in re.findall(r"[\w./+-]+", text)}
                pending += named_files(sorted(names), [path.parent, spec.folder]).values()
