"""Checks of arguments, with messages in MNE's manner."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


def check_option(name: str, value: Any, allowed: Collection[Any]) -> None:
    """Raise unless ``value`` is one of ``allowed``."""
    if not any(isinstance(value, type(item)) and value == item for item in allowed):
        choices = ", ".join(repr(item) for item in allowed)
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf
) -> None:
    """Raise unless ``value`` is a finite number in the closed interval."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not (math.isfinite(value) and low <= float(value) <= high):
        raise ValueError(
            f"{name} must be a finite number from {low:g} to {high:g}, got {value!r}."
        )


def check_positive(name: str, value: Any) -> None:
    """Raise unless ``value`` is a finite number above zero."""
    check_number(name, value)
    if value <= 0:
        raise ValueError(f"{name} must be above 0, got {value!r}.")


def check_count(name: str, value: Any, low: int = 1) -> None:
    """Raise unless ``value`` is an integer of at least ``low``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, got {value!r}.")
