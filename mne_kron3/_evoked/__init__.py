"""Weighted averages and whitening."""
