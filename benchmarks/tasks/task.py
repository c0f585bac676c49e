"""What a mini-batch task is made of."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Any

import torch
from torch import Tensor, nn

Batch = tuple[Tensor, ...]
Loss = Callable[..., Any]
"""Takes the model and the tensors of a batch. It is positive, so that its ratios have a meaning."""
Event = Callable[[nn.Module, int], None]
"""Takes the model and the step's number, and runs without gradients."""


@dataclass(frozen=True)
class Task:
    make_model: Callable[[], nn.Module]
    loss: Loss
    rows: int
    batch: Callable[[Tensor], Batch]
    """The batch of these training rows."""
    held_out: Batch
    batch_size: int
    steps: int
    scores_perplexity: bool = False
    """A ratio of two losses near 5 would hide a ruined language model."""
    units: tuple[float, ...] = ()
    """For parameters in physical units: how far each has to move. A peer's rate for it is in
    proportion, and no contender has weight decay."""
    make_draft: Callable[[], nn.Module] | None = None
    """A model that takes one step, before the weights of `make_model` are loaded into it."""
    sequel: "Task | None" = None
    """Its data take over for the last of the steps."""
    stops: int = 1
    """It is scored so many times on the way, and the best counts, as in early stopping."""
    after_backward: Event | None = None
    after_step: Event | None = None

    def part_at(self, steps_taken: int) -> "Task":
        """The task whose data the last of so many steps had."""
        own_steps = self.steps - (self.sequel.steps if self.sequel else 0)
        if self.sequel and steps_taken > own_steps:
            return self.sequel.part_at(steps_taken - own_steps)
        return self

    def batches(self, seed: int) -> Iterator[Batch]:
        if self.sequel is None:
            return self._epochs(seed)
        own = islice(self._epochs(seed), self.steps - self.sequel.steps)
        return chain(own, self.sequel.batches(seed))

    def _epochs(self, seed: int) -> Iterator[Batch]:
        """Shuffled epochs without end, whatever else draws random numbers."""
        generator = torch.Generator().manual_seed(seed)
        used = self.rows // self.batch_size * self.batch_size
        while True:
            order = torch.randperm(self.rows, generator=generator)[:used]
            yield from map(self.batch, order.view(-1, self.batch_size))

    def held_out_loss(self, model: nn.Module) -> float:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            loss = self.loss(model.eval(), *self.held_out)
            return float(loss.double().exp() if self.scores_perplexity else loss)


def split_rows(count: int, held_out: int) -> tuple[Tensor, Tensor]:
    """Training and held-out rows, at random: files are often sorted, or cycle through classes."""
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    return order[held_out:], order[:held_out]


def task_on(
    data: Batch,
    make_model: Callable[[], nn.Module],
    loss: Loss,
    *,
    batch_size: int,
    steps: int,
    held_out: int = 4000,
) -> Task:
    """A task on tensors that have a row for each example."""
    training, test = split_rows(len(data[0]), held_out)

    def select(rows: Tensor) -> Batch:
        return tuple(column[rows] for column in data)

    return Task(
        make_model,
        loss,
        len(training),
        lambda rows: select(training[rows]),
        select(test),
        batch_size,
        steps,
    )


def cross_entropy(model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.cross_entropy(model(inputs), labels)


def squared_error(model: nn.Module, inputs: Tensor, targets: Tensor) -> Tensor:
    return nn.functional.mse_loss(model(inputs), targets)


def perceptron(*widths: int, activation: Callable[[], nn.Module] = nn.ReLU) -> nn.Sequential:
    layers: list[nn.Module] = [nn.Flatten(), nn.Linear(widths[0], widths[1])]
    for inputs, outputs in pairwise(widths[1:]):
        layers += [activation(), nn.Linear(inputs, outputs)]
    return nn.Sequential(*layers)
