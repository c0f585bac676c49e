"""Chooses the strategy for a step, from how the model is wrapped."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
import torch.distributed as dist

from cacute._batches import Batches
from cacute._distributed import ddp
from cacute._distributed.copies import CopiesCheck
from cacute._distributed.deepspeed import MasterWeights, calling_deepspeed
from cacute._distributed.strategies.base import Member, Strategy
from cacute._distributed.strategies.data_parallel import DataParallel
from cacute._distributed.strategies.sharded import DeepSpeed, Sharded, ZeroRedundancy
from cacute._distributed.strategies.unwrapped import Alone, ReducedByCore
from cacute._distributed.wrapping import Wrapping, check_parameters, survey
from cacute._distributed.zero import Zero
from cacute._types import LAYERS_KEY, Groups, State, parameters_in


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
        self._copies = CopiesCheck(member.name)
        self._masters = MasterWeights()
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

    def note_load(self, groups: Groups, state: State) -> None:
        # DeepSpeed can be found only while it calls, and `eval` may come before a step.
        self._masters.find(state)
        if self._zero:
            self._zero.note_load()
        elif _is_running() and _has_layers(state):
            self._survey(groups, state)

    def step(self, groups: Groups, state: State, batches: Batches) -> Any:
        while self._hooks_until_step:
            self._hooks_until_step.pop().remove()
        core = self._member.core
        must_switch = groups[0].get("averaging") and state and not core.is_in_mode(False)
        if not _is_running():
            if must_switch:
                core.set_mode(groups, state, None, False)
            return core.step(groups, state, batches, None)
        if must_switch:
            self._strategy_for(groups, state).switch(self._wrapping, groups, state, False)
        while True:
            with suppress(ddp.WrappedMeanwhile):
                strategy = self._strategy_for(groups, state)
                with self._watching_copies():
                    return strategy.step(self._wrapping, groups, state, batches)

    def _watching_copies(self) -> AbstractContextManager[None]:
        member = self._member
        is_safe = member.may_drift or self._is_distributed_by_user or self._wrapping.spans_world()
        if is_safe or not member.capabilities.steps_without_closure:
            return nullcontext()
        return self._copies.around_step(self._wrapping.parameters)

    def set_mode(self, groups: Groups, state: State, is_eval: bool) -> None:
        # Under ZeRO, a rank may have no state of its own.
        if self._member.core.is_in_mode(is_eval) or not (state or self._zero):
            return
        if _has_layers(state) and not self._wrapping.deepspeed:
            raise RuntimeError(
                f"{self._member.name}: this state is of a run under DeepSpeed. Load it with the "
                "engine's load_checkpoint, or take a step first."
            )
        if _is_running():
            strategy = self._strategy_for(groups, state)
            with self._masters.changing():
                strategy.set_mode(self._wrapping, groups, state, is_eval)
        else:
            self._member.core.set_mode(groups, state, None, is_eval)

    def _strategy_for(self, groups: Groups, state: State) -> Strategy:
        self._survey(groups, state)
        if type(self._strategy) is not (kind := self._kind_of_strategy()):
            self._strategy = kind(self._member)
        return self._strategy

    def _survey(self, groups: Groups, state: State) -> None:
        known = self._wrapping.deepspeed
        if known and all(parameter in known.vectors for parameter in parameters_in(groups)):
            return
        # Models are wrapped after their optimizers are made, and trainers swap parameters.
        parameters = self._zero.parameters() if self._zero else parameters_in(groups)
        key = ddp.count_made(), len(groups), list(map(id, parameters))
        if key != self._surveyed:
            check_parameters(self._member.name, parameters, self._member.capabilities)
            self._masters.find(state)
            found = calling_deepspeed(state) if self._member.capabilities.takes_shards else None
            self._wrapping = (
                Wrapping(list(found.vectors), deepspeed=found)
                if found
                else survey(groups, self._zero, search=self._surveyed is None)
            )
            self._surveyed = key

    def _kind_of_strategy(self) -> type[Strategy]:
        if self._wrapping.deepspeed:
            return DeepSpeed
        if self._wrapping.sharding:
            return ZeroRedundancy if self._zero else Sharded
        if self._is_distributed_by_user:
            return ReducedByCore
        return DataParallel if self._wrapping.wrappers else Alone


def _has_layers(state: State) -> bool:
    return any(LAYERS_KEY in entry for entry in state.values())


def _is_running() -> bool:
    return dist.is_available() and dist.is_initialized()
