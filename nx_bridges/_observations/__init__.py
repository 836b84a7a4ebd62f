"""From the user's counts to arrays. Each kind of observation is one module.

A new kind is one new file, with a subclass of `base.Observation` that yields `base.Observed`.
The solvers, the proofs, the fit report and the errors need nothing more.
"""
