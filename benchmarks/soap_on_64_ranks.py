"""CaCuSOAP's step for a Llama of 7 billion parameters, under `fully_shard` on 64 GPUs.

Nothing runs on a GPU. The real plan and the real exchange run on tensors with no storage, and the
times follow from their counts and from the rates below.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import cacute
import torch
from cacute._distributed.exchange import Exchange, Lot, Parcel, SplitLayer
from cacute._distributed.regions import Holding, Region
from cacute._distributed.teams import Team
from harness import Harness

_RANKS = 64
_WIDTH, _INNER, _LAYERS = 4096, 11008, 32
_SHAPES = _LAYERS * ([(_WIDTH, _WIDTH)] * 4 + [(_INNER, _WIDTH)] * 2 + [(_WIDTH, _INNER)])
_BLOCK = 128
_INTERVAL = 20
# An H100 with a link of 400 Gbit/s, at what products in float32 and its memory usually reach.
_LINK_BYTES, _MEMORY_BYTES, _OPERATIONS = 45e9, 2.5e12, 40e12
# For each rotated entry, as `launches` counts them.
_PASSES = 28


@dataclass(frozen=True)
class _CountingTeam(Team):
    own_member: int = 0
    messages: list[tuple[int, int]] = field(default_factory=list, compare=False)
    """The entries that were sent and received."""

    @property
    def member(self) -> int:
        return self.own_member

    def all_to_all(
        self, outgoing: Sequence[Sequence[torch.Tensor]], incoming: list[int], like: torch.Tensor
    ) -> list[torch.Tensor]:
        self.messages.append((sum(len(one) for own in outgoing for one in own), sum(incoming)))
        return list(map(like.new_empty, incoming))


def _holdings(rows: int, columns: int) -> list[Holding]:
    part = rows // _RANKS * columns
    return [
        Holding(Region.run(rows * columns, k * part, part), ((_RANKS, k),)) for k in range(_RANKS)
    ]


def _factor_length(shape: tuple[int, int]) -> int:
    optimizer = cacute.CaCuSOAP([torch.zeros(1)], block_size=_BLOCK)
    length_of = optimizer._core.state_layout(optimizer.param_groups)["spread"]["bases"]
    length: int = length_of(torch.empty(shape, device="meta"), shape)
    return length


def _figures_of(member: int, holdings: list[list[Holding]], factors: list[int]) -> list[float]:
    """Entries: of its factors, at its peak, that it rotates, and then of each message."""
    team = _CountingTeam((), member)
    exchange = Exchange({k: SplitLayer(team, torch.float32, own) for k, own in enumerate(holdings)})
    lots: list[Lot] = [(k, 0, rows * columns) for k, (rows, columns) in enumerate(_SHAPES)]
    runs = [own[member].run_of(length)[1] for own, length in zip(holdings, factors, strict=True)]
    worked = peak = 0
    for assigned in exchange.plan(lots):
        # The gradient and the moments go, and the steps and the moments come back. The factors do
        # so too, as if every matrix were refreshed in this step.
        parcels: list[Parcel] = []
        for k, worker in assigned:
            part, run = (torch.empty(n, device="meta") for n in (lots[k][2] // _RANKS, runs[k]))
            parcels += 3 * [(lots[k], worker, part, 0)]
            parcels += 2 * [((k, 0, factors[k]), worker, run, factors[k])]
        wholes = exchange.collect(parcels)
        exchange.hand_back(parcels, wholes)
        own = sum(lots[k][2] for k, worker in assigned if worker == member)
        steps = own + sum(lots[k][2] // _RANKS for k, _ in assigned)
        held = sum(len(whole) for whole in wholes if whole is not None)
        worked, peak = worked + own, max(peak, held + steps + sum(team.messages[-1]))
    # A round lasts as long as its busiest rank needs, so its messages are kept apart.
    return [2 * sum(runs), peak, worked, *map(max, team.messages)]


def estimate(harness: Harness) -> None:
    holdings = [_holdings(*shape) for shape in _SHAPES]
    factors = list(map(_factor_length, _SHAPES))
    by_rank = [_figures_of(member, holdings, factors) for member in range(_RANKS)]
    state, peak, worked, *messages = map(max, zip(*by_rank, strict=True))
    # A step has four products. An interval adds four for the statistics, and four for the moments.
    products = 2 * _BLOCK * worked * (4 + 8 / _INTERVAL)
    rows: list[list[object]] = [
        ["Bases and statistics, MB", 4 * state / 1e6],
        ["Temporaries, MB", 4 * peak / 1e6],
        ["All-to-alls", len(messages)],
        ["Traffic each way, MB", 4 * sum(messages) / 1e6],
        ["Entries that it rotates, millions", worked / 1e6],
        ["Time of the messages, ms", 4e3 * sum(messages) / _LINK_BYTES],
        ["Time of the products, ms", 1e3 * products / _OPERATIONS],
        ["Time of the passes, ms", 4e3 * _PASSES * worked / _MEMORY_BYTES],
    ]
    cells = [[title, f"{figure:,.0f}"] for title, figure in rows]
    harness.report("soap-on-64-ranks", ["For the busiest rank", "CaCuSOAP"], cells)
