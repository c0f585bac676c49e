"""Ranks whose gradients no wrapper reduces."""

from typing import Any

import torch.distributed as dist

from cacute._batches import Batches
from cacute._distributed import ddp
from cacute._distributed.drift import DriftCheck
from cacute._distributed.strategies.base import Strategy
from cacute._distributed.wrapping import Wrapping
from cacute._torch_private import is_under_join
from cacute._types import Groups, State


class Alone(Strategy):
    """No wrapper is known. In an ordinary loop the gradients are then the user's business."""

    _drift_check: DriftCheck | None = None

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> Any:
        member, check = self._member, None
        is_ordinary = not batches.terms and member.capabilities.steps_without_closure
        if not is_ordinary and not member.may_drift and dist.get_world_size() > 1:
            check = self._drift_check or DriftCheck(member.name, wrapping.parameters)
            self._drift_check = check
            check.before_step()
        loss = self._step_past_ddp(wrapping, groups, state, batches)
        member.has_learned_alone |= any(group["lr"] != 0 for group in groups)
        if check:
            check.after_step(wrapping.parameters)
        return loss


class ReducedByCore(Strategy):
    """The user has called `distribute`, which overrules DDP."""

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> Any:
        if any(map(is_under_join, wrapping.wrappers)):
            raise ValueError(
                f"{self._member.name}: after distribute, each step needs every rank, so it cannot "
                "work under Join. Give the ranks equally many batches, or drop distribute."
            )
        if not batches.terms and wrapping.with_graph():
            ddp.refuse_graphs_in(wrapping.wrappers)
        return self._step_past_ddp(wrapping, groups, state, batches)
