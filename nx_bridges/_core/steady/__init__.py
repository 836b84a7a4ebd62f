"""The paper's bridge with parking and creation (its Section IV), over a long period.

As the steps grow, the paths of the augmented chain ``[[A, b], [c', d]]`` fall apart into
independent *trips* from the parking state back to it, and the messages stop depending on time.

- `law`: the two messages as two sparse solves, and the flows and trips that follow from them.
- `newton`: the dual, and Newton's method on it.
- `curvature`: the counts as a matrix, and solves with the Hessian.
- `feasibility`: traps, and proofs that no flow fits the exact counts.
"""
