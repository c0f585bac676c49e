"""One run of a contender on a task."""

import math
import warnings
from functools import partial
from itertools import islice, tee
from typing import Any

import torch
from tasks.task import Batch, Event, Task
from torch import nn

from untuned.contenders import SCHEDULE_FREE, Contender


def _groups_of(task: Task, model: nn.Module, contender: Contender, rate: float) -> list[Any]:
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not task.units:
        return [{"params": trained}]
    if contender.rate is not None:
        return [{"params": trained, "weight_decay": 0.0}]
    # Adam's ε would hold back a parameter whose gradient is tiny in these units.
    return [
        {"params": [parameter], "lr": rate * unit, "weight_decay": 0.0, "eps": 1e-16}
        for parameter, unit in zip(trained, task.units, strict=True)
    ]


def _optimizer_for(task: Task, model: nn.Module, contender: Contender, rate: float) -> Any:
    if contender.takes_model:
        return contender.make(model, lr=rate)
    groups = _groups_of(task, model, contender, rate)
    if contender.make is SCHEDULE_FREE:
        optimizer = contender.make(groups, lr=rate, warmup_steps=task.steps // 20)
        optimizer.train()
        return optimizer
    optimizer = contender.make(groups, lr=rate)
    if contender.takes_closure:
        optimizer.preserve_buffers(model)
    return optimizer


class Run:
    """A model in training."""

    def __init__(self, task: Task, contender: Contender, rate: float, seed: int) -> None:
        # Adam's moments decay into subnormal numbers, which would only slow the run.
        torch.set_flush_denormal(True)
        warnings.filterwarnings("ignore", message=".*no second derivative")
        torch.manual_seed(seed)
        self._task, self._contender = task, contender
        self._model = (task.make_draft or task.make_model)().train()
        self._optimizer = _optimizer_for(task, self._model, contender, rate)
        self.steps_taken = 0
        if task.make_draft:
            self._step_on(next(task.batches(seed)))
            self._model.load_state_dict(task.make_model().state_dict())
        self._rates = [group["lr"] for group in self._optimizer.param_groups]
        self._batches = task.batches(seed)
        self.steps = task.steps

    def _step_on(self, batch: Batch) -> Any:
        self._optimizer.zero_grad()
        if self._contender.takes_closure:
            return self._optimizer.step(partial(self._task.loss, self._model, *batch))
        loss = self._task.loss(self._model, *batch)
        loss.backward()
        self._meet(self._task.after_backward)
        self._optimizer.step()
        self._meet(self._task.after_step)
        return loss

    def _meet(self, event: Event | None) -> None:
        if event:
            with torch.no_grad():
                event(self._model, self.steps_taken)

    def progress(self) -> float:
        return self.steps_taken / self.steps

    def advance(self, steps: int) -> bool:
        """False if it diverged."""
        for batch in islice(self._batches, steps):
            share = self._contender.schedule(self.progress())
            for group, first_rate in zip(self._optimizer.param_groups, self._rates, strict=True):
                group["lr"] = first_rate * share
            loss = self._step_on(batch)
            self.steps_taken += 1
            if not loss.isfinite():
                return False
        return True

    def held_out_loss(self, with_eval: bool = True) -> float:
        """Training goes on as if it had not been asked."""
        shows_average = with_eval and self._contender.averages
        if shows_average:
            self._optimizer.eval()
            self._refresh_statistics()
        loss = self._task.part_at(self.steps_taken).held_out_loss(self._model)
        self._model.train()
        if shows_average:
            self._optimizer.train()
        return loss if math.isfinite(loss) else math.inf

    def _refresh_statistics(self) -> None:
        """As Schedule-Free's authors ask, BatchNorm's are taken again at the average."""
        if any(isinstance(module, nn.BatchNorm2d) for module in self._model.modules()):
            self._batches, ahead = tee(self._batches)
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                for batch in islice(ahead, 50):
                    self._task.loss(self._model, *batch)


def train_both_ways(
    task: Task, contender: Contender, rate: float, seed: int
) -> tuple[float, float]:
    """The held-out loss, and the same without `eval`. Both are infinite if the run diverged."""
    run = Run(task, contender, rate, seed)
    best = best_without = math.inf
    for _ in range(task.stops):
        if not run.advance(run.steps // task.stops):
            break
        without = run.held_out_loss(with_eval=False)
        best_without = min(best_without, without)
        best = min(best, run.held_out_loss() if contender.averages else without)
    return best, best_without


def train(task: Task, contender: Contender, rate: float, seed: int) -> float:
    return train_both_ways(task, contender, rate, seed)[0]
