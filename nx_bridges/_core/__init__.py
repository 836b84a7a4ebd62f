"""The paper's numerics. The core knows arrays, and imports neither NetworkX nor any other part.

It takes a prior (`chain.Chain`) and counts (`constraints.Constraints`), and finds the law on paths
that fits the counts and is nearest to the prior, or proves that there is none.

Read `sinkhorn` first, which is the paper's Algorithm 1, and `messages`, which has its recursions.
Then read `dual`, the function that every solver minimises, and `driver`, the plan of a solve.

Where to find Chen, Georgiou and Pavon, *Control and estimation of multi-commodity network flow
under aggregation*:

=====================================================  ===========================================
in the paper                                           here
=====================================================  ===========================================
the prior Q: kernels A_k, starts p_k r_k               `chain.Chain`: `log_weight`, `log_start`
the marginals mu_0 and mu_N, and other counts          `constraints`
the optimisation problem, by its dual                  `dual`
the rate function I                                    `dual.rate`
the recursions (16) for phi and phi-hat                `messages`: `backward`, `forward`
the boundary condition (17) at step 0                  `messages`: `start`
the boundary condition (17) at step N                  `sinkhorn`; phi(N) is in `Scalings`
the transition probabilities pi_t and marginals mu_t   `messages`: `policy`, `marginal`
Algorithm 1                                            `sinkhorn`; its two passes are a `sweep`
the path law M                                         `paths`
the parking blocks A, b, c, d; psi and psi-hat         `chain`
=====================================================  ===========================================

The parking blocks are built in ``bridge/_kernel.py``, and `Result.rate_terms` splits I into its two
terms. ``learning/_from_counts.py`` runs Algorithm 1 on many pairs of snapshots at once.

The rest is not in the paper. `arrays` has the types and operations that all modules share, and
`conjugate` the conjugate gradients that find the steps of steady flows and of road traffic.

**Faster solvers.** Like `sinkhorn`, each is a generator of ever better points of the dual. The
`driver` says which to run and when to stop, and anneals a prior that is nearly deterministic.

- `lbfgs`, with its preconditioner, is the usual method.
- `series` extends Algorithm 1 to many snapshots.
- `newton` is for counts that force allowed paths to be empty. For a series it uses `kalman`.
- `kalman` solves with the Hessian of a series, in time proportional to its length.

**Proofs that no flow fits.** They also find the counts that are to blame.

- `feasibility` proposes proofs, in rising order of cost, and says which to try when.
- `certificate` checks each, and finds what the allowed paths can reach.

**Whole agents.** `rounding` turns a law into whole flows that meet the counts.

**Steady flows.** These are the paper's bridge with parking and creation (its Section IV), over a
long period. As the steps grow, the paths of the augmented chain ``[[A, b], [c', d]]`` fall apart
into independent *trips* from the parking state back to it, and the messages stop depending on time.

- `steady_law` has the two messages as two sparse solves, and the flows and trips that follow.
- `steady_newton` has the dual and Newton's method on it, and `steady_curvature` its Hessian.
- `steady_feasibility` finds traps, and proves that no flow fits the exact counts.
- `m_matrix` does the sparse solves, by factors or by iteration. It knows only a matrix.

These words have one meaning throughout the core:

- A *mass* is a share of all agents, so the masses of one step sum to 1.
- A *cell* is a pair (commodity, state), and an *arc* is an entry of the kernel.
- A *row* is one observed count, that is, one row of the linear constraints. It is *hard* if it must
  hold exactly or is a capacity, and *free* if the solvers have to search for its potential.
- A *potential* is the log of the factor by which a row scales the paths that it counts.
- A *place* is a counted cell at one step, or a counted arc in one interval.
- A *starting group* is a set of cells whose mass at step 0 is known.
- *Work* is the cost of a computation. Its unit is the cost of one arc in one pass, which is about a
  multiplication and an addition.
- `ks` is a slice of the commodities, which the paper numbers by k.
"""
