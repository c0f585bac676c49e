"""The layout of a `state_dict`, which `torch.distributed.checkpoint` dictates.

That loads into the `state_dict` of a fresh optimizer. It fills only the keys that are there, and
tensors only of the same size, but it takes a tuple as one value. So what grows in training is kept
in a tuple of fixed length. Its flattened form takes neither tuples nor text in `state`, so the
methods that can be sharded keep only numbers there. That form also brings back only the keys that a
live group has, so the method's name stands in each.
"""

import copy
import json
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch

from cacute import _core, _earlier
from cacute._distributed.dtensors import is_dtensor, local_part, sharded_like
from cacute._types import LAYERS_KEY, Entry, Groups, State, StateLayout, parameters_in

METHOD_KEY = "cacute_method"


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
    blanks = {p: sharded_like(p, core.blank_state(local_part(p), p.shape), layout) for p in trained}
    return {parameter: blank for parameter, blank in blanks.items() if blank}


def entries_to_save(
    core: _core.Core,
    groups: Groups,
    state: State,
    capabilities: _core.Capabilities,
    keep: Callable[[Any], Any],
) -> State:
    """Tensors go through `keep`."""
    parameters = parameters_in(groups)
    if not parameters:
        return {}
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
    if not capabilities.takes_shards:
        saved[holders[0]]["learned"] = _to_tuple(whole, holders[0].device)
    return {p: saved[p] for p in parameters if p in saved}


def whole_in(core: _core.Core, groups: Groups, loaded: dict[str, Any]) -> Entry | None:
    """What `Core.load` takes, or None for another optimizer's state."""
    fresh = core.save(groups)
    version = fresh["format_version"]
    state, saved_groups = loaded.get("state", {}), loaded["param_groups"]
    entries: list[Entry] = list(state.values())
    for entry in entries:
        # Version 1 is in that form already, and the core refuses versions that it does not know.
        if "method" in entry or entry.get("format_version", version) not in range(2, version + 1):
            return entry
        if "learned" in entry:
            return _from_tuple(*entry["learned"])
    # An earlier run under ZeRO names no method, and only its numbers tell it from AdamW's.
    names = [group[METHOD_KEY] for group in saved_groups if METHOD_KEY in group]
    identity = _earlier.identity_in(saved_groups)
    if not (names or identity or any("lr_sum" in entry for entry in entries)):
        return None
    own_shapes = (parameter.shape for parameter in parameters_in(groups))

    def shape_of(key: Any) -> Any:
        return getattr(state.get(key, {}).get("exp_avg"), "shape", next(own_shapes, ()))

    told = {
        "method": names[0] if names else fresh["method"],
        "shapes": [list(map(shape_of, group["params"])) for group in saved_groups],
        "numbers": next((entry["numbers"] for entry in entries if "numbers" in entry), {}),
    }
    return fresh | told | identity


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
            _earlier.migrate(method, [saved_group], [[()] * len(layers)], layers, {})


def check_placements(name: str, entries: dict[int, Entry], groups: Groups) -> None:
    for position, parameter in enumerate(parameters_in(groups)):
        if not is_dtensor(parameter) and any(map(is_dtensor, entries.get(position, {}).values())):
            raise ValueError(
                f"{name}: the state of parameter {position} is sharded, and the parameter is not. "
                "Load it with torch.distributed.checkpoint."
            )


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
