"""Parameters whose size is far from what their inputs, or their neighbours, would suggest."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from tasks.data import fashion
from tasks.task import Task, cross_entropy, perceptron, squared_error, task_on


def _on_large_inputs(factor: float, spread: float) -> Task:
    pictures, labels = fashion(14)

    def make() -> nn.Module:
        layer = nn.Linear(196, 10, bias=False)
        nn.init.normal_(layer.weight, std=spread)
        return layer

    data = factor * pictures.flatten(1), labels
    task = task_on(data, make, cross_entropy, batch_size=64, steps=1000)
    return replace(task, units=(1 / factor,))


def zeros_on_raw_pixels() -> Task:
    return _on_large_inputs(255, 0)


def tiny_matrix() -> Task:
    """Its start suits its inputs, and is so small that it looks like zero."""
    return _on_large_inputs(1e5, 1e-6)


class _Offset(nn.Module):
    def __init__(self, start: float) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.tensor(start))
        self.network = perceptron(4, 32, 1, activation=nn.Tanh)

    def forward(self, inputs: Tensor) -> Any:
        return self.network(inputs[:, 1:]) + self.offset * inputs[:, :1] / 1000


def large_beside_network() -> Task:
    """A coefficient goes from 1,000 to 3,000, while a network learns the rest."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(40_000, 5, generator=generator)
    noise = torch.randn(40_000, 1, generator=generator) / 10
    targets = 3 * inputs[:, :1] + inputs[:, 1:2].sin() * inputs[:, 2:3].tanh() + noise
    task = task_on((inputs, targets), lambda: _Offset(1e3), squared_error, batch_size=64, steps=600)
    return replace(task, units=(2000, 1, 1, 1, 1))
