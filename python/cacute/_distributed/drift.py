"""Finds out whether ranks train apart where no wrapper is known.

Such ranks may as well train models of their own, or only one of them may train. A collective could
then hang, so they compare checksums through the process group's store.
"""

import ctypes
import hashlib
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist

from cacute._torch_private import default_store

_PATIENCE_SECONDS = 5.0
_POLL_SECONDS = 0.005

_ADVICE = (
    "To train one model on the mean of the ranks' losses, write\n"
    "  optimizer.distribute()\n"
    "before the first step, or name the model's wrapper with use_adapter. If the ranks are "
    "meant to differ, write\n"
    "  optimizer.keep_local()"
)

# Ranks match their optimizers by kind, and by the order in which those of a kind first step.
_started: Counter[str] = Counter()
_unanswered: set[str] = set()


def _checksum(parameters: Sequence[torch.Tensor]) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for parameter in parameters:
        if parameter.requires_grad and parameter.numel() > 0:
            values = parameter.detach().resolve_conj().cpu().contiguous()
            # Without NumPy, which torch does not require, a tensor has no buffer.
            digest.update((ctypes.c_char * values.nbytes).from_address(values.data_ptr()))
    return digest.hexdigest()


class DriftCheck:
    """Compares the ranks after steps 1, 2, 4, 8 and so on. Make it before the first."""

    def __init__(self, method: str, parameters: Sequence[torch.Tensor]) -> None:
        self._method = method
        kind = method, [(parameter.shape, parameter.dtype) for parameter in parameters]
        self._kind = hashlib.blake2b(repr(kind).encode(), digest_size=8).hexdigest()
        _started[self._kind] += 1
        self._prefix = f"cacute/{self._kind}/{_started[self._kind]}"
        self._start = _checksum(parameters)
        self._steps = 0
        self._has_drifted = False

    def before_step(self) -> None:
        if self._has_drifted:
            raise RuntimeError(
                f"{self._method}: the ranks began with the same parameters and now have different "
                f"ones, and no wrapper was found that would tell how to keep them together. "
                f"{_ADVICE}"
            )

    def after_step(self, parameters: Sequence[torch.Tensor]) -> None:
        self._steps += 1
        if self._steps.bit_count() != 1:
            return
        store = default_store()
        everyone = f"{self._prefix}/{self._steps}"
        same_start = f"{everyone}/{self._start}"
        same_now = f"{same_start}/{_checksum(parameters)}"
        # Counts are written in this order and read in the other, so that a rank which is halfway
        # through never looks as if it differed.
        for key in (same_now, same_start, everyone):
            store.add(key, 1)
        self._wait(store, everyone)
        present, began_alike, are_alike = (
            store.add(k, 0) for k in (everyone, same_start, same_now)
        )
        self._has_drifted = are_alike < began_alike
        self.before_step()
        if self._steps == 1 and began_alike < present:
            warnings.warn(
                f"{self._method}: the ranks have different parameters, and no wrapper was found, "
                f"so each trains a model of its own. {_ADVICE}",
                stacklevel=2,
            )

    def _wait(self, store: Any, key: str) -> None:
        """Ranks that were once waited for in vain still compare when they get there."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self._kind not in _unanswered and store.add(key, 0) < dist.get_world_size():
            if time.monotonic() > deadline:
                _unanswered.add(self._kind)
            time.sleep(_POLL_SECONDS)
