"""Runs whose data change, whose weights the user edits, or that meet wild batches."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from tasks import images, language
from tasks.data import fashion
from tasks.task import Event, Task, cross_entropy, perceptron, squared_error, task_on


def _matrices(model: nn.Module) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.dim() > 1]


def _classifier(steps: int, classes: range = range(10), flipped: bool = False) -> Task:
    pictures, labels = fashion(14)
    chosen = (labels >= classes.start) & (labels < classes.stop)
    data = (pictures.flip(2) if flipped else pictures)[chosen], labels[chosen]
    make = partial(perceptron, 196, 96, 48, 10)
    return task_on(data, make, cross_entropy, batch_size=64, steps=steps)


def _regressor(steps: int, seed: int) -> Task:
    """Its target is a random network's, with a noise of 0.1."""
    generator = torch.Generator().manual_seed(seed)
    inputs, inner, outer, noise = (
        torch.randn(shape, generator=generator)
        for shape in [(40_000, 8), (8, 6), (6, 1), (40_000,)]
    )
    data = inputs, (inputs @ inner / 2).tanh() @ outer / 2 + noise[:, None] / 10
    make = partial(perceptron, 8, 48, 48, 1, activation=nn.SiLU)
    return task_on(data, make, squared_error, batch_size=64, steps=steps)


def _in_turn(first: Task, *later: Task) -> Task:
    if not later:
        return first
    rest = _in_turn(*later)
    return replace(first, steps=first.steps + rest.steps, sequel=rest)


def _pruning(first_step: int, share: float) -> Event:
    """The smallest entries become zero, and are held there."""

    def prune(model: nn.Module, step: int) -> None:
        if step == first_step:
            vars(model)["kept"] = [w.abs() > w.abs().quantile(share) for w in _matrices(model)]
        for weight, kept in zip(_matrices(model), vars(model).get("kept", []), strict=False):
            weight.mul_(kept)

    return prune


def _on_matrices(edit: Callable[[Tensor], object]) -> Event:
    def on_each(model: nn.Module, _: int) -> None:
        for weight in _matrices(model):
            edit(weight)

    return on_each


def _going_back(saved_at: int, loaded_at: int) -> Event:
    def go_back(model: nn.Module, step: int) -> None:
        if step == saved_at:
            vars(model)["saved"] = {k: v.clone() for k, v in model.state_dict().items()}
        if step == loaded_at:
            model.load_state_dict(vars(model)["saved"])

    return go_back


def _wild(factors: dict[int, float]) -> Event:
    def enlarge(model: nn.Module, step: int) -> None:
        for parameter in model.parameters() if step in factors else []:
            if parameter.grad is not None:
                parameter.grad.mul_(factors[step])

    return enlarge


def _mask(model: nn.Module, _: int) -> None:
    weight = _matrices(model)[0]
    assert weight.grad is not None
    weight.grad.view(-1)[::3] = 0


def _all_at_once() -> Task:
    def mask_and_enlarge(model: nn.Module, step: int) -> None:
        _mask(model, step)
        _wild({700: 1e6})(model, step)

    task = _in_turn(_classifier(1000, range(5)), _classifier(400, range(5, 10)))
    return replace(task, after_backward=mask_and_enlarge, after_step=_pruning(400, 0.3))


def _unit_rows(weight: Tensor) -> None:
    weight.div_(weight.norm(dim=1, keepdim=True) / (1 if len(weight) > 10 else math.sqrt(10)))


TASKS: dict[str, Callable[[], Task]] = {
    "new-classes": lambda: _in_turn(_classifier(1000, range(5)), _classifier(100, range(5, 10))),
    "new-target": lambda: _in_turn(_regressor(3000, 0), _regressor(300, 1)),
    "pruned": lambda: replace(_classifier(1000), after_step=_pruning(400, 0.5)),
    "unit-rows": lambda: replace(_classifier(1000), after_step=_on_matrices(_unit_rows)),
    "masked": lambda: replace(_classifier(1000), after_backward=_mask),
    "wild-batch": lambda: replace(_classifier(600), after_backward=_wild({400: 1e6})),
    "wild-start": lambda: replace(_regressor(600, 0), after_backward=_wild({0: 1e6})),
    "flipped": lambda: _in_turn(_classifier(2500), _classifier(250, flipped=True)),
    "five-targets": lambda: _in_turn(*(_regressor(500, seed) for seed in range(2, 7))),
    "clipped": lambda: replace(
        images.plain_cnn(), after_step=_on_matrices(lambda weight: weight.clamp_(-0.2, 0.2))
    ),
    "capped-rows": lambda: replace(
        _classifier(1000), after_step=_on_matrices(lambda weight: weight.renorm_(2, 0, 1.5))
    ),
    "rolled-back": lambda: replace(_classifier(1000), after_step=_going_back(300, 950)),
    "wild-lstm": lambda: replace(language.lstm(), after_backward=_wild({40: 1e3, 120: 1e5})),
    "all-at-once": _all_at_once,
}
