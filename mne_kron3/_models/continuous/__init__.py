"""Regression over the samples of a recording, for responses that overlap."""
