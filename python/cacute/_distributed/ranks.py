"""Chooses the strategy for a step, from how the model is wrapped."""

from contextlib import suppress
from typing import Any

import torch
import torch.distributed as dist

from cacute._batches import Batches
from cacute._distributed import ddp
from cacute._distributed.deepspeed import calling_deepspeed
from cacute._distributed.strategies.base import Member, Strategy
from cacute._distributed.strategies.data_parallel import DataParallel
from cacute._distributed.strategies.sharded import DeepSpeed, Sharded, ZeroRedundancy
from cacute._distributed.strategies.unwrapped import Alone, ReducedByCore
from cacute._distributed.wrapping import Wrapping, check_parameters, survey
from cacute._distributed.zero import Zero
from cacute._types import LAYERS_KEY, Groups, State, is_in_mode, parameters_in


class Ranks:
    """One optimizer's part in a run of several processes."""

    def __init__(self, member: Member, groups: Groups) -> None:
        self._member = member
        self._zero = Zero.calling()
        if self._zero and not member.capabilities.takes_shards:
            raise ValueError(
                f"{member.name} cannot work with ZeroRedundancyOptimizer: a step needs all "
                f"parameters on each rank. Give the wrapper CaCuAdamW, or write in its place\n"
                f"  optimizer = {member.name}(model.parameters())"
            )
        self._wrapping = Wrapping([])
        self._surveyed: object = None
        self._strategy: Strategy = Alone(member)
        self._is_distributed_by_user = False
        self._hooks_until_step = ddp.explain_graphs(parameters_in(groups)) if _is_running() else []

    def distribute(self, groups: Groups, state: State, group: "dist.ProcessGroup | None") -> None:
        self._survey(groups, state)
        if self._wrapping.sharding:
            raise ValueError(
                f"{self._member.name}: the wrapper reduces these parameters; drop distribute"
            )
        self._member.connect(groups, state, group, but=set())
        self._is_distributed_by_user = True

    def keep_local(self) -> None:
        self._member.may_drift = True

    def set_shard_size(self, shard_size: float) -> None:
        self._member.core.set_shard_size(shard_size)
        self._member.shard_size = shard_size

    def set_loss_scale(self, scale: torch.Tensor | None, overflows: torch.Tensor | None) -> None:
        self._member.loss_scale = scale, overflows
        self._member.core.set_loss_scale(scale, overflows)

    def note_load(self) -> None:
        if self._zero:
            self._zero.note_load()

    def step(self, groups: Groups, state: State, batches: Batches) -> Any:
        while self._hooks_until_step:
            self._hooks_until_step.pop().remove()
        if not _is_running():
            return self._member.core.step(groups, state, batches, None)
        while True:
            with suppress(ddp.WrappedMeanwhile):
                return self._strategy_for(groups, state).step(
                    self._wrapping, groups, state, batches
                )

    def set_mode(self, groups: Groups, state: State, is_eval: bool) -> None:
        # Under ZeRO, a rank may have no state of its own.
        if not self._zero and is_in_mode(state, is_eval):
            return
        if any(LAYERS_KEY in entry for entry in state.values()):
            self._member.warn_once(
                "DeepSpeed keeps the model's weights apart from the optimizer's, so eval cannot "
                "put the average into the model. End the run with a falling schedule instead"
            )
        elif _is_running():
            self._strategy_for(groups, state).set_mode(self._wrapping, groups, state, is_eval)
        else:
            self._member.core.set_mode(groups, state, None, is_eval)

    def _strategy_for(self, groups: Groups, state: State) -> Strategy:
        self._survey(groups, state)
        if type(self._strategy) is not (kind := self._kind_of_strategy()):
            self._strategy = kind(self._member)
        return self._strategy

    def _survey(self, groups: Groups, state: State) -> None:
        known = self._wrapping.flat_vectors
        if known and all(parameter in known for parameter in parameters_in(groups)):
            return
        # Models are wrapped after their optimizers are made, and trainers swap parameters.
        parameters = self._zero.parameters() if self._zero else parameters_in(groups)
        key = ddp.count_made(), len(groups), list(map(id, parameters))
        if key != self._surveyed:
            check_parameters(self._member.name, parameters, self._member.capabilities)
            vectors = calling_deepspeed(state) if self._member.capabilities.takes_shards else {}
            self._wrapping = (
                Wrapping(list(vectors), flat_vectors=vectors)
                if vectors
                else survey(groups, self._zero, search=self._surveyed is None)
            )
            self._surveyed = key

    def _kind_of_strategy(self) -> type[Strategy]:
        if self._wrapping.flat_vectors:
            return DeepSpeed
        if self._wrapping.sharding:
            return ZeroRedundancy if self._zero else Sharded
        if self._is_distributed_by_user:
            return ReducedByCore
        return DataParallel if self._wrapping.wrappers else Alone


def _is_running() -> bool:
    return dist.is_available() and dist.is_initialized()
