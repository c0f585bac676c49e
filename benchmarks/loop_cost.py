"""The time and memory of a training loop under CaCuAdamW, beside fused AdamW."""

import csv
import itertools
import multiprocessing
import statistics
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cacute
import torch
from harness import Harness, median_seconds, megabytes_of, seconds_of, using_threads
from tasks.tables import news20
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

STEPS = 200
PEER = "fused AdamW"


@dataclass(frozen=True)
class Problem:
    make_model: Callable[[], nn.Module]
    batches: list[tuple[torch.Tensor, ...]]
    loss: Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


CONTENDERS: dict[str, Callable[..., Any]] = {
    PEER: partial(torch.optim.AdamW, fused=True),
    "CaCuAdamW": cacute.CaCuAdamW,
}


class Loop:
    def __init__(self, problem: Problem, contender: str) -> None:
        torch.manual_seed(0)
        self._problem = problem
        self._model = problem.make_model()
        self._optimizer = CONTENDERS[contender](self._model.parameters())
        self._batches = itertools.cycle(problem.batches)

    def run(self, steps: int) -> None:
        for inputs, targets in itertools.islice(self._batches, steps):
            self._optimizer.zero_grad()
            self._problem.loss(self._model(inputs), targets).backward()
            self._optimizer.step()


def tanh_layers(count: int, width: int, _: Path | None = None) -> Problem:
    def make_model() -> nn.Module:
        linears = [nn.Linear(width, width) for _ in range(count)]
        for linear in linears:
            # So that the gradient does not vanish into subnormal numbers.
            nn.init.normal_(linear.weight, std=width**-0.5)
        return nn.Sequential(*(part for linear in linears for part in (linear, nn.Tanh())))

    return Problem(make_model, [(x, y) for x, y in torch.randn(50, 2, 16, width)], mse_loss)


def _news20(data_dir: Path) -> Problem:
    task = news20(data_dir)
    rows = torch.arange(task.rows // task.batch_size * task.batch_size).view(-1, task.batch_size)
    return Problem(task.make_model, [task.batch(part) for part in rows], cross_entropy)


PROBLEMS: dict[str, Callable[[Path], Problem]] = {
    "30 layers of 1000²": partial(tanh_layers, 30, 1000),
    "news20": _news20,
}


def _seconds(problem: Problem, contenders: list[str], steps: int) -> dict[str, float]:
    """Runs from the first step on. The loops take turns, so that all meet the same machine."""
    loops = {name: Loop(problem, name) for name in contenders}
    seconds = dict.fromkeys(contenders, 0.0)
    for _ in range(steps // 10):
        for name, loop in loops.items():
            seconds[name] += seconds_of(partial(loop.run, 10))
    return seconds


def _peak_growth(load: Callable[[Path], Problem], data_dir: Path, contender: str) -> float:
    problem = load(data_dir)
    # This loads the code that a step needs, which is no memory of the optimizer's.
    Loop(tanh_layers(2, 4), contender).run(2)
    return megabytes_of(lambda: Loop(problem, contender).run(41))


def _megabytes(load: Callable[[Path], Problem], data_dir: Path, contender: str) -> float:
    """How far a fresh process grows at its peak, from before the model is made."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_peak_growth, load, data_dir, contender).result()


def against_fused_adamw(harness: Harness) -> None:
    rows: list[list[object]] = []
    for name, load in PROBLEMS.items():
        problem = load(harness.data_dir)
        runs = {}
        repeats = 11 if name == "news20" else 1
        for threads in (1, 2):
            with using_threads(threads):
                runs[threads] = [_seconds(problem, list(CONTENDERS), STEPS) for _ in range(repeats)]
        memory = {one: _megabytes(load, harness.data_dir, one) for one in CONTENDERS}
        peer = [1000 * statistics.median(run[PEER] for run in runs[n]) / STEPS for n in runs]
        rows.append([name, PEER, *(f"{ms:.3g} ms" for ms in peer), f"{memory[PEER]:.0f} MB"])
        for one in list(CONTENDERS)[1:]:
            times = [statistics.median(run[one] / run[PEER] for run in runs[n]) for n in runs]
            rows.append([name, one, *times, memory[one] / memory[PEER]])
    harness.report("loop", ["model", "loop", "time, one thread", "two", "peak memory"], rows)


def growth(harness: Harness) -> None:
    """What ten times the parameters, or ten times the tensors, cost."""
    rows = []
    for name, sizes in [
        ("parameters", [(30, 316), (30, 1000)]),
        ("tensors", [(30, 316), (300, 316)]),
    ]:
        loads = [partial(tanh_layers, *size) for size in sizes]
        small, large = (_seconds(load(), list(CONTENDERS), 60) for load in loads)
        for one in CONTENDERS:
            less, more = (_megabytes(load, harness.data_dir, one) for load in loads)
            rows.append([name, one, large[one] / small[one], more / less])
    harness.report("loop-scaling", ["ten times the", "loop", "time", "peak memory"], rows)


def tiny_tensors(harness: Harness) -> None:
    """The step alone, where nearly all its time goes to preparing it. A GPU waits for that."""

    def steps_of(make: Callable[..., Any]) -> Callable[[], object]:
        torch.manual_seed(0)
        tensors = [torch.randn(shape, requires_grad=True) for shape in [(4, 4), (4,)] * 150]
        for tensor in tensors:
            tensor.grad = torch.randn_like(tensor)
        optimizer = make(tensors)
        # So many that CaCuSOAP refreshes its bases in each turn.
        return lambda: [optimizer.step() for _ in range(20)]

    contenders: dict[str, Callable[..., Any]] = CONTENDERS | {
        "With averaging": partial(cacute.CaCuAdamW, averaging=True),
        "CaCuSOAP": cacute.CaCuSOAP,
    }
    with using_threads(1), warnings.catch_warnings():
        # The gradients never change.
        warnings.filterwarnings("ignore", message=".*runs away")
        seconds = median_seconds(list(map(steps_of, contenders.values())), 25)
    rows = [
        [name, 1000 * own / 20, own / seconds[0]]
        for name, own in zip(contenders, seconds, strict=True)
    ]
    harness.report("tiny", ["300 tiny tensors", "ms a step", f"over {PEER}"], rows)


def launches(harness: Harness) -> None:
    """What a step would ask of a GPU, counted on the tests' stand-in for one."""
    header, *rows = csv.reader(harness.run("benchmarks/cacute_launches").splitlines())
    harness.report("launches", header, rows)
