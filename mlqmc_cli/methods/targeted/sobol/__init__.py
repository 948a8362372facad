"""Sobol' indices to a tolerance. shares.py has the formulas."""
