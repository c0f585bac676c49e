"""Generative models of Fashion-MNIST."""

import math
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


def normalising_flow() -> Task:
    """Four affine couplings. The loss is the negative log-likelihood of one pixel."""

    def loss(couplings: nn.ModuleList, pixels: Tensor) -> Tensor:
        kept, changed = (8 * pixels - 2 + torch.rand_like(pixels)).chunk(2, 1)
        log_volume = torch.zeros(())
        for coupling in couplings:
            shift, log_scale = coupling(kept).chunk(2, 1)
            log_volume = log_volume + log_scale.tanh().mean() / 2
            kept, changed = (changed - shift) * log_scale.tanh().exp(), kept
        squares = torch.cat([kept, changed]).square().mean()
        return (squares + math.log(2 * math.pi)) / 2 - log_volume

    def make() -> nn.Module:
        return nn.ModuleList(perceptron(18, 96, 36, activation=nn.SiLU) for _ in range(4))

    return task_on((fashion(6)[0].flatten(1),), make, loss, batch_size=64, steps=1200)
