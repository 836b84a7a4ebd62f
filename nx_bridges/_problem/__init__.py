"""State the problem: join a prior and its observations, and check that they agree."""
