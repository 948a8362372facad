"""A set of indices that grows by itself, for a model with axes. docs/multi-index.md explains it."""
