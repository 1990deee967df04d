"""The estimator, on arrays alone."""
