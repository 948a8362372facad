"""MPI ranks as workers."""
