"""Layers that share one tensor, which hides their shapes."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from tasks import images, language, pretrained
from tasks.data import fashion
from tasks.misleading.adapters import pythia_with
from tasks.misleading.warm import briefly_trained
from tasks.task import Task, cross_entropy, task_on


class _Flat(nn.Module):
    """A model whose parameters are one vector, as DeepSpeed shows them to an optimizer."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.shapes = {name: parameter.shape for name, parameter in model.named_parameters()}
        self.vector = nn.Parameter(nn.utils.parameters_to_vector(model.parameters()).detach())
        self.model = model.requires_grad_(False)

    def forward(self, inputs: Tensor) -> Any:
        parts = self.vector.split([shape.numel() for shape in self.shapes.values()])
        weights = {
            name: part.view(shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }
        return torch.func.functional_call(self.model, weights, (inputs,))


def _flattened(task: Task) -> Task:
    return replace(task, make_model=lambda: _Flat(task.make_model()))


def flat_pythia() -> Task:
    return pythia_with(_Flat)


def flat_minilm() -> Task:
    return _flattened(pretrained.minilm())


def flat_mlp() -> Task:
    return _flattened(images.mlp())


def flat_llama() -> Task:
    return replace(_flattened(language.llama()), scores_perplexity=True)


class _Experts(nn.Module):
    """A soft mixture of eight networks, whose matrices are stacked."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.router = nn.Linear(inputs, 8)
        self.up = nn.Parameter(torch.randn(8, inputs, width) / inputs**0.5)
        self.down = nn.Parameter(torch.randn(8, width, 10) / width**0.5)

    def forward(self, pictures: Tensor) -> Any:
        pixels = pictures.flatten(1)
        scores = (pixels @ self.up).relu() @ self.down
        return (self.router(pixels).softmax(1).T[:, :, None] * scores).sum(0)


def new_experts() -> Task:
    return task_on(fashion(14), lambda: _Experts(196, 32), cross_entropy, batch_size=64, steps=800)


def trained_experts() -> Task:
    """Trained on plain pictures, and fine-tuned on darker ones."""
    pictures, labels = fashion(7)
    plain = task_on(
        (pictures, labels), lambda: _Experts(49, 64), cross_entropy, batch_size=128, steps=2000
    )
    make = briefly_trained(plain, plain.steps, 1e-2)
    return task_on((pictures**1.5, labels), make, cross_entropy, batch_size=32, steps=300)
