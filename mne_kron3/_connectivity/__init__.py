"""Dependence between sensors."""
