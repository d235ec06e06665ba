"""Maximum likelihood, with the random effects integrated out numerically."""
