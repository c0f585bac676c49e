"""The contenders, and one run of one of them on a task."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import cacute
import torch
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree
from tasks.task import Batch, Task
from torch import nn

_DECAY = 0.01


def _linear(progress: float) -> float:
    return 1 - progress


def _cosine(progress: float) -> float:
    return (1 + math.cos(math.pi * progress)) / 2


def _constant(progress: float) -> float:
    return 1


@dataclass(frozen=True)
class Contender:
    make: Callable[..., Any]
    rate: float | None
    """None if it is swept."""
    schedule: Callable[[float], float] = _linear
    takes_closure: bool = False
    seeds: tuple[int, ...] = (0, 1, 2)
    decays_units: bool = False
    """Whether it keeps its weight decay on parameters in physical units."""
    trains: bool = True


_ADAMW = partial(torch.optim.AdamW, weight_decay=_DECAY, fused=True)
_PRODIGY = partial(Prodigy, weight_decay=_DECAY)
_SCHEDULE_FREE = partial(AdamWScheduleFree, weight_decay=_DECAY)

PEERS = {
    "adamw": Contender(_ADAMW, None),
    "prodigy": Contender(_PRODIGY, 1.0, _cosine),
    "prodigy-safeguarded": Contender(
        partial(_PRODIGY, betas=(0.9, 0.99), safeguard_warmup=True, use_bias_correction=True),
        1.0,
        _cosine,
    ),
    "schedule-free": Contender(_SCHEDULE_FREE, 0.0025, _constant),
    "schedule-free-swept": Contender(_SCHEDULE_FREE, None, _constant, seeds=(0,)),
    "adamw-constant": Contender(_ADAMW, 1e-3, _constant, seeds=(0,)),
    "sgd": Contender(partial(torch.optim.SGD, momentum=0.9, fused=True), None, seeds=(0,)),
}
OURS = {
    "ordinary": Contender(cacute.CaCuAdamW, 1.0),
    "closure": Contender(cacute.CaCuAdamW, 1.0, takes_closure=True),
    "constant": Contender(cacute.CaCuAdamW, 1.0, _constant, seeds=(0,)),
    # Its defaults, since a given `lr` would be taken for the rate.
    "cacusgd": Contender(
        partial(cacute.CaCuSGD, measured_lr=True), 0.1, takes_closure=True, seeds=(0,)
    ),
    "decayed": Contender(cacute.CaCuAdamW, 1.0, decays_units=True),
    "untouched": Contender(cacute.CaCuAdamW, 1.0, trains=False),
}


def _groups_of(task: Task, model: nn.Module, contender: Contender, rate: float) -> list[Any]:
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not task.units or contender.decays_units:
        return [{"params": trained}]
    if contender.rate is not None:
        return [{"params": trained, "weight_decay": 0.0}]
    # Adam's ε would hold back a parameter whose gradient is tiny in these units.
    return [
        {"params": [parameter], "lr": rate * unit, "weight_decay": 0.0, "eps": 1e-16}
        for parameter, unit in zip(trained, task.units, strict=True)
    ]


def _optimizer_for(task: Task, model: nn.Module, contender: Contender, rate: float) -> Any:
    groups = _groups_of(task, model, contender, rate)
    if contender.make is _SCHEDULE_FREE:
        optimizer = contender.make(groups, lr=rate, warmup_steps=task.steps // 20)
        optimizer.train()
        return optimizer
    optimizer = contender.make(groups, lr=rate)
    if contender.takes_closure:
        optimizer.preserve_buffers(model)
    return optimizer


def _step(task: Task, model: nn.Module, contender: Contender, optimizer: Any, batch: Batch) -> Any:
    optimizer.zero_grad()
    if contender.takes_closure:
        return optimizer.step(partial(task.loss, model, *batch))
    loss = task.loss(model, *batch)
    loss.backward()
    optimizer.step()
    return loss


def train(task: Task, contender: Contender, rate: float, seed: int) -> float:
    """Returns the held-out loss, which is infinite if the run diverged."""
    # Adam's moments decay into subnormal numbers, which would only slow the run.
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", message=".*no second derivative")
    torch.manual_seed(seed)
    model = (task.make_draft or task.make_model)().train()
    optimizer = _optimizer_for(task, model, contender, rate)
    if task.make_draft:
        _step(task, model, contender, optimizer, next(task.batches(seed)))
        model.load_state_dict(task.make_model().state_dict())
    rates = [group["lr"] for group in optimizer.param_groups]
    batches = task.batches(seed)
    for step, batch in enumerate(islice(batches, task.steps if contender.trains else 0)):
        for group, first_rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = first_rate * contender.schedule(step / task.steps)
        if not _step(task, model, contender, optimizer, batch).isfinite():
            return math.inf
    if contender.make is _SCHEDULE_FREE:
        # As its authors ask: BatchNorm's statistics are taken again at the averaged weights.
        optimizer.eval()
        has_statistics = any(isinstance(module, nn.BatchNorm2d) for module in model.modules())
        with torch.no_grad():
            for batch in islice(batches, 50 if has_statistics else 0):
                task.loss(model, *batch)
    held_out = task.held_out_loss(model)
    return held_out if math.isfinite(held_out) else math.inf
