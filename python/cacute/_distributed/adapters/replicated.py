"""Ranks that each hold the whole model."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from cacute._batches import Batches
from cacute._distributed import ddp
from cacute._distributed.adapters.base import Adapter
from cacute._distributed.drift import DriftCheck
from cacute._torch_private import ddp_bypassed
from cacute._types import Groups, State


class Replicated(Adapter):
    """The core can step on such a model as it is, and can do the reducing itself."""

    def distribute(self, groups: Groups, state: State, group: "dist.ProcessGroup | None") -> None:
        self.member.connect(groups, state, group, but=set())
        self.member.is_distributed = True

    def switch(self, groups: Groups, state: State, is_eval: bool) -> None:
        self.member.core.set_mode(groups, state, None, is_eval)

    def _step_in_core(
        self,
        groups: Groups,
        state: State,
        batches: Batches,
        bypassed: Sequence[DistributedDataParallel] = (),
    ) -> Any:
        """The core's own step, in which no wrapper reduces."""
        with ExitStack() as stack:
            stack.enter_context(ddp.stopping_at_new_wrappers(self.parameters))
            for wrapper in bypassed:
                stack.enter_context(ddp_bypassed(wrapper))
            return self.member.core.step(groups, state, batches, None)


class Unwrapped(Replicated):
    """No wrapper is known. Until `distribute`, the gradients are the user's business."""

    _drift_check: DriftCheck | None = None
    _has_called_closure = False

    def spans_world(self) -> bool:
        return dist.get_world_size() == 1

    def step(self, groups: Groups, state: State, batches: Batches) -> Any:
        with ExitStack() as stack:
            if batches.terms and not self._has_called_closure and dist.get_world_size() > 1:
                stack.enter_context(ddp.stopping_at_unknown_wrappers(self.parameters))
            step = self._step_in_core if self.member.is_distributed else self._step_alone
            loss = step(groups, state, batches)
        self._has_called_closure |= bool(batches.terms)
        return loss

    def _step_alone(self, groups: Groups, state: State, batches: Batches) -> Any:
        member, check = self.member, None
        is_ordinary = not batches.terms and member.capabilities.steps_without_closure
        if not is_ordinary and not member.may_drift and dist.get_world_size() > 1:
            check = self._drift_check or DriftCheck(member.name, self.parameters)
            self._drift_check = check
            check.before_step()
        loss = self._step_in_core(groups, state, batches)
        member.has_learned_alone |= any(group["lr"] != 0 for group in groups)
        if check:
            check.after_step(self.parameters)
        return loss
