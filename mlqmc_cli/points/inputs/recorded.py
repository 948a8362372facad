"""What a run file says of its inputs: enough to name them, and to make them without the model."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.core.resolutions import Resolution
from mlqmc_cli.errors import InputError
from mlqmc_cli.points import PointSpec, PointStream, Weights
from mlqmc_cli.points.designed import stream_of
from mlqmc_cli.points.inputs import Inputs, NamedInputs, inputs_from


def variables_of(inputs: Inputs) -> dict[str, Any]:
    named = inputs if isinstance(inputs, NamedInputs) else None
    variables = [
        {
            "name": each.name,
            "unit": each.unit or None,
            "size": each.size,
            "coordinates": [each.coordinates.start, each.coordinates.stop],
            "choices": list(each.choices) or None,
        }
        for each in (named.variables if named else ())
    ]
    return {
        "variables": variables,
        "distributions": _with_infinities(inputs.description),
        "correlations": named.correlations if named else {},
    }


def record_of(inputs: Inputs, points: PointSpec, dimensions: Mapping[int, int]) -> dict[str, Any]:
    record = variables_of(inputs) | {
        "dimensions": dimensions,
        "points": dataclasses.asdict(points),
        "point_file_hash": _hash(points.file),
        "corrected": inputs.corrected,
    }
    return dict(jsonable(record))


def _with_infinities(value: Any) -> Any:
    """As text, since JSON has none."""
    if isinstance(value, Mapping):
        return {key: _with_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_infinities, value))
    return str(value) if isinstance(value, float) and abs(value) == float("inf") else value


def _hash(file: str | None) -> str | None:
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest() if file else None
    except OSError:
        return None


class RecordedInputs:
    def __init__(self, record: Mapping[str, Any]) -> None:
        """Raises InputError unless the inputs can be made again."""
        if not record:
            raise InputError(
                "This run file does not say how its inputs were made. An imported run has none, "
                "nor does a model that draws its own. If an earlier mlqmc wrote the file, run its "
                "study once more."
            )
        if record["distributions"] is None:
            raise InputError(
                "The model brings a distribution of its own, which a run file cannot hold. Run it "
                "afresh with output.inputs = true."
            )
        points = dict(record["points"])
        if _hash(points["file"]) != record["point_file_hash"]:
            raise InputError(f"The run's points came from {points['file']}. Put that file back.")
        if weights := points["weights"]:
            values = weights["values"] and tuple(weights["values"])
            points["weights"] = Weights(**weights | {"values": values})
        self.inputs = inputs_from(record["distributions"], record["correlations"])
        if wrong := sorted({*self.inputs.corrected} - {*record.get("corrected", ())}):
            raise InputError(
                f"An earlier mlqmc drew wrong values for model.{wrong[0]} in this run, so its "
                "results are wrong too. Run the study again with --fresh."
            )
        self.points = PointSpec(**points)
        self.dimensions: dict[Resolution, int] = {
            int(level): size for level, size in record["dimensions"].items()
        }
        self._streams: dict[Group, PointStream] = {}

    def dimension(self, level: Resolution) -> int:
        if level not in self.dimensions and len(set(self.dimensions.values())) > 1:
            raise InputError(
                "This model's number of inputs depends on the index, which a run file does not "
                "record. Run it afresh with output.inputs = true."
            )
        return int(self.dimensions.get(level) or max(self.dimensions.values()))

    def draw(self, span: SampleRange) -> Floats:
        """The x of these samples."""
        if (group := span.group.fine_alone) not in self._streams:
            self._streams[group] = stream_of(self.points, group, self.dimension(span.resolution))
        return self.inputs.of_samples(self._streams[group], span)
