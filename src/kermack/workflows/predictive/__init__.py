"""Prior and posterior predictive checks, and simulated data."""
