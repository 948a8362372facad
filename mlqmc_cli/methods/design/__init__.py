"""Choosing a design under uncertainty, or sweeping over several."""
