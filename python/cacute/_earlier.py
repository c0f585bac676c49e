"""What only Python knows of the `state_dict`s of earlier releases. The core migrates the rest."""

import json
from collections.abc import Sequence
from typing import Any

import torch

from cacute import _core
from cacute._types import LAYERS_KEY, Entry, Groups

IDENTITY_KEY = "cacute"
"""In the first group of versions 2 and 3: the method and the shapes, as JSON."""
# Version 3 saved one float64 vector under the first name: these numbers, then the start's sample.
_PACKED_NUMBERS = (
    *("first_size", "first_offset", "start_entries", "gain", "harm", "overall_gain"),
    *("overall_harm", "measured_steps", "trust", "proven_step", "distance", "last_move"),
)


def unpacked(entry: Entry) -> Entry:
    """A saved entry as the core takes it, without the keys of the whole method."""
    fields = {k: v for k, v in entry.items() if k not in ("format_version", "numbers")}
    if isinstance(fields.get("step"), torch.Tensor):
        # As torch.optim keeps it.
        fields["step"] = fields["step"].item()
    if LAYERS_KEY in entry:
        # The layers have the numbers and the samples. The vector's own were never used.
        shape = entry["exp_avg"].shape
        return {
            name: value
            for name, value in fields.items()
            if name in ("step", LAYERS_KEY) or getattr(value, "shape", None) == shape
        }
    packed, count = entry.get(_PACKED_NUMBERS[0]), len(_PACKED_NUMBERS)
    if isinstance(packed, torch.Tensor) and packed.dim() == 1:
        if len(packed) < count:
            raise ValueError(
                f"cacute: the checkpoint is damaged: '{_PACKED_NUMBERS[0]}' is cut off"
            )
        fields.update(zip(_PACKED_NUMBERS, packed[:count].tolist(), strict=True))
        # Some devices have no float64.
        moments: Any = entry.get("exp_avg", packed)
        fields["start_sample"] = packed[count:].to(moments.dtype.to_real())
    return fields


def identity_in(saved_groups: Groups) -> Entry:
    identity: Entry = json.loads(saved_groups[0].get(IDENTITY_KEY, "{}")) if saved_groups else {}
    return identity


def with_options_of_header(saved_groups: Groups, whole: Entry) -> Groups:
    """Version 3 kept CaCuSGD's `measured_lr` there."""
    options = dict(enumerate(whole.get("options", [])))
    return [group | options.get(index, {}) for index, group in enumerate(saved_groups)]


def without_removed(method: str, saved_groups: Groups) -> Groups:
    removed = {*_core.removed_options(method), IDENTITY_KEY}
    return [{k: v for k, v in group.items() if k not in removed} for group in saved_groups]


def migrate(
    method: str,
    saved_groups: Groups,
    shapes: list[list[Sequence[int]]],
    entries: list[Entry | None],
    method_numbers: dict[str, float],
) -> None:
    """Brings the Adam family's entries into the present format, in place."""
    present = {position: entry for position, entry in enumerate(entries) if entry}
    migrated = _core.migrated_entries(method, saved_groups, shapes, present, method_numbers)
    for position, entry in present.items():
        others = {k: v for k, v in entry.items() if not isinstance(v, int | float | torch.Tensor)}
        entry.clear()
        entry.update(migrated[position] | others)
