"""Each method is an estimator and a planner: pure functions, with no I/O, model or MPI."""
