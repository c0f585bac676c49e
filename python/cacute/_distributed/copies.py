"""Finds copies of one weight that drift apart, as a tied embedding does in two pipeline stages.

A step size depends on all the layers of its optimizer. So where ranks train different layers,
copies with equal starts and gradients get different steps. Such ranks share no collective of ours,
and compare through the process group's store, without waiting.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

from cacute._distributed.dtensors import local_part
from cacute._torch_private import default_store

# Ranks that train apart from one start have different gradients by then.
_FIRST_CHECKED_STEP = 4
# By any optimizer of this rank. A twin of a model is no copy of it on another rank.
_posted_keys: set[str] = set()


def _checksum(tensor: torch.Tensor) -> complex:
    """0 for zeros. The sum alone would not do: before a norm or a softmax, that of a gradient
    cancels to a few units of rounding, on which ranks agree by chance."""
    part = local_part(tensor).detach()
    values = part.coalesce().values() if part.is_sparse else part
    exact = torch.promote_types(values.dtype, torch.float64)
    return complex(values.sum(dtype=exact) + 1j * torch.linalg.vector_norm(values, dtype=exact))


class CopiesCheck:
    """Compares the ranks after steps 4, 8, 16 and so on."""

    def __init__(self, method: str) -> None:
        self._method = method
        self._steps = 0
        self._starts: dict[int, complex] = {}
        """Of the parameters that may have a copy, by position."""
        self._posted: dict[int, tuple[str, str]] = {}
        """The keys that count the ranks with the same gradient, and with the same result too."""

    @contextmanager
    def around_step(self, parameters: Sequence[torch.Tensor]) -> Iterator[None]:
        if self._steps == 0:
            self._starts = {k: _checksum(p) for k, p in enumerate(parameters) if p.requires_grad}
        # A rank that shares a gradient has since taken part in its sum, and so has posted.
        self._compare(parameters)
        yield
        self._steps += 1
        if self._steps >= _FIRST_CHECKED_STEP and self._steps.bit_count() == 1:
            self._post(parameters)

    def _post(self, parameters: Sequence[torch.Tensor]) -> None:
        keys = {
            k: f"cacute/copies/{self._steps}/{list(p.shape)}/{self._starts[k]}/{total}"
            for k, p in enumerate(parameters)
            if k in self._starts and p.grad is not None and (total := _checksum(p.grad)) != 0
        }
        # Two biases of one sum are no copies.
        counts, store = Counter(keys.values()), default_store()
        for position, key in keys.items():
            if counts[key] == 1 and key not in _posted_keys:
                _posted_keys.add(key)
                self._posted[position] = key, f"{key}/{_checksum(parameters[position])}"
                # In the other order than they are read, so that none seems to differ halfway.
                for one in reversed(self._posted[position]):
                    store.add(one, 1)

    def _compare(self, parameters: Sequence[torch.Tensor]) -> None:
        for position, keys in self._posted.items():
            copies, equal_copies = (default_store().add(key, 0) for key in keys)
            if equal_copies < copies:
                raise RuntimeError(
                    f"{self._method}: parameter {position}, of shape "
                    f"{list(parameters[position].shape)}, has a copy on another rank that trains "
                    "other layers, and the two have got different steps. Give such a weight an "
                    "optimizer of its own on each rank, or name the model's wrapper with "
                    "use_adapter. If the copies are meant to differ, write\n"
                    "  optimizer.keep_local()"
                )
            if copies == 1:
                self._starts.pop(position, None)
        self._posted.clear()
