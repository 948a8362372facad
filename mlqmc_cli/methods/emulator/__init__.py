"""The method for few, dear runs: it fits an emulator, and chooses the runs that it lacks."""
