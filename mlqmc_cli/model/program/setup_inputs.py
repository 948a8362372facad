"""The files and environment variables that the steps of `model.setup` may read.

What the steps make is kept between launches, so evaluating a stored sample again cannot show a
change in these. They are found by the words in the steps and their scripts. That errs on the side
of too many, which costs only another setup.
"""

import contextlib
import hashlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mlqmc_cli.model.files import content_hash, named_files

_LARGEST_SCRIPT = 2**18
_DEEPEST_FOLDER, _MOST_ENTRIES = 3, 5000
_REDIRECTION = re.compile(r">>?\s*\S+")
_NAME, _WORD = re.compile(r"[\w.+-]+"), re.compile(r"[^\W\d_]+")
_PATH = re.compile(r"""(?:\.\.|~|(?<![\w})"']))/[\w./+-]+""")
# These differ between jobs and nodes without changing a result.
_OF_THE_JOB = re.compile("SLURM_|PBS_|LSB_|SGE_|PMI|OMPI_|(TMPDIR|PWD|HOSTNAME|_)$")


@dataclass(frozen=True)
class SetupInputs:
    names: list[str]  # all in the text that might be one
    paths: list[str]  # the same, that lead out of a folder
    folders: list[str]  # of the study and the scripts, from the run's workspace

    @classmethod
    def of(
        cls, arguments: Iterable[str], scripts: Sequence[Path], folder: Path, workspace: Path
    ) -> "SetupInputs":
        texts = list(arguments)
        for script in scripts:
            with contextlib.suppress(OSError, UnicodeDecodeError):
                if script.stat().st_size <= _LARGEST_SCRIPT:
                    texts.append(script.read_text("utf-8"))
        text = _REDIRECTION.sub(" ", "\n".join(texts))
        names = {name for name in _NAME.findall(text) if _WORD.search(name)}
        folders = {each.resolve() for each in (folder, *(script.parent for script in scripts))}
        return cls(
            sorted(names),
            sorted(set(_PATH.findall(text))),
            sorted(os.path.relpath(each, workspace.resolve()) for each in folders),
        )

    def hashes(self, workspace: Path) -> dict[str, str]:
        """As they are now, by path or as $NAME. A variable's value may be a secret."""
        words = {word for name in self.names for word in _WORD.findall(name)}
        found = {}
        for folder in self.folders:
            root = Path(os.path.normpath(workspace.resolve() / folder))
            files = {each: root / each for each in _mentioned(root, words, workspace.resolve())}
            for name, path in (files | named_files(self.paths, [root])).items():
                found[f"{folder}/{name}"] = content_hash(path)
        for variable in {part for name in self.names for part in re.findall(r"\w+", name)}:
            if variable in os.environ and not _OF_THE_JOB.match(variable):
                value = os.fsencode(os.environ[variable])
                found[f"${variable}"] = hashlib.sha256(value).hexdigest()
        return found


def _mentioned(root: Path, words: set[str], workspace: Path, depth: int = 0) -> Iterator[str]:
    """Files whose names are made of `words`; in a folder that is, files of such a type too."""
    with contextlib.suppress(OSError):
        for entry in itertools.islice(root.iterdir(), _MOST_ENTRIES):
            own = _WORD.findall(entry.name)
            # A run file and all that lies beside it begin with one name.
            if not own or entry.name.startswith((".", workspace.stem)) or entry.suffix == ".log":
                continue
            if entry.is_dir():
                if depth < _DEEPEST_FOLDER and words.issuperset(own):
                    inner = _mentioned(entry, words, workspace, depth + 1)
                    yield from (f"{entry.name}/{name}" for name in inner)
            elif own[-1] in words and (depth or own[0] in words):
                yield entry.name
