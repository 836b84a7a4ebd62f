"""The numerical core. It knows arrays, and imports neither NetworkX nor the layers above it.

Masses are per agent, so they sum to 1. A *cell* is a pair (commodity, state).

==============  ===========================================================
here            in Chen, Georgiou and Pavon
==============  ===========================================================
``backward``    phi, and psi on the parking state
``forward``     phi-hat, and psi-hat on the parking state
``log_weight``  log of the augmented kernel A-hat, one value per arc
``log_start``   log of p_k r_k
``potentials``  logs of the boundary scalings, one per observed count
==============  ===========================================================
"""
