"""Files that are written whole or not at all."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mne_kron3._support.types import FileName


@contextmanager
def atomic_write(fname: FileName, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move it to ``fname`` on success."""
    path = Path(fname).expanduser()
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it.")
    # Beside the target, because a rename is atomic within one file system only.
    with tempfile.TemporaryDirectory(prefix=".kron3-", dir=path.parent) as folder:
        scratch = Path(folder) / path.name
        yield scratch
        scratch.replace(path)
