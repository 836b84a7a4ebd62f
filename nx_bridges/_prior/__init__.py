"""Read the prior: from a graph's attributes to the kernels A_k and the starts p_k r_k."""
