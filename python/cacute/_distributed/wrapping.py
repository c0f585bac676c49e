"""How a model is wrapped, as far as its parameters show."""

from dataclasses import dataclass, field

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from cacute import _core, _torch_private
from cacute._distributed import ddp
from cacute._distributed.deepspeed import DeepSpeedWrapper
from cacute._distributed.dtensors import dtensor_sharding, is_dtensor
from cacute._distributed.shards import Sharding
from cacute._distributed.zero import Zero
from cacute._types import Groups, parameters_in


@dataclass
class Wrapping:
    parameters: list[torch.Tensor]
    """Under ZeRO, those of all ranks."""
    sharding: Sharding | None = None
    zero: Zero | None = None
    deepspeed: DeepSpeedWrapper | None = None
    wrappers: list[DistributedDataParallel] = field(default_factory=list)
    unreduced: set[torch.Tensor] = field(default_factory=set)
    """Under DDP, those whose gradients may differ between its ranks."""
    ignored: set[torch.Tensor] = field(default_factory=set)
    """Those of them that it was told to leave. The others lie outside the model."""

    @property
    def process_group(self) -> "dist.ProcessGroup":
        group: dist.ProcessGroup = self.wrappers[0].process_group
        return group

    def spans_world(self) -> bool:
        """Whether every rank trains these same layers, as far as the wrapper shows."""
        if self.deepspeed:
            return True
        ranks = self.process_group.size() if self.wrappers else 1
        return (self.sharding.ranks if self.sharding else ranks) == dist.get_world_size()

    def with_graph(self) -> list[torch.Tensor]:
        """The parameters whose gradients have a graph."""
        return [p for p in self.parameters if p.grad is not None and p.grad.requires_grad]


def check_parameters(
    name: str, parameters: list[torch.Tensor], capabilities: _core.Capabilities
) -> None:
    """Refuses the kinds of sharding that the method cannot serve."""
    for parameter in parameters:
        if _torch_private.is_from_fsdp_class(parameter):
            raise ValueError(
                f"{name} cannot work with the FSDP class FullyShardedDataParallel, whose shards "
                "hide the shapes of the layers. Use fully_shard, with CaCuAdamW."
            )
        if _torch_private.is_local_part_under_ddp(parameter):
            raise ValueError(
                f"{name} cannot work with DistributedDataParallel around tensor parallelism, which "
                "hides the shapes of the layers. Use fully_shard around it, with CaCuAdamW."
            )
        if is_dtensor(parameter) and not capabilities.takes_shards:
            raise ValueError(
                f"{name} cannot work with FSDP or DTensor parameters: a step needs all parameters, "
                "and their curvature, on each rank. Use CaCuAdamW, or DistributedDataParallel."
            )


def survey(groups: Groups, zero: Zero | None, search: bool) -> Wrapping:
    """`search` is as in `ddp.find`."""
    if zero:
        return Wrapping(zero.parameters(), zero.sharding(groups), zero)
    parameters = parameters_in(groups)
    if sharding := dtensor_sharding(groups):
        return Wrapping(parameters, sharding)
    wrapping = Wrapping(parameters, wrappers=ddp.find(parameters, search))
    if wrapping.wrappers and wrapping.process_group.size() > 1:
        size = wrapping.process_group.size()
        widest = [one for one in wrapping.wrappers if one.process_group.size() == size]
        reduced = {
            parameter for wrapper in widest for parameter in _torch_private.reduced_by_ddp(wrapper)
        }
        wrapping.unreduced = set(parameters) - reduced
        for wrapper in wrapping.wrappers:
            # `replicate` never shows its wrapper the modules that it ignores.
            is_blind = _torch_private.is_from_replicate(wrapper.module)
            inside = wrapping.unreduced if is_blind else set(wrapper.parameters())
            wrapping.ignored |= wrapping.unreduced & inside
    return wrapping
