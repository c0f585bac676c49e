"""Generative models of Fashion-MNIST."""

from typing import Any

import torch
from torch import Tensor, nn

from tasks.data import fashion
from tasks.task import Task, perceptron, squared_error, task_on


def _pixels() -> Tensor:
    return fashion(14)[0].flatten(1)


def autoencoder() -> Task:
    def make() -> nn.Module:
        return nn.Sequential(perceptron(196, 128, 16), perceptron(16, 128, 196), nn.Sigmoid())

    return task_on((_pixels(), _pixels()), make, squared_error, batch_size=128, steps=1000)


def variational_autoencoder() -> Task:
    def loss(model: Any, pixels: Tensor) -> Any:
        encoder, decoder = model
        mean, log_variance = encoder(pixels).chunk(2, dim=1)
        scores = decoder(mean + torch.randn_like(mean) * (log_variance / 2).exp())
        misfit = nn.functional.binary_cross_entropy_with_logits(scores, pixels, reduction="sum")
        divergence = (mean.square() + log_variance.exp() - log_variance - 1).sum() / 2
        return (misfit + divergence) / len(pixels)

    def make() -> nn.Module:
        return nn.ModuleList([perceptron(196, 192, 32), perceptron(16, 192, 196)])

    return task_on(((_pixels() > 0.4).float(),), make, loss, batch_size=64, steps=1200)


def diffusion() -> Task:
    """Predicts the noise that was mixed into a picture."""

    def loss(model: nn.Module, pixels: Tensor) -> Tensor:
        angle = torch.rand(len(pixels), 1) * torch.pi / 2
        noise = torch.randn_like(pixels)
        mixed = angle.cos() * (2 * pixels - 1) + angle.sin() * noise
        return squared_error(model, torch.cat([mixed, (angle * torch.arange(8)).cos()], 1), noise)

    def make() -> nn.Module:
        return perceptron(57, 192, 192, 192, 49, activation=nn.SiLU)

    return task_on((fashion(7)[0].flatten(1),), make, loss, batch_size=64, steps=1200)
