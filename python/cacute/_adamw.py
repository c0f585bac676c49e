"""AdamW's `state_dict` in our layout, and back. The core decides the numbers."""

from typing import Any

import torch

from cacute import _core, _earlier, _options, _saved
from cacute._distributed.dtensors import is_dtensor, placed_like, whole_of
from cacute._types import LAYERS_KEY, Entry, Groups

_OWN_KEY = "tolerance_grad"
_MOMENTS = ("exp_avg", "exp_avg_sq")
_STATE_KEYS = {"step", *_MOMENTS, "max_exp_avg_sq"}
_FLAGS: dict[str, Any] = {
    "amsgrad": False,
    "foreach": None,
    "capturable": False,
    "differentiable": False,
    "fused": None,
}
_OPTIONS = {"lr", "betas", "eps", "weight_decay", "maximize", "decoupled_weight_decay", *_FLAGS}
# What PyTorch's schedulers keep in a group. A new one would take them for its own.
_SCHEDULE_KEYS = {"initial_lr", "max_lr", "min_lr", "base_momentum", "max_momentum", "swa_lr"}


def is_from_adamw(saved: dict[str, Any]) -> bool:
    """True also for Adam and SparseAdam, whose moments mean the same."""
    groups = saved.get("param_groups", [])
    return (
        bool(groups)
        and all({"betas", "eps"} <= group.keys() and _OWN_KEY not in group for group in groups)
        and all(entry.keys() <= _STATE_KEYS for entry in saved.get("state", {}).values())
    )


def taken_over(method: str, groups: Groups, saved: dict[str, Any]) -> dict[str, Any]:
    """The `state_dict` with which an optimizer with these groups goes on."""
    keys = _keys_in(saved)
    entries = {
        position: _earlier.unpacked(entry)
        for position, key in enumerate(keys)
        if (entry := saved.get("state", {}).get(key))
    }
    options, states = _core.taken_over(method, groups, saved["param_groups"], entries)
    own_names = {*_options.initial_options(method), _saved.METHOD_KEY}
    taken = [
        {k: v for k, v in group.items() if k in own_names}
        | {k: v for k, v in theirs.items() if k not in _OPTIONS}
        | {k: v for k, v in new.items() if k in own_names}
        | {"betas": (new["beta1"], new["beta2"])}
        for group, theirs, new in zip(groups, saved["param_groups"], options, strict=True)
    ]
    return {"state": {keys[k]: entry for k, entry in states.items()}, "param_groups": taken}


def handed_over(method: str, groups: Groups, saved: dict[str, Any]) -> dict[str, Any]:
    """The `state_dict` with which AdamW goes on, from our own."""
    keys = _keys_in(saved)
    entries = {
        position: _earlier.unpacked(saved["state"][key])
        for position, key in enumerate(keys)
        if key in saved["state"]
    }
    own_keys = {*_options.initial_options(method), *_SCHEDULE_KEYS, _saved.METHOD_KEY}
    adamw_groups = [
        {k: v for k, v in group.items() if k not in own_keys} | _FLAGS | new
        for group, new in zip(
            _earlier.without_removed(method, saved["param_groups"]),
            _core.groups_for_adamw(method, groups, entries),
            strict=True,
        )
    ]
    states = {keys[k]: _adamw_entry(entry) for k, entry in entries.items()}
    return {"state": {k: v for k, v in states.items() if v}, "param_groups": adamw_groups}


def _keys_in(saved: dict[str, Any]) -> list[Any]:
    return [key for group in saved["param_groups"] for key in group["params"]]


@torch.no_grad()
def _adamw_entry(entry: Entry) -> Entry:
    if any(layer.get("row_block") for layer in entry.get(LAYERS_KEY, ())):
        raise ValueError(
            "CaCuSOAP: under DeepSpeed its moments cannot be turned back for AdamW. Call eval, and "
            "start AdamW from the weights alone."
        )
    # Only whole moments can be turned back from their bases.
    sharded = [k for k in _MOMENTS if entry.get("row_block") and is_dtensor(entry.get(k))]
    wholes = {k: whole_of(entry[k]) for k in (*sharded, "bases") if sharded and k in entry}
    moments = _core.state_for_adamw(entry | wholes)
    if not moments:
        return {}
    moments |= {k: placed_like(entry[k], moments[k]) for k in sharded}
    # AdamW would write into the tensors that it loads.
    copies = {k: moments[k].clone() for k in _MOMENTS}
    return {"step": torch.tensor(moments["step"], dtype=torch.float32, device="cpu")} | copies
