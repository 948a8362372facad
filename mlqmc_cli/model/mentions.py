"""The files that a model's Python source names, and whether it reads or writes them."""

import ast
import glob
import re
from collections.abc import Iterator
from typing import NamedTuple

_WRITERS = re.compile(r"save\w*|to_\w+|tofile|write_\w+|basicConfig|\w*FileHandler")
_LONGEST_NAME = 255


class Mentions(NamedTuple):
    read: list[str]  # text that may name a file or a folder
    patterns: list[str]  # the same from f-strings, with wildcards
    written: list[str]


def mentions_in(tree: ast.Module, entry: str | None) -> Mentions:
    """`entry` is the model's name, if this module defines it."""
    nodes = [node for statement in _model_part(tree, entry) for node in ast.walk(statement)]
    targets = {each for node in nodes for each in _write_targets(node)}
    found = Mentions([], [], [])
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(text := node.value, str):
            if "\n" not in text and "\0" not in text and 0 < len(text) <= _LONGEST_NAME:
                (found.written if node in targets else found.read).append(text)
        elif isinstance(node, ast.JoinedStr) and node not in targets:
            pattern = "".join(
                glob.escape(str(part.value)) if isinstance(part, ast.Constant) else "*"
                for part in node.values
            )
            # Without a stem of its own, a pattern would match every file of its type.
            if re.search(r"\w[^/\n]*\.\w+$", pattern) and "\0" not in pattern:
                found.patterns.append(pattern)
    return found


def _write_targets(node: ast.AST) -> Iterator[ast.AST]:
    """The parts of a call that name the file that it writes."""
    if not isinstance(node, ast.Call):
        return
    name = str(getattr(node.func, "attr", None) or getattr(node.func, "id", ""))
    modes = [*node.args, *(each.value for each in node.keywords if each.arg == "mode")]
    opens_to_write = name in ("open", "File") and any(
        isinstance(mode, ast.Constant) and re.fullmatch(r"[wax][bt+]*", str(mode.value))
        for mode in modes
    )
    if opens_to_write or _WRITERS.fullmatch(name):
        parts = [*node.args[:1], *(each.value for each in node.keywords if each.arg == "filename")]
        if isinstance(node.func, ast.Attribute) and name.startswith(("write_", "open")):
            parts = [node.func.value, *(parts if name == "open" else ())]
        for part in parts:
            yield from ast.walk(part)


def _model_part(tree: ast.Module, entry: str | None) -> list[ast.stmt]:
    """Without the script under `if __name__ == "__main__"`, and what only that script uses."""
    script = [each for each in tree.body if _is_main_guard(each)]
    kept = [each for each in tree.body if each not in script]
    while entry and script:
        unneeded = _names(script, ast.Load) - _names(kept, ast.Load) - {entry}
        moved = [each for each in kept if (own := _defined(each)) and own <= unneeded]
        if not moved:
            break
        script, kept = script + moved, [each for each in kept if each not in moved]
    return kept


def _is_main_guard(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.If) and ast.unparse(statement.test) == "__name__ == '__main__'"


def _defined(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.FunctionDef):
        return {statement.name}
    is_assignment = isinstance(statement, ast.Assign | ast.AnnAssign)
    return _names([statement], ast.Store) if is_assignment else set()


def _names(statements: list[ast.stmt], use: type[ast.expr_context]) -> set[str]:
    nodes = (node for statement in statements for node in ast.walk(statement))
    return {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, use)}
