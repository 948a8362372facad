"""The default method: guarded estimates, and a plan for the whole run that is taken in stages."""
