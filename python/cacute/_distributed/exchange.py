"""Brings whole matrices to one rank each, and back, for the core's `Exchange`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import torch

from cacute._distributed.regions import Holding, Region
from cacute._distributed.teams import Team

# A worker takes lots of so many entries in a round, or as many as the round's largest lot has.
_ENTRIES_IN_ROUND = 1 << 24

Lot = tuple[int, int, int]
"""A parameter's position, and the first and the count of some entries of a whole tensor."""
Round = list[tuple[int, int]]
"""The indices of some lots, each with its worker."""
Parcel = tuple[Lot, int, torch.Tensor, int]
"""A lot, its worker, this rank's part of the tensor, and its whole length if it is spread."""


class SplitLayer(NamedTuple):
    team: Team
    dtype: torch.dtype
    holdings: list[Holding]
    """By member."""


class _Piece(NamedTuple):
    """One member's entries of a parcel."""

    member: int
    region: Region


class Exchange:
    def __init__(self, layers: Mapping[int, SplitLayer]) -> None:
        """`layers` is by position."""
        self._layers = layers
        self._last_plan: tuple[list[Lot], list[Round]] = [], []

    def plan(self, lots: list[Lot]) -> list[Round]:
        if lots != self._last_plan[0]:
            by_kind = defaultdict(list)
            for index, lot in enumerate(lots):
                by_kind[self._layers[lot[0]][:2]].append(index)
            rounds = [one for alike in by_kind.values() for one in self._rounds_of(lots, alike)]
            self._last_plan = lots, rounds
        return self._last_plan[1]

    def _rounds_of(self, lots: list[Lot], indices: list[int]) -> list[Round]:
        """The largest first, each to the member that holds it, or else to the one with least."""
        rounds: list[tuple[Round, list[int]]] = []
        for index in sorted(indices, key=lambda index: -lots[index][2]):
            position, first, count = lots[index]
            regions = [holding.region for holding in self._layers[position].holdings]
            members = range(len(regions))
            holders = [k for k in members if _count(regions[k].entries_in(first, count)) == count]
            for assigned, loads in rounds:
                worker = min(holders or members, key=loads.__getitem__)
                if loads[worker] + count <= max(_ENTRIES_IN_ROUND, lots[assigned[0][0]][2]):
                    break
            else:
                assigned, loads, worker = [], [0] * len(regions), (holders or members)[0]
                rounds.append((assigned, loads))
            assigned.append((index, worker))
            loads[worker] += count
        return [assigned for assigned, _ in rounds]

    def collect(self, parcels: list[Parcel]) -> list[torch.Tensor | None]:
        route = _Route(parcels, self._layers)
        received = route.team.all_to_all(route.own_by_worker, route.totals(), route.like)
        arrivals = [
            iter(vector.split(counts)) if counts else iter(())
            for vector, counts in zip(received, route.counts_by_member, strict=True)
        ]
        wholes: list[torch.Tensor | None] = [None] * len(parcels)
        for index, pieces in route.pieces.items():
            own = route.own[index]
            vectors = [
                own if one.member == route.me else next(arrivals[one.member]) for one in pieces
            ]
            wholes[index] = _assembled(pieces, vectors, parcels[index][0], route.like)
        return wholes

    def hand_back(self, parcels: list[Parcel], wholes: list[torch.Tensor | None]) -> None:
        route = _Route(parcels, self._layers)
        outgoing: list[list[torch.Tensor]] = [[] for _ in route.own_by_worker]
        for index, pieces in route.pieces.items():
            whole, own = wholes[index], route.own[index]
            assert whole is not None
            for piece in pieces:
                rows, places = piece.region.places_in(whole, parcels[index][0][1])
                if piece.member != route.me:
                    outgoing[piece.member].append(rows[places].reshape(-1))
                elif whole.data_ptr() != own.data_ptr():
                    own.copy_(rows[places].reshape(-1))
        counts = [[len(own) for own in of_worker] for of_worker in route.own_by_worker]
        received = route.team.all_to_all(outgoing, list(map(sum, counts)), route.like)
        for vector, sizes, targets in zip(received, counts, route.own_by_worker, strict=True):
            if targets:
                torch.split_with_sizes_copy(vector, sizes, out=targets)


class _Route:
    """What this rank has to do with the parcels of a round. Its own work sends nothing."""

    def __init__(self, parcels: list[Parcel], layers: Mapping[int, SplitLayer]) -> None:
        self.team, _, holdings = layers[parcels[0][0][0]]
        self.me = self.team.member
        parts = [part for _, _, part, _ in parcels]
        self.like = parts[0].new_empty(
            0, dtype=reduce(torch.promote_types, (p.dtype for p in parts))
        )
        self.own: list[torch.Tensor] = []
        """Its entries of each parcel."""
        self.own_by_worker: list[list[torch.Tensor]] = [[] for _ in holdings]
        self.pieces: dict[int, list[_Piece]] = {}
        """Those of each parcel that it works on."""
        self.counts_by_member: list[list[int]] = [[] for _ in holdings]
        for index, ((position, first, count), worker, part, length) in enumerate(parcels):
            holdings = layers[position].holdings
            own = part.view(-1)[_region_of(holdings[self.me], length).entries_in(first, count)]
            self.own.append(own)
            if worker == self.me:
                self.pieces[index] = self._pieces_of(holdings, length, first, count)
            elif len(own) > 0:
                self.own_by_worker[worker].append(own)

    def _pieces_of(
        self, holdings: list[Holding], length: int, first: int, count: int
    ) -> list[_Piece]:
        pieces = []
        for member, holding in enumerate(holdings):
            region = _region_of(holding, length)
            if held := _count(region.entries_in(first, count)):
                pieces.append(_Piece(member, region))
                if member != self.me:
                    self.counts_by_member[member].append(held)
        return pieces

    def totals(self) -> list[int]:
        return list(map(sum, self.counts_by_member))


def _region_of(holding: Holding, length_if_spread: int) -> Region:
    if length_if_spread:
        return Region.run(length_if_spread, *holding.run_of(length_if_spread))
    return holding.region


def _count(entries: slice) -> int:
    count: int = entries.stop - entries.start
    return count


def _assembled(
    pieces: Sequence[_Piece], vectors: Sequence[torch.Tensor], lot: Lot, like: torch.Tensor
) -> torch.Tensor:
    if len(vectors) == 1:
        return vectors[0]
    firsts = [first for one in pieces if (first := one.region.first_entry) is not None]
    if len(firsts) == len(pieces):
        return torch.cat([vectors[k] for k in sorted(range(len(firsts)), key=firsts.__getitem__)])
    whole = like.new_empty(lot[2])
    for piece, vector in zip(pieces, vectors, strict=True):
        rows, places = piece.region.places_in(whole, lot[1])
        rows[places] = vector.view(-1, *map(len, piece.region.held[1:])).to(whole.dtype)
    return whole
