"""Placeholders in the names of a program's files, such as mesh{level}.inp."""

import glob
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mlqmc_cli.core import limits
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.errors import SampleError
from mlqmc_cli.model.program.placeholders import fill, placeholders_in
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec

_GIVEN = ("template", "files", "link")  # the keys that name files which must exist


def level_values(spec: ModelSpec, level: Resolution) -> dict[str, Any]:
    """The placeholders that a file's name may hold."""
    return {**spec.parameters, **spec.values_on(level), "level": spec.as_given(level)}


def names_in(spec: ModelSpec) -> Iterator[str]:
    for key in (*_GIVEN, "keep"):
        yield from getattr(spec, key) or ()
    outputs = (table.get("file") for table in (spec.outputs or {}).values())
    yield from filter(None, (spec.input_file, spec.output_file, *outputs))


def on_level(spec: ModelSpec, level: Resolution) -> ModelSpec:
    """With the names of its files as they are on this level."""
    values = level_values(spec, level)

    def filled(key: str, name: Any) -> Any:
        if not isinstance(name, str):
            return name and [filled(key, each) for each in name]
        unknown = [each.text for each in placeholders_in(name) if each.name not in values]
        if unknown and not (spec.folder / name).exists():
            raise ModelKeyError(
                key, f"a file's name can hold level, per_level and parameters, not {unknown[0]}"
            )
        try:
            result = fill(name, values)
        except SampleError as error:
            raise ModelKeyError(key, str(error)) from None
        if key not in _GIVEN and (result.startswith("/") or ".." in Path(result).parts):
            raise ModelKeyError(key, f"{result} is not inside the sample's working folder")
        return result

    def output(name: str, table: Mapping[str, Any]) -> Mapping[str, Any]:
        return (
            {**table, "file": filled(f"outputs.{name}.file", table["file"])}
            if "file" in table
            else table
        )

    keys = (*_GIVEN, "keep", "input_file", "output_file")
    outputs = spec.outputs and {name: output(name, table) for name, table in spec.outputs.items()}
    return replace(spec, outputs=outputs, **{key: filled(key, getattr(spec, key)) for key in keys})


def files_by_level(spec: ModelSpec) -> tuple[dict[str, Path], int | None]:
    """The files that any level is given, and the last level that has all of its own."""
    first = spec.first_level
    top = min([limits.LEVEL, *(count - 1 for count in spec.listed_levels)])
    varies = any(placeholders_in(name) for key in _GIVEN for name in getattr(spec, key) or ())
    found: dict[str, Path] = {}
    for level in range(min(first, top), (top if varies else min(first, top)) + 1):
        own = on_level(spec, level)
        try:
            found |= {n: own.existing(key, n) for key in _GIVEN for n in getattr(own, key) or ()}
        except ModelKeyError:
            if level <= first:
                raise
            return found, level - 1
    return found, None


def matching(folder: Path, patterns: list[str]) -> list[str]:
    found = (glob.glob(each, root_dir=folder, recursive=True) for each in patterns)  # noqa: PTH207
    return sorted({name for names in found for name in names})
