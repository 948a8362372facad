"""The files that a model's Python source names, and whether it reads or writes them."""

import ast
import glob
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_WRITERS = re.compile(r"save\w*|to_\w+|tofile|write_\w+|basicConfig|\w*FileHandler")
_LONGEST_NAME = 255
_FIELD = re.compile(r"%(?:\(\w+\))?[-+0#]*\d*(?:\.\d+)?[sdifegr]|\$?\{[^{}]*\}|\$\w+")
_UNKNOWN = "{}"
# The name of a file is a short expression. Long ones are arithmetic, and slow to follow.
_DEEPEST_EXPRESSION = 8


class Mentions(NamedTuple):
    read: list[str]  # text that may name a file or a folder
    patterns: list[str]  # the same for names that are put together, with wildcards
    written: list[str]


def mentions_in(tree: ast.Module, entry: str | None) -> Mentions:
    """`entry` is the model's name, if this module defines it."""
    nodes = [node for statement in _model_part(tree, entry) for node in ast.walk(statement)]
    targets = {each for node in nodes for each in _write_targets(node)}
    found = Mentions([], [], [])
    for node in nodes:
        text = node.value if isinstance(node, ast.Constant) else None
        if isinstance(text, str) and re.fullmatch(rf"[^\n\0]{{1,{_LONGEST_NAME}}}", text):
            (found.written if node in targets else found.read).append(text)
    assigned = _assigned_once(nodes)
    read, written = list[str](), set[str]()
    for node in nodes:
        if isinstance(node, ast.JoinedStr | ast.BinOp | ast.Call) or node in targets:
            (written.add if node in targets else read.append)(_template(node, assigned))
    unwritten = set(patterns_of(read)) - set(patterns_of(written))
    found.patterns.extend(sorted(unwritten))
    return found


def patterns_of(texts: Iterable[str]) -> Iterator[str]:
    """With wildcards, for those that are names of files with fields, as in mesh_%d.txt."""
    for text in texts:
        parts = _FIELD.split(text) if len(text) <= _LONGEST_NAME and text.isprintable() else []
        pattern = re.sub(r"\*+", "*", "*".join(map(glob.escape, parts)))
        # Without a stem or folder of its own, a pattern would match every file of its type.
        if len(parts) > 1 and re.search(r"\w.*\.(\w+|\*)$", pattern):
            # An unknown folder may be the model's own.
            yield from dict.fromkeys([pattern, re.sub(r"^(\*/)+", "", pattern)])


def _assigned_once(nodes: list[ast.AST]) -> dict[str, ast.expr]:
    names = (node for node in nodes if isinstance(node, ast.Name))
    stores = Counter(name.id for name in names if isinstance(name.ctx, ast.Store))
    stores.update(node.arg for node in nodes if isinstance(node, ast.arg))
    return {
        target.id: node.value
        for node in nodes
        if isinstance(node, ast.Assign)
        and isinstance(target := node.targets[0], ast.Name)
        and stores[target.id] == 1
    }


def _template(node: ast.AST, assigned: dict[str, ast.expr], depth: int = 0) -> str:
    """The text that an expression gives, with a field for each part that is unknown."""

    def joined(parts: Iterable[ast.AST], separator: str = "") -> str:
        return separator.join(_template(part, assigned, depth + 1) for part in parts)

    match node if depth < _DEEPEST_EXPRESSION else None:
        case ast.Constant(value=str(text)):
            return text
        case ast.Name(id=name) if name in assigned:
            return joined([assigned[name]])
        case ast.JoinedStr(values=parts):
            return joined(parts)
        case ast.BinOp(left, ast.Add() | ast.Div() as operator, right):
            return joined([left, right], "/" * isinstance(operator, ast.Div))
        case (
            ast.FormattedValue(value=inner)
            | ast.BinOp(inner, ast.Mod())
            | ast.Call(ast.Attribute(inner, "format"))
        ):
            return joined([inner])
        case ast.Call(ast.Attribute(inner, "with_suffix"), [suffix]):
            return re.sub(r"\.\w+$", "", joined([inner])) + joined([suffix])
        case ast.Call(ast.Attribute(ast.Constant(str(text)), "join"), [ast.List(parts)]):
            return joined(parts, text)
        case ast.Call(ast.Attribute(inner, "joinpath"), parts):
            return joined([inner, *parts], "/")
        case ast.Call(ast.Name("Path" | "str" | "join") | ast.Attribute(_, "Path" | "join"), parts):
            return joined(parts, "/")
    return _UNKNOWN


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
