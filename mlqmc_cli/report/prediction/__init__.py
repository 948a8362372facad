"""Outputs at given inputs, from the emulator of a stored run."""
