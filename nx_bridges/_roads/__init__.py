"""Street networks: a prior from their tags and shapes."""
