"""From the user's counts to rows of arrays. Each kind of observation is one module."""
