"""Ranks that each step on a part of the parameters."""

from typing import Any

from cacute._batches import Batches
from cacute._distributed.strategies.base import Member, Strategy
from cacute._distributed.wrapping import Wrapping
from cacute._types import Groups, State, StateLayout


class Sharded(Strategy):
    """`fully_shard` and tensor parallelism."""

    def __init__(self, member: Member) -> None:
        super().__init__(member)
        self._layout = StateLayout(**member.core.state_layout())

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> Any:
        assert wrapping.sharding is not None
        with self._reduced_gradients(wrapping, groups, batches) as loss:
            number = None if loss is None else float(loss)
            wrapping.sharding.step(self._member.core, self._layout, groups, state, number)
        return loss


class ZeroRedundancy(Sharded):
    """A rank's part of another rank's parameter is empty."""

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> Any:
        assert wrapping.zero is not None
        wrapping.zero.share_loaded_state(state, self._layout)
        return super().step(wrapping, groups, state, batches)
