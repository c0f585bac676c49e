"""What all adapters share."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist

from cacute import _core
from cacute._batches import Batches
from cacute._distributed import replicas
from cacute._distributed.backward import Backward, mark_leftovers, show_local_changes
from cacute._types import Groups, State, parameters_in


@dataclass
class Member:
    """One rank's optimizer, with what lasts when its model is wrapped anew."""

    name: str
    method: str
    capabilities: _core.Capabilities
    core: _core.Core
    shard_size: float | None = None
    loss_scale: tuple[torch.Tensor | None, torch.Tensor | None] = (None, None)
    """What a GradScaler has handed to this step."""
    may_drift: bool = False
    is_distributed: bool = False
    """Whether the user has called `distribute`."""
    has_learned_alone: bool = False
    """Whether its state may differ from that of the other ranks."""
    _warned: set[str] = field(default_factory=set)

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(f"{self.name}: {message}", stacklevel=2)

    def connect(
        self,
        groups: Groups,
        state: State,
        group: "dist.ProcessGroup | None",
        but: set[torch.Tensor],
    ) -> None:
        """Has the core reduce over the ranks, from the values and the state of rank 0."""
        replicas.connect(self.core, without(groups, but), group)
        self.core.set_shard_size(1 if self.shard_size is None else self.shard_size)
        if replicas.mean_over_ranks(self.has_learned_alone, parameters_in(groups)[0], group) > 0:
            replicas.share_state(self.core, groups, state, group, but)
        self.has_learned_alone = False


class Adapter(ABC):
    """How an optimizer steps under one wrapper. It serves one optimizer."""

    member: Member
    parameters: list[torch.Tensor]
    """Those that the wrapper reduces, as of the last `survey`."""

    def attach(self, member: Member) -> None:
        if getattr(self, "member", member) is not member:
            raise ValueError(
                f"{member.name}: this adapter serves another optimizer; make a new one"
            )
        self.member = member

    def trained(self, groups: Groups) -> list[torch.Tensor]:
        """The parameters that a step is about. When they change, `survey` is called again."""
        return parameters_in(groups)

    def survey(self, groups: Groups) -> None:
        """Reads from the wrapper how it holds the parameters."""
        self.parameters = self.trained(groups)

    @abstractmethod
    def spans_world(self) -> bool:
        """Whether every rank trains these same layers, as far as the wrapper shows."""

    @abstractmethod
    def distribute(self, groups: Groups, state: State, group: "dist.ProcessGroup | None") -> None:
        """Has the optimizer reduce in the wrapper's place."""

    @abstractmethod
    def step(self, groups: Groups, state: State, batches: Batches) -> Any:
        """Returns what `Optimizer.step` does."""

    @abstractmethod
    def switch(self, groups: Groups, state: State, is_eval: bool) -> None:
        """Changes the mode of the values that this rank steps on."""

    def set_mode(self, groups: Groups, state: State, is_eval: bool) -> None:
        """`switch`, and then what the wrapper does after a step to show the model its weights."""
        self.switch(groups, state, is_eval)

    def _with_graph(self) -> list[torch.Tensor]:
        """The parameters whose gradients have a graph."""
        return [p for p in self.parameters if p.grad is not None and p.grad.requires_grad]

    @contextmanager
    def _reduced_gradients(self, groups: Groups, batches: Batches) -> Iterator[torch.Tensor | None]:
        """For a step on the one gradient that the wrapper reduces. Yields this rank's loss."""
        member, with_graph = self.member, self._with_graph()
        if member.shard_size is not None:
            member.warn_once(
                "the wrapper ignores set_shard_size here; scale each rank's loss instead"
            )
        if groups[0]["stay_finite"]:
            raise ValueError(
                f"{member.name}: stay_finite evaluates the loss again, so step needs a closure, "
                "and the same parameters on each rank"
            )
        for parameter in with_graph:
            parameter.grad = None if parameter.grad is None else parameter.grad.detach()
        if not batches.terms:
            yield None
            return
        show_local_changes(self.parameters)
        with closing(Backward()) as backward:
            loss = member.core.make_gradients(groups, self.parameters, batches, backward)
        yield loss
        mark_leftovers(self.parameters)


def without(groups: Groups, parameters: set[torch.Tensor]) -> Groups:
    if not parameters:
        return groups
    return [g | {"params": [p for p in g["params"] if p not in parameters]} for g in groups]
