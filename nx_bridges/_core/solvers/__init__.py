"""Solvers of the dual. Each is a generator of ever better points; the driver says when to stop."""
