"""Which of a whole tensor's real entries a rank holds."""

import bisect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch


class Region(NamedTuple):
    """The entries with these indices, which rise, along each dimension of `shape`."""

    shape: tuple[int, ...]
    held: tuple[Sequence[int], ...]

    @staticmethod
    def run(length: int, first: int, count: int) -> "Region":
        return Region((length,), (range(first, first + count),))

    @staticmethod
    def of(shape: Sequence[int], held: Sequence[list[int]]) -> "Region":
        """For a part that is not empty. It is a run wherever it can be."""
        ranges = tuple(map(_as_range, held))
        rows, *others = ranges
        if isinstance(rows, range) and list(map(len, others)) == list(shape[1:]):
            row = math.prod(shape[1:])
            return Region.run(math.prod(shape), rows.start * row, len(rows) * row)
        return Region(tuple(shape), ranges)

    @property
    def first_entry(self) -> int | None:
        """None unless it is a run."""
        rows, *others = self.held
        return rows.start if isinstance(rows, range) and not others else None

    def entries_in(self, first: int, count: int) -> slice:
        """Its own entries among so many of the whole, which are a range of the first dimension."""
        row, own_row = math.prod(self.shape[1:]), math.prod(map(len, self.held[1:]))
        start, stop = (bisect.bisect_left(self.held[0], k // row) for k in (first, first + count))
        return slice(start * own_row, stop * own_row)

    def places_in(self, lot: torch.Tensor, first: int) -> tuple[torch.Tensor, tuple[Any, ...]]:
        """A view of such a range of the whole, and the index of those entries in it."""
        rows = lot.view(-1, *self.shape[1:])
        top = first // math.prod(self.shape[1:])
        start, stop = (bisect.bisect_left(self.held[0], k) for k in (top, top + len(rows)))
        own, *others = self.held[0][start:stop], *self.held[1:]
        held = [_shifted(own, -top), *others]
        if all(isinstance(one, range) for one in held):
            return rows, tuple(slice(one[0], one[-1] + 1) for one in held)
        lines = [torch.tensor(one, device=lot.device) for one in held]
        return rows, torch.meshgrid(*lines, indexing="ij")


def _as_range(indices: list[int]) -> Sequence[int]:
    run = range(indices[0], indices[-1] + 1)
    return run if len(run) == len(indices) else indices


def _shifted(indices: Sequence[int], offset: int) -> Sequence[int]:
    if isinstance(indices, range):
        return range(indices.start + offset, indices.stop + offset)
    return [index + offset for index in indices]


class Holding(NamedTuple):
    """What a rank has of a parameter that is split."""

    region: Region
    splits: tuple[tuple[int, int], ...]
    """For each split in turn: into how many parts, and which is this rank's."""

    def run_of(self, length: int) -> tuple[int, int]:
        """Where its run of a spread vector begins, and its length. It is that of `Shard(0)`."""
        first = 0
        for parts, index in self.splits:
            chunk = -(-length // parts)
            start = min(index * chunk, length)
            first, length = first + start, min(chunk, length - start)
        return first, length
