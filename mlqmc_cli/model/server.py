"""A model behind a UM-Bridge server, over version 1.0 of its HTTP protocol.

The official client drops the HTTP status, which tells an outage from a failed sample.
"""

import contextlib
import itertools
import json
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.core.layout import DEFAULT_NAME
from mlqmc_cli.core.resolutions import Resolution, plain_level
from mlqmc_cli.core.wording import counted, suggest
from mlqmc_cli.errors import InputError, MlqmcError, ModelUnavailable, SampleError
from mlqmc_cli.model.outputs import Named
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec

SLOTS_VARIABLE = "MLQMC_SERVER_SLOTS"
_DEFAULT_RETRIES = 3
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
# For a connection, and for the list of models. Other requests may wait in a cluster's queue.
_GREETING_SECONDS = 20.0
# Timed out, too many requests, bad gateway, unavailable, and the gateway timed out.
_OUTAGES = (408, 429, 502, 503, 504)
_ERRORS_OF_ANY_SAMPLE = ("ModelNotFound", "UnsupportedFeature")


@dataclass(frozen=True)
class _WorkerSpec(ModelSpec):
    """With what the coordinator has learnt: a load balancer may start a job for each question."""

    known_sizes: Mapping[str, list[int]] = field(default_factory=dict)  # by config, as JSON


