"""From potentials to what the user reads: flows, reports, attributes and explanations."""
