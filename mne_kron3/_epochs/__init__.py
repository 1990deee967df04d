"""MNE objects in, residuals out."""