def turns_in_queue(workers: int) -> int:
    """How many evaluations a request may have to wait for, its own included."""
    slots = os.environ.get(SLOTS_VARIABLE) or "1"  # as in a stock server
    if not (slots.isdecimal() and int(slots) > 0):
        raise InputError(
            f"{SLOTS_VARIABLE} is {slots!r}. Set it to the number of requests that the server "
            "evaluates at once."
        )
    return -(-workers // int(slots))


class Server:
    vectorized = False

    def __init__(self, spec: ModelSpec) -> None:
        try:
            import requests
        except ImportError:
            raise MlqmcError(
                "model.url needs an HTTP client: pip install 'mlqmc[umbridge]'"
            ) from None
        assert spec.url
        self._spec, self._url, self._requests = spec, spec.url.rstrip("/"), requests
        if isinstance(spec, _WorkerSpec):
            self._name, self._sizes = str(spec.name), dict(spec.known_sizes)
        else:
            self._name, self._sizes = self._chosen_model(), {}
        self.max_level = len(spec.config) - 1 if isinstance(spec.config, list) else None

    def spec_for_workers(self) -> ModelSpec:
        learnt = {"name": self._name, "known_sizes": dict(self._sizes)}
        return _WorkerSpec(**vars(self._spec) | learnt)

    def _chosen_model(self) -> str:
        reply = self._request("Info")
        offered, version = map(_document(reply).get, ("models", "protocolVersion"))
        if not isinstance(offered, list) or version is None:
            raise ModelKeyError(
                "url", f"{self._url} is not a UM-Bridge server: it says {_words(reply)[:200]!r}"
            )
        if version != 1:
            raise ModelKeyError("url", f"the server speaks version {version} of UM-Bridge, not 1.0")
        name = self._spec.name
        if name is None and len(offered) != 1:
            raise ModelKeyError("name", f"is missing. The server offers: {', '.join(offered)}")
        if name is not None and name not in offered:
            raise ModelKeyError("name", f"the server has no '{name}'. {suggest(name, offered)}")
        return str(name or offered[0])

    def _request(self, endpoint: str, **body: Any) -> Any:
        """Tries again while the server is out of reach. Its own answer, even an error, is final."""
        retries = _DEFAULT_RETRIES if self._spec.retries is None else self._spec.retries
        address = f"{self._url}/{endpoint}"
        for attempt in itertools.count():
            pause = _FIRST_PAUSE * 2.0 ** min(attempt, 64)
            try:
                if body:
                    body["name"], timeout = self._name, (_GREETING_SECONDS, None)
                    reply = self._requests.post(address, json=body, timeout=timeout)
                else:
                    reply = self._requests.get(address, timeout=_GREETING_SECONDS)
            except self._requests.RequestException as error:
                reason = _root_cause(error)
            else:
                if reply.status_code not in _OUTAGES:
                    return reply
                reason = _words(reply)[:200]
                with contextlib.suppress(ValueError):  # absent, or a date
                    pause = max(pause, float(reply.headers.get("Retry-After", "")))
            if attempt >= retries:
                break
            time.sleep(min(pause, _LONGEST_PAUSE))
        raise ModelUnavailable(
            f"The server at {self._url} gave no answer in {counted(retries + 1, 'attempt')}: "
            f"{reason}. Start it, or correct model.url, and run again. To wait longer, raise "
            "model.retries."
        )

    def _config(self, level: Resolution) -> dict[str, Any]:
        config = self._spec.config
        given = {"level": self._spec.as_given(level)}
        own = (
            config[plain_level(level)] if isinstance(config, list) else {**given, **(config or {})}
        )
        return dict(jsonable({**own, **self._spec.parameters}))

    def _input_sizes(self, level: Resolution) -> list[int]:
        config = self._config(level)
        if (text := json.dumps(config)) not in self._sizes:
            reply = self._request("InputSizes", config=config)
            sizes = _document(reply).get("inputSizes")
            if not (reply.ok and isinstance(sizes, list)):
                raise ModelKeyError(
                    "config",
                    f"the server refuses {text} for level {level}: {_words(reply)[:500]}. If it "
                    "has no such level, set model.max_level",
                )
            self._sizes[text] = sizes
        return self._sizes[text]

    def identity(self) -> dict[str, Any]:
        """Not the address: a server may come back on another node."""
        return {"name": self._name, "config": self._spec.config, "sources": {}}

    def dimension(self, level: Resolution) -> int:
        return sum(self._input_sizes(level))

    def _vectors(self, level: Resolution, x: Floats) -> list[Floats]:
        return np.split(x, np.cumsum(self._input_sizes(level))[:-1])

    def restrict(self, level: int, x: Floats) -> Floats:
        """The leading entries of each input vector."""
        vectors, sizes = self._vectors(level, x), self._input_sizes(level - 1)
        if len(sizes) > len(vectors) or any(map(int.__gt__, sizes, map(len, vectors))):
            raise SampleError("shape", f"Level {level - 1} takes more inputs than level {level}.")
        return np.concatenate([vector[:size] for vector, size in zip(vectors, sizes, strict=False)])

    def evaluate(self, level: Resolution, x: Floats) -> Named:
        vectors = [vector.tolist() for vector in self._vectors(level, x)]
        reply = self._request("Evaluate", input=vectors, config=self._config(level))
        outputs = _document(reply).get("output")
        if not (reply.ok and isinstance(outputs, list)):
            raise self._failure(reply)
        if not all(isinstance(vector, list) for vector in outputs):
            raise SampleError("shape", f"The server answered: {_words(reply)}, not a list of lists")
        if any(None in vector for vector in outputs):  # how the C++ server writes NaN
            raise SampleError("nan", f"The server answered: {_words(reply)}")
        return {
            f"{DEFAULT_NAME}{position if len(outputs) > 1 else ''}": (
                vector[0] if len(vector) == 1 else vector
            )
            for position, vector in enumerate(outputs)
        }

    def _failure(self, reply: Any) -> Exception:
        """Only the model's own errors are a sample's, which a [failures] policy may skip."""
        error, said = _document(reply).get("error"), f"The server answered: {_words(reply)}"
        if isinstance(error, dict):
            if error.get("type") not in _ERRORS_OF_ANY_SAMPLE:
                return SampleError("exception", said)
        elif reply.status_code == 500:
            explained = "EXCEPTION_WHAT" in reply.headers
            hint = "" if explained else ". The server's own log has the cause."
            return SampleError("exception", said + hint)
        elif reply.ok and reply.text.startswith('{"output"'):  # Python's nan and inf are not JSON
            return SampleError("nan", said)
        return ModelUnavailable(
            f"{said}\nNo sample is to blame. See to the server at {self._url}, or its proxy, "
            "and run again."
        )


def _document(reply: Any) -> dict[str, Any]:
    """Not `reply.json()`, whose errors depend on whether simplejson is installed."""
    try:
        document = json.loads(reply.content)
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def _words(reply: Any) -> str:
    """What the server said. A C++ server puts an exception's message in a header."""
    if isinstance(error := _document(reply).get("error"), dict):
        text = f"{error.get('type')}: {error.get('message')}"
    else:
        text = reply.headers.get("EXCEPTION_WHAT") or reply.text or reply.reason or ""
    status = "" if reply.ok or text.startswith(str(reply.status_code)) else reply.status_code
    return " ".join(f"{status} {text}".split())[:2000]


def _root_cause(error: BaseException) -> str:
    while inner := error.__cause__ or error.__context__:
        error = inner
    return getattr(error, "strerror", None) or str(error)
