"""The paths in a study's [model] table, for a copy of the study in another folder."""

import glob
import os
import re
from pathlib import Path
from typing import Any


def relocate_model(model: dict[str, Any], origin: Path, folder: Path) -> None:
    """Rewrites the paths that start at `origin`, so that they start at `folder`."""

    def moved(path: str) -> str:
        pattern = re.sub(r"\{[^{}]*\}", "*", glob.escape(path))  # a placeholder stands for any text
        if Path(path).is_absolute() or not glob.glob(pattern, root_dir=origin):  # noqa: PTH207
            return path
        return os.path.relpath((origin / path).resolve(), folder.resolve())

    def listed(key: str) -> list[str]:
        return given if isinstance(given := model.get(key, []), list) else [given]

    placed = [Path(name).name for key in ("template", "files", "link") for name in listed(key)]
    results = [table.get("file") for table in model.get("outputs", {}).values()]
    own = {*placed, *results, model.get("input_file"), model.get("output_file")}

    def argument(word: Any) -> Any:
        if isinstance(word, list):
            return list(map(argument, word))
        is_file = own.isdisjoint((word, *Path(word).parts[:1])) and os.path.isfile(origin / word)  # noqa: PTH113
        return moved(word) if is_file else word

    for fidelity in model.get("fidelities", ()):
        relocate_model(fidelity, origin, folder)
    file, colon, attribute = model.get("entry", "").rpartition(":")
    if file.endswith(".py"):
        model["entry"] = moved(file) + colon + attribute
    for key in {"command", "setup"} & set(model):
        model[key] = argument(model[key])
    for key in {"template", "files", "link"} & set(model):
        model[key] = list(map(moved, listed(key)))
    for table in model.get("outputs", {}).values():
        if "mesh" in table:
            table["mesh"] = list(map(moved, table["mesh"]))
    for table in model["inputs"].values() if isinstance(model.get("inputs"), dict) else ():
        if isinstance(table, dict) and "file" in table:
            table["file"] = moved(table["file"])
