"""Solvers for the five- and seven-point systems that the bundled diffusion models assemble."""
