"""What a step costs in a transformer and a perceptron, beside fused AdamW and Muon."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import cacute
import torch
from harness import Harness, seconds_of, using_threads
from tasks.task import perceptron
from torch import nn
from untuned.muon import MuonBesideAdamW

_WIDTH = 512
_CONTEXT = 128
_OPTIMIZERS: dict[str, Callable[[nn.Module], Any]] = {
    "Fused AdamW": lambda model: torch.optim.AdamW(model.parameters(), fused=True),
    "Muon": lambda model: MuonBesideAdamW(model, 1e-3, 0.01),
    "CaCuAdamW, averaged": lambda model: cacute.CaCuAdamW(model.parameters(), averaging=True),
    "CaCuSOAP": lambda model: cacute.CaCuSOAP(model.parameters()),
}
# CaCuSOAP refreshes in each of its first steps, then once in 5, and from step 100 on once in 20.
_FIRST_STEPS = 4
_EARLY_STEPS = 100
_TIMED_STEPS = 20


def _transformer() -> nn.Module:
    layer = partial(nn.TransformerEncoderLayer, _WIDTH, 8, 4 * _WIDTH, 0, batch_first=True)
    return nn.Sequential(*(layer(norm_first=True) for _ in range(2)))


def _tokens(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    inputs = torch.randn(count // _CONTEXT, _CONTEXT, _WIDTH)
    return inputs, inputs.roll(1, 1)


class _Training:
    def __init__(self, make_model: Callable[[], nn.Module], name: str) -> None:
        torch.manual_seed(0)
        self.model = make_model()
        self.optimizer = _OPTIMIZERS[name](self.model)

    def loop(self, inputs: torch.Tensor, targets: torch.Tensor) -> None:
        self.optimizer.zero_grad()
        nn.functional.mse_loss(self.model(inputs), targets).backward()
        self.optimizer.step()


def _seconds_in_turns(
    trainings: list[_Training], draw: Callable[[], tuple[torch.Tensor, torch.Tensor]], steps: int
) -> list[float]:
    batches = (draw() for _ in range(steps))
    times = [[seconds_of(partial(one.loop, *batch)) for one in trainings] for batch in batches]
    return list(map(sum, zip(*times, strict=True)))


def _rows_of(
    make_model: Callable[[], nn.Module],
    draws: Mapping[str, Callable[[], tuple[torch.Tensor, torch.Tensor]]],
    steps: int,
) -> list[list[str]]:
    """Each batch size is timed from a new start, and all then go on in one run that is older."""
    early = []
    for draw in draws.values():
        trainings = [_Training(make_model, name) for name in _OPTIMIZERS]
        _seconds_in_turns(trainings, draw, _FIRST_STEPS)
        early.append(_seconds_in_turns(trainings, draw, min(steps, 45)))
    _seconds_in_turns(trainings[-1:], next(iter(draws.values())), _EARLY_STEPS)
    later = [_seconds_in_turns(trainings, draw, steps) for draw in draws.values()]
    return [
        [title, *(f"{own / late[0]:.2f}" for own in late[1:]), f"{soon[-1] / soon[0]:.2f}"]
        for title, soon, late in zip(draws, early, later, strict=True)
    ]


@using_threads(1)
def against_fused_adamw(harness: Harness) -> None:
    tokens = {f"Transformer, {n:,} tokens": partial(_tokens, n) for n in (256, 512, 2048)}
    rows = {"Perceptron, 128 rows": lambda: (torch.randn(128, 784), torch.randn(128, 10))}
    figures = _rows_of(_transformer, tokens, _TIMED_STEPS)
    figures += _rows_of(partial(perceptron, 784, 128, 128, 10), rows, 20 * _TIMED_STEPS)
    titles = ["Time over fused AdamW's", *list(_OPTIMIZERS)[1:], "CaCuSOAP before step 50"]
    harness.report("transformer", titles, figures)
