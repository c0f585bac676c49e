"""`ZeroRedundancyOptimizer`, which gives each rank's optimizer only some of the parameters."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist

from cacute._distributed.shards import Shard, Sharding
from cacute._torch_private import (
    calling_zero_wrapper,
    is_under_join,
    sync_zero_parameters,
    tree_map_only,
)
from cacute._types import Groups, State, StateLayout, parameters_in


class _ForeignShard(Shard):
    """Another rank's parameter. Its replicated state is followed here, as it bears on all steps."""

    def __init__(self, parameter: torch.Tensor, states: State) -> None:
        super().__init__(parameter)
        self._states = states

    def part(self) -> torch.Tensor:
        part = self.parameter.new_empty(0)
        if self.parameter.grad is not None:
            part.grad = torch.empty_like(part)
        return part

    def borrow_state(self, state: State, layout: StateLayout) -> dict[str, Any]:
        return super().borrow_state(self._states, layout)

    def return_state(self, state: State, entry: dict[str, Any], layout: StateLayout) -> None:
        super().return_state(self._states, entry, layout)


class Zero:
    """The wrapper around an optimizer."""

    def __init__(self, wrapper: Any) -> None:
        self._wrapper = weakref.proxy(wrapper)
        self.foreign_states: State = {}
        self._was_loaded = False
        wrapper.register_load_state_dict_post_hook(lambda _: self.note_load())

    @staticmethod
    def calling() -> "Zero | None":
        """The wrapper that is making an optimizer just now, which tells it nothing of itself."""
        wrapper = calling_zero_wrapper()
        return Zero(wrapper) if wrapper is not None and wrapper.world_size > 1 else None

    def note_load(self) -> None:
        self._was_loaded = True

    def parameters(self) -> list[torch.Tensor]:
        return parameters_in(self._wrapper.param_groups)

    def sharding(self, own_groups: Groups) -> Sharding:
        own = set(parameters_in(own_groups))
        shards = [
            [Shard(p) if p in own else _ForeignShard(p, self.foreign_states) for p in g["params"]]
            for g in self._wrapper.param_groups
        ]
        return Sharding(shards, self._wrapper.process_group)

    @contextmanager
    def gradients_of_joined_rank(self) -> Iterator[None]:
        """Under `Join`, a rank that has run out of batches steps on, perhaps with no gradients.
        All ranks must step the same parameters, so a missing gradient then counts as zero."""
        is_joinable = is_under_join(self._wrapper)
        missing = [
            p for p in self.parameters() if is_joinable and p.requires_grad and p.grad is None
        ]
        for parameter in missing:
            parameter.grad = torch.zeros_like(parameter)
        try:
            yield
        finally:
            for parameter in missing:
                parameter.grad = None

    def share_parameters(self) -> None:
        """Each rank sends its own to the others, as the wrapper does after a step."""
        with torch.no_grad():
            sync_zero_parameters(self._wrapper)

    def share_loaded_state(self, own_state: State, layout: Callable[[], StateLayout]) -> None:
        """A load gives each rank the states of its own parameters alone."""
        if not self._was_loaded:
            return
        parameters, replicated = self.parameters(), layout().replicated
        own = {
            position: {k: v for k, v in own_state[p].items() if k in replicated}
            for position, p in enumerate(parameters)
            if p in own_state
        }
        gathered: list[Any] = [None] * self._wrapper.world_size
        own = tree_map_only(torch.Tensor, torch.Tensor.cpu, own)
        dist.all_gather_object(gathered, own, group=self._wrapper.process_group)
        self.foreign_states.clear()
        for entries in gathered:
            self.foreign_states.update({parameters[k]: entry for k, entry in entries.items()})
        self._was_loaded = False
