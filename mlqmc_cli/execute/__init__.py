"""Evaluating batches of samples: in this process, in local processes, or on MPI ranks."""
