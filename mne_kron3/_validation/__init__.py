"""Checks of the model on a recording, and connectivity from its Γ."""
