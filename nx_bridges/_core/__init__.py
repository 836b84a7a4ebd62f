"""The numerical core. It knows arrays, and imports neither NetworkX nor the layers above it.

Where to find Chen, Georgiou and Pavon, *Control and estimation of multi-commodity network flow
under aggregation*:

=====================================================  ===========================================
in the paper                                           here
=====================================================  ===========================================
the prior Q: kernels A_k, starts p_k r_k               `chain.Chain`: `log_weight`, `log_start`
the parking blocks A, b, c, d; psi and psi-hat         `chain`
the marginals mu_0 and mu_N, and other counts          `constraints`
the recursions for phi and phi-hat                     `messages`: `backward`, `forward`
the transition probabilities pi_t and marginals mu_t   `messages`: `policy`, `marginal`
the boundary values phi(N) and phi-hat(0)              `constraints.Scalings`, `messages`: `start`
the optimisation problem, by its dual                  `dual`
the rate function I                                    `dual.rate`
Algorithm 1                                            `solvers.sinkhorn`; a pass is a `sweep`
Algorithm 1 for many snapshots                         `solvers.series`; for many pairs, `pairs`
the path law M                                         `paths`
=====================================================  ===========================================

The blocks are built in ``_prior/kernel.py``, and `Result.rate_terms` splits I into its two terms.

The rest is not in the paper. `driver` is the plan of a solve, and the place to start reading.
`solvers` has faster methods, `feasibility` proves that no flow exists, `steady` is the limit of
many steps, and `likelihood` says how probable the counts are under a prior.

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
