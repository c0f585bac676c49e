"""The layout of a `state_dict`, which `torch.distributed.checkpoint` dictates.

That loads into the `state_dict` of a fresh optimizer. It fills only the keys that are there, and
tensors only of the same size, but it takes a tuple as one value. So what grows in training is kept
in a tuple of fixed length. Its flattened form takes neither tuples nor text in `state`, so the
methods that can be sharded keep only numbers there. It also insists on every key that is there, so
no version adds one to those of version 2: new fields and options travel inside older values.
"""

import copy
import json
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from cacute import _core
from cacute._distributed.dtensors import is_dtensor, local_part, spread_like
from cacute._packed import pack
from cacute._types import LAYERS_KEY, Entry, Groups, State, StateLayout, parameters_in

GROUP_KEY = "cacute"
# Saved in the header of `learned`.
_LATER_OPTIONS = ("measured_lr",)
# These are 0. They give a checkpoint of version 3 a place for what its migration needs.
_EARLIER_NUMBERS = ("slope", "curvature")
# A run that took over from AdamW has these, and a fresh optimizer has no key to load them into.
_TAKEN_OVER_OPTIONS = ("unit_lr", "maximize")


def is_asked_for_state(groups: Groups, state: State) -> bool:
    """Distributed checkpoints have the state made by a step of 0 on zero gradients."""
    if state or any(group["lr"] != 0 for group in groups):
        return False
    gradients = [p.grad for p in parameters_in(groups) if p.requires_grad]
    return all(one is not None and not local_part(one).any() for one in gradients)


def blank_states(core: _core.Core, groups: Groups, parameters: Iterable[torch.Tensor]) -> State:
    """States that count as none, for a checkpoint to load into."""
    trained = (p for p in parameters if p.requires_grad and p.numel() > 0)
    layout = StateLayout(**core.state_layout(groups))
    blanks = {p: spread_like(p, core.blank_state(local_part(p), p.shape), layout) for p in trained}
    return {parameter: blank for parameter, blank in blanks.items() if blank}


def entries_to_save(
    core: _core.Core,
    groups: Groups,
    state: State,
    capabilities: _core.Capabilities,
    keep: Callable[[Any], Any],
) -> tuple[State, Entry]:
    """Each parameter's entry, and the keys to add to the first group. Tensors go through `keep`."""
    parameters = parameters_in(groups)
    if not parameters:
        return {}, {}
    # As under AdamW, a group whose `lr` is 0 has state, since a checkpoint must find some.
    saved = blank_states(
        core,
        groups,
        (
            p
            for group in groups
            for p in group["params"]
            if not state.get(p) and (p.grad is not None or (state and group["lr"] == 0))
        ),
    )
    for parameter in filter(state.get, parameters):
        own = state[parameter].items()
        saved[parameter] = {k: keep(v) if isinstance(v, torch.Tensor) else v for k, v in own}

    # As in torch.optim.LBFGS, the state of the whole method stands under one parameter.
    # Distributed checkpoints drop the entry of a frozen one, and insist on all others.
    holders = [p for p in parameters if p.requires_grad] or parameters[:1]
    whole = core.save(groups)
    for parameter in holders[:1] if capabilities.takes_shards else holders:
        saved.setdefault(parameter, {})["format_version"] = whole["format_version"]
    first, group_keys = saved[holders[0]], {}
    if capabilities.takes_shards:
        for parameter, entry in saved.items():
            pack(entry, parameter)
        names = [*StateLayout(**core.state_layout(groups)).method_numbers, *_EARLIER_NUMBERS]
        first["numbers"] = {name: whole["numbers"].get(name, 0.0) for name in names}
        identity = {name: whole[name] for name in ("method", "shapes")}
        options = [{k: _plain(g[k]) for k in _TAKEN_OVER_OPTIONS if g.get(k)} for g in groups]
        group_keys[GROUP_KEY] = json.dumps(
            identity | ({"options": options} if any(options) else {})
        )
    else:
        whole["options"] = [{k: g[k] for k in _LATER_OPTIONS if k in g} for g in groups]
        first["learned"] = _to_tuple(whole, holders[0].device)
    return {p: saved[p] for p in parameters if p in saved}, group_keys


