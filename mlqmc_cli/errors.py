"""Errors that a user can act on: each message names the cause and the fix."""


class MlqmcError(Exception):
    """The model or the machine failed. Shown without a traceback of ours."""

    exit_code = 1


class InputError(MlqmcError):
    """A study, option or file is invalid."""

    exit_code = 2
