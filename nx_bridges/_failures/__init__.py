"""Explain a failure: put a proof of infeasibility, or a stall, into words and advice."""
