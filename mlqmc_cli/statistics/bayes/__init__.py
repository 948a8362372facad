"""Fast Bayesian cubature: the error of one net or lattice, from a fitted Gaussian process."""
