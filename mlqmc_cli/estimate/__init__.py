"""Statistics and planning: pure functions of the samples, with no I/O, model or MPI."""
