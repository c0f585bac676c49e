"""Recognises PyTorch's wrappers for several processes."""

import gc
from collections.abc import Sequence

import torch
from torch.nn.parallel import DistributedDataParallel


def is_running() -> bool:
    """Tells whether this process belongs to a process group."""
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def find_ddp_modules(parameters: Sequence[torch.Tensor]) -> list[DistributedDataParallel]:
    """Returns the `DistributedDataParallel` modules that hold any of the parameters."""
    if not is_running():
        return []
    ours = set(map(id, parameters))
    # A parameter has no link to its module. An initialised process group alone proves nothing,
    # since its ranks may train separate models.
    return [
        candidate
        for candidate in gc.get_objects()
        if issubclass(type(candidate), DistributedDataParallel)
        and hasattr(candidate, "reducer")
        and not ours.isdisjoint(map(id, candidate.parameters()))
    ]


def is_sharded(parameter: torch.Tensor) -> bool:
    """Tells whether each rank holds only a part of the parameter, as under FSDP."""
    return type(parameter).__name__ in ("DTensor", "FlatParameter") or getattr(
        parameter, "_fsdp_flattened", False
    )
