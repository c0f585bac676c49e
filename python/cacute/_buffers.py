"""The buffers that a step preserves."""

import warnings
from collections.abc import Iterable

import torch


class PreservedBuffers:
    """A module's buffers as they are at each step, or a fixed list."""

    def __init__(self, source: torch.nn.Module | Iterable[torch.Tensor], sample: torch.Tensor):
        """`sample` is a parameter, which shows when the model has been converted."""
        self.source = source if isinstance(source, torch.nn.Module) else list(source)
        self._kind = sample.dtype, sample.device

    def current(self, sample: torch.Tensor) -> list[torch.Tensor]:
        if isinstance(self.source, torch.nn.Module):
            return list(self.source.buffers())
        if self.source and self._kind != (sample.dtype, sample.device):
            self._kind = sample.dtype, sample.device
            warnings.warn(
                "cacute: the model was converted or moved after preserve_buffers, which replaces "
                "its buffers. Call preserve_buffers(model) to follow them.",
                stacklevel=2,
            )
        return self.source
