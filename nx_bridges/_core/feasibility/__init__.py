"""Decide that no flow fits the counts, and find the counts that are to blame.

`reach`, `max_flow` and `linear_program` propose proofs, in rising order of cost. `certificate`
checks each, and `examine` says which to try when.
"""
