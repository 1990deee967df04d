"""Checks of the models on a recording."""
