"""Which worker evaluates which samples, and in how large a batch."""
