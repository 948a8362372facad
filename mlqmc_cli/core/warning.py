"""The category of the warnings that Python callers get."""


class MlqmcWarning(UserWarning):
    """A reason to doubt an answer, such as a missed tolerance or failed samples."""
