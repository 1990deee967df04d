"""Helpers for every layer: types, checks, messages, files and figures."""
