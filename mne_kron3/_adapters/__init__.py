"""MNE objects in, arrays out."""
