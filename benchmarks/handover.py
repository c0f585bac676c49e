"""How the held-out loss moves when a run changes hands between AdamW and our optimizers."""

import copy
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import cacute
import torch
from harness import Harness, using_threads
from tasks import load_task
from tasks.task import Task
from torch import nn

_METHODS = (cacute.CaCuAdamW, cacute.CaCuSOAP)
_TUNING = ("gpt", "gru", "mlp", "factorisation", "autoencoder")
_HELD_OUT = ("llama", "lstm", "deep-residual", "word-vectors", "vae")
_ADAMW_RATE = 1e-3
_WATCHED_STEPS = (1, 2, 5, 10, 20, 50)


def _advance(task: Task, model: nn.Module, optimizer: Any, first: int, last: int) -> None:
    torch.manual_seed(first)
    for batch in islice(task.batches(0), first, last):
        optimizer.zero_grad()
        task.loss(model.train(), *batch).backward()
        optimizer.step()


def _loss_of(task: Task, model: nn.Module, optimizer: Any) -> float:
    if not isinstance(optimizer, _METHODS):
        return task.held_out_loss(model)
    optimizer.eval()
    loss = task.held_out_loss(model)
    optimizer.train()
    return loss


def _losses_after(task: Task, model: nn.Module, optimizer: Any) -> list[float]:
    """At the watched steps of the run's second half."""
    half, losses = task.steps // 2, []
    for first, last in zip((0, *_WATCHED_STEPS), _WATCHED_STEPS, strict=False):
        _advance(task, model, optimizer, half + first, half + last)
        losses.append(_loss_of(task, model, optimizer))
    return losses


def _successor(model: nn.Module, make: Callable[..., Any], saved: Any) -> tuple[nn.Module, Any]:
    twin = copy.deepcopy(model)
    optimizer = make(twin.parameters())
    optimizer.load_state_dict(saved)
    return twin, optimizer


def _first_half(task: Task, make: Callable[..., Any], **options: float) -> tuple[nn.Module, Any]:
    torch.manual_seed(0)
    model = task.make_model()
    optimizer = make(model.parameters(), **options)
    _advance(task, model, optimizer, 0, task.steps // 2)
    return model, optimizer


def _peak_ratio(task: Task, run: tuple[nn.Module, Any], unchanged: list[float]) -> str:
    return f"{max(_losses_after(task, *run)) / max(unchanged):.3f}"


def _row_of(task: Task) -> list[str]:
    model, adamw = _first_half(task, torch.optim.AdamW, lr=_ADAMW_RATE)
    successors = [_successor(model, method, adamw.state_dict()) for method in _METHODS]
    unchanged = _losses_after(task, model, adamw)
    row = [_peak_ratio(task, run, unchanged) for run in successors]
    for method in _METHODS:
        model, ours = _first_half(task, method)
        ours.eval()
        successor = _successor(model, torch.optim.AdamW, ours.state_dict_for_adamw())
        ours.train()
        row.append(_peak_ratio(task, successor, _losses_after(task, model, ours)))
    return row


def _report(harness: Harness, title: str, names: Sequence[str]) -> None:
    torch.set_flush_denormal(True)
    with using_threads(1):
        rows = [[name, *_row_of(load_task(name, harness.data_dir))] for name in names]
    ways = [f"{way} {method.__name__}" for way in ("To", "From") for method in _METHODS]
    harness.report(title, ["Task", *ways], rows)


def compare(harness: Harness) -> None:
    _report(harness, "handover", _HELD_OUT)


def try_rule(harness: Harness) -> None:
    _report(harness, "handover-tuning", _TUNING)
