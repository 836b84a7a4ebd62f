"""Traffic on every street from measured counts: priors fitted to them, and their validation."""
