"""What a working folder holds before a program starts, as one flat listing."""

import enum
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from mlqmc_cli.model.spec import ModelKeyError, ModelSpec


class Kind(enum.Enum):
    FOLDER = enum.auto()
    COPY = enum.auto()
    LINK = enum.auto()


class Entry(NamedTuple):
    kind: Kind
    source: Path  # of a link: its text, which is relative if it stays in the working folder


Tree = dict[str, Entry]  # by path in the working folder; a folder comes before what it holds


def listing(folder: Path, prefix: str = "") -> Tree:
    """No link is followed. Pipes and sockets are left out, since they cannot be copied."""
    tree: Tree = {}
    for path in sorted(folder.iterdir()):
        name = prefix + path.name
        if path.is_symlink():
            tree[name] = Entry(Kind.LINK, path.readlink())
        elif path.is_dir():
            tree |= {name: Entry(Kind.FOLDER, path), **listing(path, f"{name}/")}
        elif path.is_file():
            tree[name] = Entry(Kind.COPY, path)
    return tree


def lay_out(tree: Tree, folder: Path) -> None:
    """Copies keep their permissions and dates, which make relies on. Folders are writable."""
    for name, (kind, source) in tree.items():
        if kind is Kind.FOLDER:
            (folder / name).mkdir()
        elif kind is Kind.COPY:
            shutil.copy2(source, folder / name)
        else:
            (folder / name).symlink_to(source)


def outline(tree: Tree) -> list[tuple[str, object]]:
    """What a hash of the files' contents leaves out: folders, inner links and the right to run."""

    def detail(kind: Kind, source: Path) -> object:
        if kind is Kind.LINK:
            return source.is_absolute() or source.as_posix()
        return kind is Kind.COPY and os.access(source, os.X_OK)

    return [(name, detail(*entry)) for name, entry in tree.items()]


def link_between(name: str, target: str) -> Entry:
    """Both are paths in the working folder, so the link holds wherever that folder is."""
    return Entry(Kind.LINK, Path(os.path.relpath(target, Path(name).parent)))


@dataclass(frozen=True)
class Supplies:
    """The study's `files` and `link`, by their names in a working folder."""

    copied: Mapping[str, Path]
    linked: Mapping[str, Path]
    workspace: Path | None

    @property
    def all(self) -> dict[str, Path]:
        return {**self.copied, **self.linked}

    def tree(self, decks: Collection[str]) -> Tree:
        """`decks` are the files that will be written from templates."""
        tree = {name: Entry(Kind.LINK, path.absolute()) for name, path in self.linked.items()}
        try:
            for name, path in self.copied.items():
                tree.update(self._copies(name, path, decks, ()))
        except OSError as error:
            reason = f"cannot read {error.filename}: {error.strerror}"
            raise ModelKeyError("files", reason) from None
        return tree

    def _copies(
        self, name: str, path: Path, decks: Collection[str], around: tuple[Path, ...]
    ) -> Iterator[tuple[str, Entry]]:
        """A link that leads out of the supplies is followed, so that samples share nothing."""
        if around and path.is_symlink() and (link := self._kept_link(name, path, decks)):
            yield name, link
        elif path.is_file():
            yield name, Entry(Kind.COPY, path)
        elif path.is_dir():
            real = path.resolve()
            if any(
                each.resolve().is_relative_to(real) for each in (*around, self.workspace) if each
            ):
                raise ModelKeyError(
                    "files",
                    f"the link {path} leads to a folder that holds the link or the run itself, so "
                    "its copy would have no end. Remove the link",
                )
            yield name, Entry(Kind.FOLDER, path)
            for inner in sorted(path.iterdir()):
                yield from self._copies(f"{name}/{inner.name}", inner, decks, (*around, real))

    def _kept_link(self, name: str, link: Path, decks: Collection[str]) -> Entry | None:
        """One to another of the supplies, to a deck, or to a file that a step may yet make."""
        text = link.readlink()
        if os.path.normpath(Path(name).parent / text) in decks:
            return Entry(Kind.LINK, text)
        # The last part stays unresolved, since it may be a link that a step will point elsewhere.
        target = link.parent / text
        direct = os.path.normpath(Path(os.path.realpath(target.parent), target.name))
        for path in map(Path, (direct, os.path.realpath(target))):
            for top, source in self.all.items():
                if path.is_relative_to(source.resolve()):
                    return link_between(name, str(top / path.relative_to(source.resolve())))
        return None if link.exists() else Entry(Kind.LINK, text)


def supplies_of(spec: ModelSpec) -> Supplies:
    found: dict[str, dict[str, Path]] = {"files": {}, "link": {}}
    for key, paths in found.items():
        for name in getattr(spec, key) or ():
            path = spec.existing(key, name)
            if paths.setdefault(path.name, path) != path or (
                key == "link" and path.name in found["files"]
            ):
                raise ModelKeyError(
                    key,
                    f"two are called {path.name}, and one copy would replace the other. Name the "
                    "folders that hold them",
                )
            if spec.workspace and spec.workspace.resolve().is_relative_to(path.resolve()):
                raise ModelKeyError(
                    key, f"{name} holds the run's own folder. Name only what the program needs"
                )
    return Supplies(found["files"], found["link"], spec.workspace)
