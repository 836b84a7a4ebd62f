"""Solvers of the dual. Each is a generator of ever better points; the driver says when to stop.

- `sinkhorn` is the paper's Algorithm 1.
- `series` extends it to many snapshots.
- `lbfgs`, with `preconditioners`, is the usual method.
- `newton` is for counts that force allowed paths to be empty. For a series it uses `kalman`.
- `annealing` is for priors that are nearly deterministic.
- `line_search` and `factor` serve them all.
"""
