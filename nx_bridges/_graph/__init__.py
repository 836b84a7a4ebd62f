"""A NetworkX graph as flat lists and arrays: its items, their order and their shapes."""
