"""From a graph and its attributes to the prior as arrays."""
