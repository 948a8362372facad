"""Sizes beyond which input is refused at once. docs/study.md lists them."""

STUDY_BYTES = 4 * 2**20
NESTING = 16
LEVEL = 40
DIMENSION = 2**24
OUTPUT_VALUES = 2**24
REPLICATIONS = 4096
POINTS = 2**40
WORKERS = 4096
RANKS = 2**22
POOLS = 16
