"""Numbers, lists and NumPy arrays, where the core takes tensors."""

import math
from typing import Any

import numpy as np
import torch


def as_tensor(value: Any, name: str) -> torch.Tensor:
    """A tensor or an array keeps its dtype. Python's numbers are float64, and masked ones NaN."""
    if isinstance(value, torch.Tensor):
        return value
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        if hasattr(value, "__array__"):
            # A copy, since torch takes neither negative strides nor read-only memory.
            return torch.from_numpy(value.__array__().copy())
        if isinstance(value, list | tuple) and any(hasattr(item, "shape") for item in value):
            return torch.stack([as_tensor(item, name) for item in value])
        return torch.tensor(value, dtype=torch.complex128 if _is_complex(value) else torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"cacute: {name} must be a tensor, an array or numbers, "
            f"got {type(value).__name__}: {error}"
        ) from None


def _is_complex(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_complex, value))
    return isinstance(value, complex)


def as_residuals(value: Any) -> list[torch.Tensor]:
    """The pieces of what a function returned, if that is not simply a tensor."""
    name = "what the function returns"
    if isinstance(value, list | tuple) and any(hasattr(item, "shape") for item in value):
        pieces = [as_tensor(item, name) for item in value]
        # In a list, a scalar is a residual and not a loss.
        return [piece.reshape(1) if piece.dim() == 0 else piece for piece in pieces]
    return [as_tensor(value, name)]


def as_bound(value: Any, name: str) -> torch.Tensor:
    """As in SciPy, None stands for no bound."""
    none = -math.inf if name == "lower_bound" else math.inf
    if isinstance(value, list | tuple):
        value = [none if item is None else item for item in value]
    return as_tensor(none if value is None else value, name)


def as_group_bounds(value: Any, name: str) -> list[torch.Tensor]:
    """One tensor for the whole group, or one for each parameter."""
    if isinstance(value, list | tuple) and any(getattr(item, "ndim", 0) > 0 for item in value):
        return [as_bound(item, name) for item in value]
    return [as_bound(value, name)]


def saveable_bound(value: Any, name: str) -> Any:
    """Without NumPy's arrays, which a checkpoint that is loaded with `weights_only` cannot hold."""
    if isinstance(value, list | tuple):
        return [saveable_bound(item, name) for item in value]
    return as_tensor(value, name) if hasattr(value, "__array__") else value
