"""Results whose names have a wildcard, such as sets/*/line.xy for a folder named after a time."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path

from mlqmc_cli.errors import ModelUnavailable

# A hyphen inside a name is no minus sign.
_NUMBER = re.compile(r"(?:(?<![^/])-)?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?")


class WildcardResults:
    """Made before the program runs, so that it can tell which files the program wrote."""

    def __init__(self, folder: Path, names: Iterable[str]) -> None:
        self._folder = folder
        self._earlier = {name: self._dates(name) for name in names if re.search(r"[*?]", name)}

    def _matching(self, pattern: str) -> list[str]:
        return glob.glob(pattern, root_dir=self._folder)  # noqa: PTH207

    def _dates(self, pattern: str) -> dict[str, int]:
        files = (name for name in self._matching(pattern) if (self._folder / name).is_file())
        return {name: (self._folder / name).stat().st_mtime_ns for name in files}

    def written(self, name: str) -> list[str]:
        """The new or changed files that match. A name with no wildcard stands for itself."""
        if name not in self._earlier:
            return [name]
        earlier = self._earlier[name]
        return sorted(each for each, date in self._dates(name).items() if earlier.get(each) != date)

    def last(self, name: str) -> str:
        """The last by the numbers in its path. Raises OSError if the program did not write it."""
        if not (found := sorted(self.written(name), key=_numbers)):
            raise OSError(0, "it wrote no file that matches")
        last = found[-1]
        for other in found[:-1]:
            if _form(other) != _form(last) or _numbers(other) == _numbers(last):
                raise ModelUnavailable(
                    f"{name} matches {other} and {last}, which their numbers do not put in order. "
                    "Make the output's file match names that differ only in a number."
                )
        for pattern, own in zip(Path(name).parents[:-1], Path(last).parents, strict=False):
            self._refuse_later_folder(str(pattern), str(own), name)
        return last

    def _refuse_later_folder(self, pattern: str, chosen: str, name: str) -> None:
        """An earlier iteration must not stand in for a last one that lacks the file."""
        for other in self._matching(pattern):
            is_later = _form(other) == _form(chosen) and _numbers(other) > _numbers(chosen)
            if is_later and not any(each.startswith(f"{other}/") for each in self._earlier[name]):
                raise OSError(0, f"the last folder, {other}, does not have it")


def _numbers(name: str) -> list[float]:
    return [float(each) for each in _NUMBER.findall(name)]


def _form(name: str) -> str:
    return _NUMBER.sub("0", name)
