"""Multilevel (quasi-)Monte Carlo. The public surface is `run`, `load` and the `Model` protocol."""

__version__ = "0.1.0"
