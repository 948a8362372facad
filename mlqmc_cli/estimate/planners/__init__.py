"""Planners ask for a round of samples and are told the evidence; one for each allocation rule."""
