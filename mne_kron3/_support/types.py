"""Type aliases."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
FileName: TypeAlias = str | PathLike[str]
Picks: TypeAlias = str | slice | Sequence[str] | Sequence[int] | Array | None
Rank: TypeAlias = str | dict[str, int] | None
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Verbose: TypeAlias = bool | str | int | None
