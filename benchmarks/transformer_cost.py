"""What a step costs in a transformer of width 512, beside fused AdamW, taking turns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cacute
import torch
from harness import Harness, seconds_of, using_threads
from torch import nn

_WIDTH = 512
_CONTEXT = 128
_OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "Fused AdamW": partial(torch.optim.AdamW, fused=True),
    "CaCuAdamW, averaged": partial(cacute.CaCuAdamW, averaging=True),
    "CaCuSOAP": cacute.CaCuSOAP,
}
# CaCuSOAP's first steps refresh more often, and later ones repeat after five.
_FIRST_STEPS = 4
_TIMED_STEPS = 10


class _Training:
    def __init__(self, make: Callable[..., Any], layers: int) -> None:
        torch.manual_seed(0)
        layer = partial(nn.TransformerEncoderLayer, _WIDTH, 8, 4 * _WIDTH, 0, batch_first=True)
        self.model = nn.Sequential(*(layer(norm_first=True) for _ in range(layers)))
        self.optimizer = make(self.model.parameters())
        self.backward(_CONTEXT)
        for _ in range(_FIRST_STEPS):
            self.optimizer.step()

    def backward(self, tokens: int) -> None:
        inputs = torch.randn(tokens // _CONTEXT, _CONTEXT, _WIDTH)
        self.optimizer.zero_grad()
        nn.functional.mse_loss(self.model(inputs), inputs.roll(1, 1)).backward()

    def loop(self, tokens: int) -> None:
        self.backward(tokens)
        self.optimizer.step()

    def state_bytes(self) -> int:
        values = (value for entry in self.optimizer.state.values() for value in entry.values())
        return sum(value.nbytes for value in values if isinstance(value, torch.Tensor))


def _seconds_in_turns(actions: list[Callable[[], object]]) -> list[float]:
    totals = [0.0] * len(actions)
    for _ in range(_TIMED_STEPS):
        for index, action in enumerate(actions):
            totals[index] += seconds_of(action)
    return totals


@using_threads(1)
def against_fused_adamw(harness: Harness) -> None:
    trainings = [_Training(make, layers=2) for make in _OPTIMIZERS.values()]
    figures: dict[str, list[float]] = {
        f"Time, {tokens:,} tokens a batch": _seconds_in_turns(
            [partial(one.loop, tokens) for one in trainings]
        )
        for tokens in (128, 256, 512, 2048)
    }
    figures["State"] = [one.state_bytes() for one in trainings]
    rows = [[title, *(f"{one / own[0]:.2f}" for one in own)] for title, own in figures.items()]
    growth = []
    for make in _OPTIMIZERS.values():
        small, large = _seconds_in_turns([_Training(make, n).optimizer.step for n in (2, 20)])
        growth.append(f"{large / small:.1f}")
    rows.append(["A step of 20 layers, over its own of 2", *growth])
    harness.report("transformer", ["", *_OPTIMIZERS], rows)
