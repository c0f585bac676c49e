"""The fields that came with format version 3, which a `state_dict` keeps under one older key."""

from typing import Any

import torch

from cacute import _core
from cacute._types import Entry

# Saved as one float64 vector under the first name: these numbers, then the sample.
_PACKED_NUMBERS = (
    *("first_size", "first_offset", "start_entries", "gain", "harm", "overall_gain"),
    *("overall_harm", "measured_steps", "trust", "proven_step", "distance", "last_move"),
)
_PACKED_TENSOR = "start_sample"


def pack(entry: Entry, parameter: torch.Tensor) -> None:
    if "step" not in entry:
        return
    numbers = [float(entry.pop(name, 0)) for name in _PACKED_NUMBERS]
    sample = entry.pop(_PACKED_TENSOR, None)
    _, count = _core.sample_grid(parameter.numel() * (2 if parameter.is_complex() else 1))
    if sample is None or sample.shape != (count,):
        sample = torch.zeros(count, device="cpu")
        numbers[_PACKED_NUMBERS.index("start_entries")] = 0
    head = torch.tensor(numbers, dtype=torch.float64, device="cpu")
    entry[_PACKED_NUMBERS[0]] = torch.cat([head, sample.cpu().double()])


def _is_packed(entry: Entry) -> bool:
    packed = entry.get(_PACKED_NUMBERS[0])
    return isinstance(packed, torch.Tensor) and packed.dim() == 1


def unpacked(entry: Entry) -> Entry:
    """A saved entry as the core keeps it, without the keys of the whole method."""
    fields = {k: v for k, v in entry.items() if k not in ("format_version", "numbers")}
    if isinstance(fields.get("step"), torch.Tensor):
        # As torch.optim keeps it.
        fields["step"] = fields["step"].item()
    if _is_packed(entry):
        packed, count = entry[_PACKED_NUMBERS[0]], len(_PACKED_NUMBERS)
        if len(packed) < count:
            raise ValueError(
                f"cacute: the checkpoint is damaged: '{_PACKED_NUMBERS[0]}' is cut off"
            )
        fields.update(zip(_PACKED_NUMBERS, packed[:count].tolist(), strict=True))
        # Some devices have no float64.
        moments: Any = entry.get("exp_avg", packed)
        fields[_PACKED_TENSOR] = packed[count:].to(moments.dtype.to_real())
    return fields