def whole_in(
    core: _core.Core, groups: Groups, entries: list[Entry], saved_groups: Groups
) -> Entry | None:
    """What `Core.load` takes, or None for another optimizer's state."""
    fresh = core.save(groups)
    version = fresh["format_version"]
    for entry in entries:
        # Version 1 is in that form already, and the core refuses versions that it does not know.
        if "method" in entry or entry.get("format_version", version) not in range(2, version + 1):
            return entry
        if "learned" in entry:
            return _from_tuple(*entry["learned"])
    identity = json.loads(saved_groups[0].get(GROUP_KEY, "{}")) if saved_groups else {}
    # The flattened form, and ZeRO, bring back only what the parameters hold. Our state is then told
    # from that of torch.optim by the numbers that only we keep.
    layout = StateLayout(**core.state_layout(groups))
    only_ours = set(layout.optional) & set(layout.replicated)
    if identity or any(only_ours & entry.keys() for entry in entries):
        numbers: Entry = next((entry["numbers"] for entry in entries if "numbers" in entry), {})
        return fresh | identity | {"numbers": numbers}
    return None


def fit_to_earlier_checkpoints(method: str, saved_groups: Groups) -> None:
    """Leaves out the keys that those lack, and adds the one that a migration needs of them."""
    needs_coefficient = "cubic_coefficient" in _core.removed_options(method)
    for group in saved_groups:
        for name in _LATER_OPTIONS:
            group.pop(name, None)
        if needs_coefficient:
            group["cubic_coefficient"] = 0.0


def without_removed(method: str, saved_groups: Groups) -> Groups:
    removed = _core.removed_options(method)
    return [{k: v for k, v in group.items() if k not in removed} for group in saved_groups]


def migrate(
    method: str,
    saved_groups: Groups,
    shapes: list[list[Sequence[int]]],
    entries: list[Entry | None],
    method_numbers: dict[str, float],
) -> None:
    """Brings the numbers of the Adam family's entries into the present format, in place."""
    present = {position: entry for position, entry in enumerate(entries) if entry}
    for position, numbers in _core.migrated_numbers(
        method, saved_groups, shapes, present, method_numbers
    ).items():
        entry = present[position]
        entry.update({k: v for k, v in numbers.items() if v != entry.get(k)})


def with_later_options(saved_groups: Groups, whole: Entry) -> Groups:
    options = dict(enumerate(whole.get("options", [])))
    return [options.get(index, {}) | group for index, group in enumerate(saved_groups)]


def restore_layers(
    method: str, states: State, entries: dict[int, Entry], groups: Groups, saved_groups: Groups
) -> None:
    """Adds to the loaded states what the core does not know of DeepSpeed's vectors."""
    owners = [
        (p, saved) for g, saved in zip(groups, saved_groups, strict=True) for p in g["params"]
    ]
    for position, (parameter, saved_group) in enumerate(owners):
        if LAYERS_KEY in entries.get(position, {}):
            layers = states[parameter][LAYERS_KEY] = copy.deepcopy(entries[position][LAYERS_KEY])
            # Only version 2 needs the shapes, and it had no such layers.
            migrate(method, [saved_group], [[()] * len(layers)], layers, {})


def check_placements(name: str, entries: dict[int, Entry], groups: Groups) -> None:
    for position, parameter in enumerate(parameters_in(groups)):
        if not is_dtensor(parameter) and any(map(is_dtensor, entries.get(position, {}).values())):
            raise ValueError(
                f"{name}: the state of parameter {position} is sharded, and the parameter is not. "
                "Load it with torch.distributed.checkpoint."
            )


def _plain(option: Any) -> Any:
    """It may be a tensor, or a scalar of NumPy's."""
    return option.item() if hasattr(option, "item") else option


def _to_tuple(whole: Entry, device: torch.device) -> tuple[str, torch.Tensor]:
    tensors = whole["tensors"]
    header = whole | {"tensors": {name: tensor.shape for name, tensor in tensors.items()}}
    pieces = [tensor.reshape(-1) for tensor in tensors.values()]
    return json.dumps(header), torch.cat(pieces) if pieces else torch.empty(0, device=device)


def _from_tuple(header: str, vector: torch.Tensor) -> Entry:
    whole: Entry = json.loads(header)
    shapes = whole["tensors"]
    sizes = [math.prod(shape) for shape in shapes.values()]
    if vector.shape != (sum(sizes),):
        raise ValueError(
            f"{whole['method']}: the checkpoint is damaged: it has {vector.numel()} of the "
            f"{sum(sizes)} entries of its vectors"
        )
    pieces = zip(shapes.items(), vector.split(sizes) if sizes else [], strict=True)
    return whole | {"tensors": {name: piece.reshape(shape) for (name, shape), piece in pieces}}
