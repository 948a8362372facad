"""Names and versions in the HDF5 run file. docs/run-file.md is its description."""

import numpy as np

FORMAT = "mlqmc-run"
VERSION = 1

TIMING = np.dtype(
    [
        ("level", "<i4"),
        ("paired", "?"),
        ("samples", "<i8"),
        ("worker", "<i4"),
        ("began", "<f8"),
        ("seconds", "<f8"),
        ("cold", "?"),
        ("cores", "<i4"),
        ("pool", "<i4"),
        ("start", "<i8"),
    ]
)


def link_name(output: str) -> str:
    """An output's name as HDF5 can hold it: a slash would start a subgroup."""
    return "%2E" if output == "." else output.replace("%2", "%252").replace("/", "%2F")
