"""The one loop, and what feeds it: stored and new samples, their costs and statistics."""
