"""Independent truth: random cases, and their answers from enumerated paths.

Nothing here uses the package's internals. It follows the written model, one path at a time.
"""
