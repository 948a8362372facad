"""The papers' algorithms, and fixed counts. They use the variances as measured."""
