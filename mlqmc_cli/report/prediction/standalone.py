"""A simulation's outputs at given inputs, from an emulator of its runs. It needs only NumPy.

    found = predict(load=[1.0, 1.5], alloy="6061")

Give each input by its name, as a value or an array. A vector's entries lie on the last axis, and
inputs without names are the vector `x`. The result has the arrays NAME and NAME_std for each
output, and `outside`, which is true at points that the runs do not cover.

Run as a script, an exported file lists its inputs and outputs.
"""

# `mlqmc predict` runs this very code, and `mlqmc report export` copies it. So it imports nothing
# of mlqmc's. The formulas are those of statistics/emulator/, with every fitted number given.

import base64
import json
import unicodedata
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

Array = Any
Data = dict[str, Any]

# Points are taken in parts whose arrays hold about so many numbers, which stay in the cache.
VALUES_AT_ONCE = 2**15
# A correlation below exp(-this) is taken as that, and no deviation of a logarithm is larger.
FARTHEST = 80.0


class Surrogate:
    def __init__(self, data: Data) -> None:
        self.data = data
        self._arrays = _with_arrays(data["fit"])

    @classmethod
    def unpacked(cls, text: str) -> "Surrogate":
        return cls(json.loads(zlib.decompress(base64.b64decode(text))))

    def __call__(self, /, **inputs: Any) -> dict[str, Array]:
        found = self.at_named(inputs)
        outside = found[self.data["flag"]]
        for caution in self.cautions(int(outside.sum()), outside.size):
            warnings.warn(caution, stacklevel=2)
        return found

    def __str__(self) -> str:
        lines = []
        for kind in ("inputs", "outputs"):
            for each in self.data[kind]:
                about = [each["unit"], each["shape"] and f"shape {each['shape']}"]
                about += map(repr, each.get("choices", ()))
                lines.append(f"{kind[:-1]} {each['name']!r} {', '.join(filter(None, about))}")
        return "\n".join([*map(str.rstrip, lines), self.data["target"], *self.data["cautions"]])

    def cautions(self, outside: int, points: int) -> list[str]:
        beyond = (
            f"The runs do not cover {outside:,} of the {points:,} points, which "
            f"`{self.data['flag']}` marks. The standard deviation may be too small there."
        )
        return [*self.data["cautions"], *[beyond] * bool(outside)]

    def at_named(self, inputs: Mapping[str, Any]) -> dict[str, Array]:
        x = self._points(inputs)
        mean, std, outside = self.at(x.reshape(-1, x.shape[-1]))
        found = {}
        for each in self.data["outputs"]:
            own, shape = slice(*each["columns"]), (*x.shape[:-1], *each["shape"])
            found[each["name"]] = mean[:, own].reshape(shape)
            found[each["name"] + "_std"] = std[:, own].reshape(shape)
        return {**found, self.data["flag"]: outside.reshape(x.shape[:-1])}

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """For rows of inputs: the outputs side by side, their deviations, and the flag."""
        fit, width = self._arrays, self.data["outputs"][-1]["columns"][1]
        mean, std = np.empty((len(x), width)), np.empty((len(x), width))
        outside, rows = np.empty(len(x), bool), max(VALUES_AT_ONCE // fit["most_runs"], 1)
        for start in range(0, len(x), rows):
            part = slice(start, start + rows)
            u = np.column_stack([_feature(each, x[part]) for each in fit["features"]])
            outside[part], hermite = _is_outside(fit["region"], x[part], u), _hermite(u)
            for block in fit["blocks"]:
                components = [_component(each, u, hermite) for each in block["components"]]
                values, deviations = np.transpose(components, (1, 2, 0))
                own, variances = block["columns"], deviations**2 @ block["basis"] ** 2
                mean[part, own] = block["centre"] + values @ block["basis"]
                std[part, own] = np.sqrt(variances + block["rest"] ** 2)
        return mean, std, outside

    def _points(self, inputs: Mapping[str, Any]) -> Array:
        """As (..., coordinate). Raises ValueError for inputs that are not the study's."""
        given = {_plain(name): values for name, values in inputs.items()}
        for name, fixed in self.data["constants"].items():
            if not np.all(np.asarray(given.pop(_plain(name), fixed)) == np.asarray(fixed)):
                raise ValueError(f"{name} was {fixed!r} in every run, so it cannot be varied.")
        columns = [_values_of(each, given) for each in self.data["inputs"]]
        if given:
            names = ", ".join(each["name"] for each in self.data["inputs"])
            raise ValueError(f"There is no input {next(iter(given))!r}. The inputs are: {names}.")
        try:
            points = np.broadcast_shapes(*(each.shape[:-1] for each in columns))
        except ValueError:
            shapes = ", ".join(str(each.shape[:-1]) for each in columns)
            raise ValueError(f"The inputs differ in their numbers of points: {shapes}.") from None
        return np.concatenate([np.broadcast_to(c, (*points, c.shape[-1])) for c in columns], -1)


def _plain(name: object) -> str:
    """As Python spells a keyword argument."""
    return unicodedata.normalize("NFKC", str(name))


def _values_of(variable: Data, given: dict[str, Any]) -> Array:
    """As (..., entry), and taken out of `given`. Text becomes its position in the choices."""
    name, size, choices = variable["name"], variable["shape"], variable["choices"]
    entries = [_plain(f"{name}[{j}]") for j in range(sum(size))]
    if size and all(entry in given for entry in entries):
        given[_plain(name)] = np.stack(np.broadcast_arrays(*map(given.pop, entries)), axis=-1)
    if _plain(name) not in given:
        raise ValueError(f"The input {name} is missing.")
    values = given.pop(_plain(name))
    if choices:
        matches = np.asarray(values, str)[..., None] == np.array(choices)
        if not (is_known := matches.any(axis=-1)).all():
            wrong = str(np.asarray(values, str)[~is_known][0])
            raise ValueError(f"{name} cannot be {wrong!r}. Its values are {choices}.")
        values = matches.argmax(axis=-1)
    try:
        values = np.asarray(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} takes numbers.") from None
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has a value that is missing or not finite.")
    if not size or (size == [1] and values.ndim < 2):
        return values[..., None]
    if list(values.shape[-1:]) != size:
        raise ValueError(f"{name} needs {size[0]} entries on its last axis, not {values.shape}.")
    return values


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_arrays(each) for key, each in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return list(map(_with_arrays, value))
    return np.array(value) if isinstance(value, list) else value


def _feature(feature: Data, x: Array) -> Array:
    values, kind, given = x[:, feature["coordinate"]], feature["kind"], feature["parameters"]
    if kind == "log":
        values = np.log(np.maximum(values, np.finfo(float).tiny))
    elif kind == "asinh":
        values = np.arcsinh((values - given[0]) / given[1])
    elif kind == "clipped":
        values = values.clip(*given)
    elif kind == "is":
        values = (values == given[0]).astype(float)
    return (values - feature["centre"]) / feature["spread"]


def _hermite(u: Array) -> Array:
    square = u**2
    further = (square - 1) / 2**0.5, u * (square - 3) / 6**0.5
    return np.hstack([u, *further, (square * (square - 6) + 3) / 24**0.5])


def _squared_distances(first: Array, second: Array) -> Array:
    found = (-2 * first) @ second.T
    found += (first**2).sum(axis=1)[:, None]
    found += (second**2).sum(axis=1)
    return found


def _is_outside(region: Data, x: Array, u: Array) -> Array:
    found = ((x < region["low"]) | (x > region["high"])).any(axis=1)
    found |= (((u - region["centre"]) @ region["whitening"]) ** 2).sum(axis=1) > region["reach"]
    for each in region["listed"]:
        found |= (np.abs(x[:, each["coordinate"], None] - each["values"]) > each["slack"]).all(1)
    if len(region["failed"]):
        failed, solved = (_squared_distances(u, region[key]) for key in ("failed", "solved"))
        found |= failed.min(axis=1) < solved.min(axis=1)
    return found


def _term(term: Data, u: Array, hermite: Array, below: Array) -> tuple[Array, Array]:
    """One Gaussian process's mean and variance. `below` is what it leans on."""
    offsets = below - term["centre"]
    linear = np.column_stack([hermite, offsets, np.ones(len(u))])
    cross = linear @ term["linear_with_runs"]
    squares = _squared_distances(u / term["lengths"], term["runs"])
    for variance, rate in zip(term["scale_variances"], term["rates"], strict=True):
        correlation = np.maximum(-rate * squares, -FARTHEST)
        cross += variance * np.exp(correlation, out=correlation)
    whitened = cross @ term["whitening"]
    prior = term["scale_variances"].sum() + linear**2 @ term["linear_variances"]
    left = np.maximum(prior - np.einsum("ij,ij->i", whitened, whitened), 0) + term["noise"]
    return term["offset"] + term["slope"] * offsets + cross @ term["weights"], term["factor"] * left


def _component(ladder: Data, u: Array, hermite: Array) -> tuple[Array, Array]:
    """The sum of the terms, extrapolated, and its standard deviation."""
    means, variance = np.zeros((len(ladder["terms"]), len(u))), ladder["variance"]
    for position, term in enumerate(ladder["terms"]):
        means[position], own = _term(term, u, hermite, term["leaning"] @ means)
        variance = variance + own
    value = ladder["limit_offset"] + ladder["limit_slopes"] @ means
    doubts = ladder["doubt_offsets"][:, None] + ladder["doubt_slopes"] @ means
    deviation = np.sqrt(variance + (doubts**2).sum(axis=0))
    if not ladder["sign"]:
        return value, deviation
    size = np.exp(np.minimum(value, ladder["highest"]))
    return ladder["sign"] * size, size * np.sinh(np.minimum(deviation, FARTHEST))
