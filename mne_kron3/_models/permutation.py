"""The arrangements of a regressor that are equally likely under a null hypothesis."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice, product
from math import factorial, prod

import numpy as np

from mne_kron3._support.types import Array


@dataclass(frozen=True, eq=False)
class SignFlips:
    """The (r,) values with any signs. The first keeps its own: tests are two-sided."""

    values: Array

    @property
    def count(self) -> int:
        """The number of distinct arrangements."""
        return int(2 ** (len(self.values) - 1))

    def every(self) -> Iterator[Array]:
        """Yield each arrangement once."""
        for signs in product((1, -1), repeat=len(self.values) - 1):
            yield self.values * (1, *signs)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a random arrangement."""
        return np.where(rng.random(len(self.values)) < 0.5, self.values, -self.values)


@dataclass(frozen=True, eq=False)
class Permutations:
    """The (r,) values in any order within each of the (r,) runs."""

    values: Array
    runs: Array

    @cached_property
    def count(self) -> int:
        """The number of distinct arrangements."""
        ties = (np.unique(self.values[x], return_counts=True)[1] for x in self._members)
        return prod(factorial(x.sum()) // prod(map(factorial, x)) for x in ties)

    def every(self) -> Iterator[Array]:
        """Yield each arrangement once."""
        places = np.argsort(np.concatenate(self._members))
        for parts in product(*(_orders(self.values[x]) for x in self._members)):
            yield np.concatenate(parts)[places]

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a random arrangement."""
        values = self.values.copy()
        for members in self._members:
            values[members] = rng.permutation(values[members])
        return values

    @cached_property
    def _members(self) -> list[Array]:
        return [np.flatnonzero(self.runs == run) for run in np.unique(self.runs)]


def arrangements(
    scheme: SignFlips | Permutations, limit: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the observed arrangement, then all others, or random ones up to a limit."""
    yield scheme.values
    if scheme.count <= limit:
        yield from (x for x in scheme.every() if not np.array_equal(x, scheme.values))
    else:
        yield from (scheme.draw(rng) for _ in range(limit - 1))


def batches(rows: Iterator[Array], size: int) -> Iterator[Array]:
    """Stack rows, ``size`` at a time."""
    while batch := list(islice(rows, size)):
        yield np.array(batch)


def _orders(values: Array) -> Iterator[Array]:
    """Yield the distinct permutations of values among which some are equal."""
    is_first = values == values[0]
    if is_first.all():
        yield values
        return
    for rest in _orders(values[~is_first]):
        for places in combinations(range(len(values)), len(rest)):
            order = np.full(len(values), values[0])
            order[list(places)] = rest
            yield order
