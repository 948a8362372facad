"""Bundled models, and helpers that your own models can import."""

from mlqmc_cli.arrays import keep_freed_memory

keep_freed_memory()
