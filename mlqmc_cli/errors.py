"""Errors that a user can act on: each message names the cause and the fix."""


class MlqmcError(Exception):
    """The model or the machine failed. Shown without a traceback of ours."""

    exit_code = 1


class InputError(MlqmcError):
    """A study, option or file is invalid."""

    exit_code = 2


class ModelKeyError(InputError):
    """A key of [model] is wrong; the caller knows which file and line it came from."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(f"model.{key}: {reason}")
        self.key, self.reason = f"model.{key}", reason


def error_with_code(message: str, exit_code: int) -> MlqmcError:
    """An error that happened in another process, again."""
    error = (InputError if exit_code == InputError.exit_code else MlqmcError)(message)
    error.exit_code = exit_code
    return error


class ModelUnavailable(MlqmcError):
    """No sample can be evaluated just now, so no sample is to blame and none may be skipped."""


class SampleError(Exception):
    """One evaluation failed; the study's [failures] policy says what follows."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(message)
        self.kind, self.message = kind, message
