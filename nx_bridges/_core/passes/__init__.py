"""Message passing: one forward-backward scheme, in plain or in logarithmic arithmetic."""
