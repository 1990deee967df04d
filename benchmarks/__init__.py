"""Measurements of accuracy and speed, one folder per subject."""
