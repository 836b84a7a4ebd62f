"""Decide that no flow fits the counts, and find the counts that are to blame."""
