"""A stress test of the solver against independent answers."""
