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
the path law M                                         `paths`
=====================================================  ===========================================

The blocks are built in ``_prior/kernel.py``, and `Result.rate_terms` splits I into its two terms.

The rest is not in the paper. `driver` is the plan of a solve, and the place to start reading.
`solvers` has faster methods, `feasibility` proves that no flow exists, and `steady` is the limit
of many steps.

Masses are per agent, so they sum to 1. A *cell* is a pair (commodity, state), and an *arc* an entry
of the kernel. A *row* is one observed count, and its *potential* the log of its scaling. *Work* is
counted in arcs of a pass, each about a multiplication and an addition.
"""
