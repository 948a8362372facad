"""A Gaussian-process emulator of a model on levels. docs/emulator.md has the formulas."""
