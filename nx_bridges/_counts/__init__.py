"""Count tables as people have them, and counts at coordinates, as observations."""
