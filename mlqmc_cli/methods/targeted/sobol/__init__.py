"""Sobol' indices to a tolerance. pick_freeze.py has the formulas."""
