"""Epochs drawn from the model, with or without a response."""
