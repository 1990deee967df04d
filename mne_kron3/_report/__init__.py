"""The HTML report of one fit."""
