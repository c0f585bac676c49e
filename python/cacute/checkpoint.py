"""What `torch.distributed.checkpoint` needs to load the state of an earlier release."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch.distributed.checkpoint.default_planner import DefaultLoadPlanner
from torch.distributed.checkpoint.metadata import Metadata, TensorStorageMetadata

# Every group of ours has this key.
_OWN_KEY = "grad_in_trials"
_GROUPS = "param_groups"


class Planner(DefaultLoadPlanner):
    """Loads a cacute optimizer's state with the keys that the checkpoint has.

    The default planner asks for those of a fresh optimizer, and fails on one that an earlier
    release, or AdamW, did not write. `set_state_dict` then migrates what this one has loaded. It
    treats all else as the default planner does.

    Example::

        planner = cacute.checkpoint.Planner()
        torch.distributed.checkpoint.load(state, checkpoint_id=path, planner=planner)
    """

    def set_up_planner(
        self,
        state_dict: dict[str, Any],
        metadata: Metadata | None = None,
        is_coordinator: bool = False,
    ) -> None:
        assert metadata is not None
        saved = _SavedKeys(metadata)
        renamed: dict[str, str] = {}
        for prefix, optimizer in list(_optimizers_in(state_dict, "")):
            was_flat = _GROUPS not in optimizer
            if was_flat:
                _unflatten(optimizer)
            for index, group in enumerate(optimizer[_GROUPS]):
                place = f"{prefix}{_GROUPS}.{group['params'][0] if was_flat else index}"
                if _OWN_KEY in group:
                    for name in filter(optimizer["state"].__contains__, group["params"]):
                        saved.fit(optimizer["state"][name], f"{prefix}state.{name}")
                    saved.fit(group, place)
                renamed |= {f"{prefix}{_GROUPS}.{index}.{k}": f"{place}.{k}" for k in group}
                if was_flat:
                    # The flattened form has the parameter's name in its keys.
                    renamed[f"{prefix}{_GROUPS}.{index}.params"] = ""
        super().set_up_planner(state_dict, metadata, is_coordinator)
        self.state_dict, self.mappings = (
            {new: value for key, value in own.items() if (new := renamed.get(key, key))}
            for own in (self.state_dict, self.mappings)
        )


class _SavedKeys:
    def __init__(self, metadata: Metadata) -> None:
        self._stored = metadata.state_dict_metadata
        self._below: dict[str, list[str]] = defaultdict(list)
        for key in self._stored:
            place, _, name = key.rpartition(".")
            self._below[place].append(name)

    def fit(self, fields: dict[str, Any], place: str) -> None:
        """Gives a fresh entry or group a value to load into for each saved key, and no others."""
        if place not in self._below:
            # The default planner says what is missing.
            return
        fresh = dict(fields)
        fields.clear()
        fields.update({name: fresh[name] for name in fresh.keys() & {"params"}})
        for name in self._below[place]:
            fields[name] = self._blank(f"{place}.{name}", fresh.get(name), fresh.get("exp_avg"))
        if f"{place}.numbers" in self._below:
            self.fit(fields.setdefault("numbers", {}), f"{place}.numbers")

    def _blank(self, key: str, fresh: Any, moments: torch.Tensor | None) -> Any:
        stored = self._stored[key]
        if not isinstance(stored, TensorStorageMetadata):
            return None if isinstance(fresh, torch.Tensor) else fresh
        if isinstance(fresh, torch.Tensor) and fresh.shape == stored.size:
            return fresh
        if key.endswith(".average") and moments is not None:
            # It is sharded as they are.
            return torch.empty_like(moments)
        return torch.empty(stored.size, dtype=stored.properties.dtype, device="cpu")


def _optimizers_in(tree: Any, prefix: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """The `state_dict`s that have a group of ours, each with the start of its keys."""
    if isinstance(tree, list):
        tree = dict(enumerate(tree))
    if not isinstance(tree, dict):
        return
    is_flat = any(str(k).startswith(f"{_GROUPS}.") and k.endswith(f".{_OWN_KEY}") for k in tree)
    if is_flat or any(_OWN_KEY in group for group in tree.get(_GROUPS, [])):
        yield prefix, tree
        return
    for key, branch in tree.items():
        yield from _optimizers_in(branch, f"{prefix}{key}.")


def _unflatten(optimizer: dict[str, Any]) -> None:
    """`set_state_dict` takes either form, and from the flattened one only a fresh optimizer's keys.
    Each parameter gets a group of its own, and that function joins them."""
    parts: dict[str, dict[str, dict[str, Any]]] = {"state": {}, _GROUPS: {}}
    for key, value in optimizer.items():
        part, _, rest = key.partition(".")
        parameter, _, name = rest.rpartition(".")
        parts[part].setdefault(parameter, {})[name] = value
    groups = [group | {"params": [parameter]} for parameter, group in parts[_GROUPS].items()]
    optimizer.clear()
    optimizer.update(state=parts["state"], param_groups=groups)
