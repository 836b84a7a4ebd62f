"""Solvers of the dual. Each is a generator of ever better points; the driver says when to stop.

- `sinkhorn`: the paper's Algorithm 1.
- `lbfgs`, with `preconditioners`: the usual method.
- `newton`: for counts that force allowed paths to be empty.
- `annealing`: for priors that are nearly deterministic.
- `line_search` and `factor` serve them all.
"""
