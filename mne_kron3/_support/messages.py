"""The log, warnings and progress bars, all governed by MNE's log level."""

import logging
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

logger = logging.getLogger("mne")

_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str) -> None:
    """Give a RuntimeWarning at the first calling line outside this package."""
    frame: Any = sys._getframe()
    level = 1
    # MNE's verbose decorator puts a generated frame around each public function.
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, "<decor")):
        frame = frame.f_back
        level += 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def progress(
    iterable: Iterable[Any] | None, description: str, total: int | None = None
) -> tqdm:
    """Wrap a loop in a bar that appears after two seconds, at log level INFO."""
    return tqdm(
        iterable,
        desc=description,
        total=total,
        delay=2,
        leave=False,
        disable=not logger.isEnabledFor(logging.INFO),
    )


def listed(items: Iterable[Any], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
