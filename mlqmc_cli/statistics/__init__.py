"""What samples show: errors, guards, bias, rates and derived outputs. No I/O, model or MPI."""
