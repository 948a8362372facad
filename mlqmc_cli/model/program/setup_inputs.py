"""The files and variables that the steps of `model.setup` mention, and so may read.

What the steps make is kept between launches, so evaluating a stored sample again cannot show a
change in these.
"""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mlqmc_cli.model.files import mentioned_files
from mlqmc_cli.model.mentions import Mentions, patterns_of

_LARGEST_SCRIPT = 2**18
_WRITTEN = re.compile(r""">>?\s*\S+""")
_WORD = re.compile(r"[\w./~%+-]+")
_VARIABLE = re.compile(r"""(?:\$\{?|\benv\w*(?:\.get)?\W{1,3}|getenv\W{1,3})([A-Za-z_]\w*)""", re.I)
# These differ between jobs and nodes without changing a result.
_OF_THE_JOB = re.compile("SLURM_|PBS_|LSB_|SGE_|PMI|OMPI_|(TMPDIR|PWD|HOSTNAME|_)$")


@dataclass(frozen=True)
class SetupInputs:
    files: tuple[Path, ...]
    variables: dict[str, str]  # a hash of each one's value, which may be a secret

    @classmethod
    def of(cls, words: Iterable[str], scripts: Sequence[Path], folder: Path) -> "SetupInputs":
        """`words` are those of the steps' commands."""
        texts = list(words)
        for script in scripts:
            with contextlib.suppress(OSError, UnicodeDecodeError):
                if script.stat().st_size <= _LARGEST_SCRIPT:
                    texts.append(script.read_text("utf-8"))
        text = "\n".join(texts)
        found = _WORD.findall(_WRITTEN.sub(" ", text))
        # After a variable, as in $HERE/part.geo, a name is relative.
        names = [*found, *(word.partition("/")[2] for word in found)]
        names = [name for name in dict.fromkeys(names) if name.strip("./")]
        folders = list(dict.fromkeys([folder, *(script.parent for script in scripts)]))
        files = mentioned_files([], Mentions(names, list(patterns_of(names)), []), folders)
        variables = {name for name in _VARIABLE.findall(text) if not _OF_THE_JOB.match(name)}
        return cls(tuple(files.values()), {name: hash_of_variable(name) for name in variables})


def hash_of_variable(name: str) -> str:
    return hashlib.sha256(os.fsencode(os.environ.get(name, ""))).hexdigest()
