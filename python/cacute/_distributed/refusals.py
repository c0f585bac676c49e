"""The wrappers that cannot be served, as far as the parameters show them."""

import torch

from cacute import _core, _torch_private
from cacute._distributed.dtensors import is_dtensor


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
