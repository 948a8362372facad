"""A model behind a UM-Bridge server, reached through the official client."""

import functools
import itertools
import json
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.core.layout import DEFAULT_NAME
from mlqmc_cli.core.wording import counted, suggest
from mlqmc_cli.errors import MlqmcError, ModelUnavailable, SampleError
from mlqmc_cli.model.outputs import Named
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec

Answer = TypeVar("Answer")

_DEFAULT_RETRIES = 3
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
_GREETING_SECONDS = 20.0
_GATEWAY_TROUBLE = ("bad gateway", "service unavailable", "gateway time")


class Server:
    vectorized = False

    def __init__(self, spec: ModelSpec) -> None:
        try:
            import requests
            import umbridge
        except ImportError:
            raise MlqmcError(
                "model.url needs the UM-Bridge client: pip install 'mlqmc[umbridge]'"
            ) from None
        assert spec.url
        self._spec, self._url, self._requests = spec, spec.url.rstrip("/"), requests
        self._name = self._chosen_model()
        self._client = self._with_retries(lambda: umbridge.HTTPModel(self._url, self._name))
        if not self._client.supports_evaluate():
            raise ModelKeyError("name", f"the server's model '{self._name}' cannot be evaluated")
        self.max_level = len(spec.config) - 1 if isinstance(spec.config, list) else None
        self._input_sizes = functools.cache(self._ask_input_sizes)

    def _chosen_model(self) -> str:
        # Not through the client, which would wait for ever on a port that stays silent.
        reply = self._with_retries(
            lambda: self._requests.get(f"{self._url}/Info", timeout=_GREETING_SECONDS)
        )
        try:
            offered, version = (reply.json()[key] for key in ("models", "protocolVersion"))
        except (ValueError, KeyError, TypeError):
            raise ModelKeyError(
                "url", f"{self._url} is not a UM-Bridge server: it says {reply.text[:200]!r}"
            ) from None
        if version != 1:
            raise ModelKeyError("url", f"the server speaks version {version} of UM-Bridge, not 1.0")
        name = self._spec.name
        if name is None and len(offered) != 1:
            raise ModelKeyError("name", f"is missing. The server offers: {', '.join(offered)}")
        if name is not None and name not in offered:
            raise ModelKeyError("name", f"the server has no '{name}'. {suggest(name, offered)}")
        return str(name or offered[0])

    def _with_retries(self, request: Callable[[], Answer]) -> Answer:
        """Tries again while the server cannot be reached. An answer, even an error, is final."""
        retries = _DEFAULT_RETRIES if self._spec.retries is None else self._spec.retries
        for attempt in itertools.count():
            try:
                return request()
            except json.JSONDecodeError as error:
                if not any(words in error.doc.lower() for words in _GATEWAY_TROUBLE):
                    raise
                reason = " ".join(error.doc.split())[:200]
            except self._requests.RequestException as error:
                reason = _root_cause(error)
            if attempt >= retries:
                break
            time.sleep(min(_FIRST_PAUSE * 2**attempt, _LONGEST_PAUSE))
        raise ModelUnavailable(
            f"The server at {self._url} gave no answer in {counted(retries + 1, 'attempt')}: "
            f"{reason}. Start it, or correct model.url, and run again."
        )

    def _config(self, level: int) -> dict[str, Any]:
        config = self._spec.config
        own = config[level] if isinstance(config, list) else {"level": level, **(config or {})}
        return dict(jsonable({**own, **self._spec.parameters}))

    def _ask_input_sizes(self, level: int) -> list[int]:
        config = self._config(level)
        try:
            return list(self._with_retries(lambda: self._client.get_input_sizes(config)))
        except (KeyError, ValueError):  # the client drops what the server said
            said = self._with_retries(
                lambda: self._requests.post(
                    f"{self._url}/InputSizes",
                    json={"name": self._name, "config": config},
                    timeout=_GREETING_SECONDS,
                )
            ).text
        raise ModelKeyError(
            "config",
            f"the server refuses {json.dumps(config)} for level {level}: "
            f"{' '.join(said.split())[:500]}. If it has no such level, set model.max_level",
        )

    def identity(self) -> dict[str, Any]:
        """Not the address: a server may come back on another node."""
        return {"name": self._name, "config": self._spec.config, "sources": {}}

    def dimension(self, level: int) -> int:
        return sum(self._input_sizes(level))

    def _vectors(self, level: int, x: Floats) -> list[Floats]:
        return np.split(x, np.cumsum(self._input_sizes(level))[:-1])

    def restrict(self, level: int, x: Floats) -> Floats:
        """The leading entries of each input vector."""
        vectors, sizes = self._vectors(level, x), self._input_sizes(level - 1)
        if len(sizes) > len(vectors) or any(map(int.__gt__, sizes, map(len, vectors))):
            raise SampleError("shape", f"Level {level - 1} takes more inputs than level {level}.")
        return np.concatenate([vector[:size] for vector, size in zip(vectors, sizes, strict=False)])

    def evaluate(self, level: int, x: Floats) -> Named:
        vectors = [vector.tolist() for vector in self._vectors(level, x)]
        try:
            outputs = self._with_retries(lambda: self._client(vectors, self._config(level)))
        except ModelUnavailable:
            raise
        except json.JSONDecodeError as error:
            kind = "nan" if error.doc.startswith('{"output"') else "exception"
            said = " ".join(error.doc.split())[:2000]
            if said.startswith("500"):
                said += ". The server's own log has the cause."
            raise SampleError(kind, f"The server answered: {said}") from None
        except Exception as error:  # the client has no class of its own for the server's errors
            raise SampleError("exception", f"The server answered: {error}") from None
        return {
            f"{DEFAULT_NAME}{position if len(outputs) > 1 else ''}": (
                vector[0] if len(vector) == 1 else vector
            )
            for position, vector in enumerate(outputs)
        }


def _root_cause(error: BaseException) -> str:
    while inner := error.__cause__ or error.__context__:
        error = inner
    return getattr(error, "strerror", None) or str(error)
