"""A new optimizer on a model that has had some training, and weights that come late."""

import copy
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import nn

from tasks import generative, images, language, pretrained
from tasks.data import fashion
from tasks.task import Task, cross_entropy, perceptron, task_on

_SEED_OF_EARLIER_RUN = 100


def briefly_trained(task: Task, steps: int, rate: float) -> Callable[[], nn.Module]:
    """Makes copies of the task's model as AdamW left it after so many steps."""
    torch.manual_seed(_SEED_OF_EARLIER_RUN)
    model = task.make_model()
    optimizer = torch.optim.AdamW(model.parameters(), rate)
    for batch in islice(task.batches(_SEED_OF_EARLIER_RUN), steps):
        task.loss(model, *batch).backward()
        optimizer.step()
        optimizer.zero_grad()
    return lambda: copy.deepcopy(model)


def _resumed(task: Task, earlier_steps: int, rate: float) -> Task:
    return replace(task, make_model=briefly_trained(task, earlier_steps, rate))


def mlp() -> Task:
    def make() -> nn.Module:
        return perceptron(196, 128, 128, 10)

    return _resumed(task_on(fashion(14), make, cross_entropy, batch_size=64, steps=1000), 100, 3e-3)


def gpt() -> Task:
    return replace(_resumed(language.gpt(), 300, 3e-3), scores_perplexity=True)


def cnn() -> Task:
    return _resumed(images.batch_norm_cnn(), 200, 3e-3)


def autoencoder() -> Task:
    return _resumed(generative.autoencoder(), 200, 1e-3)


def deep_residual() -> Task:
    return _resumed(images.deep_residual(), 200, 1e-3)


def vision_transformer() -> Task:
    return replace(_resumed(images.vision_transformer(), 400, 1e-3), steps=500)


def reloaded_pythia() -> Task:
    """The weights are loaded after a dry run of one step on random ones."""
    task = pretrained.pythia()

    def make_draft() -> nn.Module:
        model: Any = task.make_model()
        for parameter in model.parameters():
            if parameter.dim() > 1:
                nn.init.normal_(parameter, std=model.config.initializer_range)
        for module in model.modules():
            if isinstance(module, nn.LayerNorm):
                module.reset_parameters()
            elif isinstance(module, nn.Linear) and module.bias is not None:
                nn.init.zeros_(module.bias)
        draft: nn.Module = model
        return draft

    return replace(task, make_draft=make_draft, scores_perplexity=True)
