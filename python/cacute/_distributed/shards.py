"""What each rank holds of a parameter, and a step on those parts."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
import torch.distributed as dist

from cacute import _core
from cacute._distributed.exchange import Exchange, SplitLayer
from cacute._distributed.regions import Holding
from cacute._distributed.teams import Team, message_device
from cacute._interrupts import deferred_interrupt
from cacute._types import Groups, State, StateLayout


class Shard:
    """A parameter that this rank holds whole, as `copies` ranks do."""

    team: Team | None = None
    """If no rank holds it whole: those that do between them."""
    holding: Holding
    """What this rank has of such a parameter."""
    first_entry = 0
    """The part is a run of the whole tensor's real entries, from this one on."""
    picks: torch.Tensor | None = None
    """For any other part, its sampled entries: their places in the sample, and in the part."""

    def __init__(self, parameter: torch.Tensor, copies: float = 1) -> None:
        self.parameter = parameter
        self.whole_shape = tuple(parameter.shape)
        self.weight = 1 / copies

    @property
    def is_split(self) -> bool:
        return self.team is not None

    def part(self) -> torch.Tensor:
        """A plain tensor over this rank's entries, with their gradient."""
        return self.parameter

    def borrow_state(self, state: State, layout: StateLayout) -> dict[str, Any]:
        """The state of that part."""
        return state.get(self.parameter, {})

    def return_state(self, state: State, entry: dict[str, Any], layout: StateLayout) -> None:
        if entry:
            state[self.parameter] = entry


class Sharding:
    """The shards of an optimizer's parameters, and the ranks that hold them between them."""

    def __init__(
        self, shards: Sequence[Sequence[Shard]], *process_groups: "dist.ProcessGroup | None"
    ) -> None:
        """`shards` has a list for each parameter group. Sums run over each process group."""
        self._by_group = shards
        self._process_groups = process_groups
        self.shards = [shard for own in shards for shard in own]
        self.ranks = math.prod(map(dist.get_world_size, process_groups))
        self.resting: list[tuple[tuple[int, ...], dict[str, Any]]] = []
        """The shapes and states of layers that the wrapper steps in another call."""

    def sum(self, numbers: list[float]) -> list[float]:
        tensor = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        for group in self._process_groups:
            tensor = tensor.to(message_device(group, self.shards[0].parameter))
            dist.all_reduce(tensor, group=group)
        return tensor.tolist()

    @cached_property
    def exchange(self) -> Exchange:
        """All ranks must ask for it, since they first tell each other what they hold."""
        layers = {}
        for team in dict.fromkeys(shard.team for shard in self.shards if shard.team):
            own = {k: shard.holding for k, shard in enumerate(self.shards) if shard.team == team}
            by_member = team.of_all_members(own)
            for k in own:
                holdings = [of_member[k] for of_member in by_member]
                layers[k] = SplitLayer(team, self.shards[k].parameter.dtype, holdings)
        return Exchange(layers)

    def step(self, core: _core.Core, groups: Groups, state: State, loss: float | None) -> None:
        with self._parts(core, groups, state) as (local_groups, states):
            core.wrapped_step(local_groups, states, self, loss)

    def set_mode(self, core: _core.Core, groups: Groups, state: State, is_eval: bool) -> None:
        with self._parts(core, groups, state) as (local_groups, states):
            core.set_mode(local_groups, states, self, is_eval)

    @contextmanager
    def _parts(
        self, core: _core.Core, groups: Groups, state: State
    ) -> Iterator[tuple[Groups, State]]:
        """The groups and the state of this rank's parts. What is done to them is kept."""
        layout = StateLayout(**core.state_layout(groups))
        # A parameter that is listed twice has one part.
        once = {shard.parameter: shard for shard in self.shards}
        # Tensors that are made in inference mode could not be stepped on.
        with torch.inference_mode(False), torch.no_grad(), deferred_interrupt():
            parts = {parameter: shard.part() for parameter, shard in once.items()}
            states = {parts[p]: shard.borrow_state(state, layout) for p, shard in once.items()}
            local_groups = [
                group | {"params": [parts[shard.parameter] for shard in shards]}
                for group, shards in zip(groups, self._by_group, strict=True)
            ]
            yield local_groups, states
            for parameter, shard in once.items():
                shard.return_state(state, states[parts[parameter]], layout)
