"""Noise models, on arrays alone."""
