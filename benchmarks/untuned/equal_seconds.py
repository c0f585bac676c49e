"""The held-out loss after equal seconds of training, for small and large batches."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from math import inf
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import torch
from harness import Harness, using_threads
from tasks import RACE, load_task
from tasks.task import Task

from untuned.contenders import CONTENDERS
from untuned.race import TITLES
from untuned.sweep import best_of, sweep
from untuned.training import Run

_TURNS = 20
_FIRST_RATES = {"race-adamw": 1e-3, "race-muon": 3e-3}


class _Case(NamedTuple):
    title: str
    task: str
    batch_size: int
    seconds: float

    def load(self, data_dir: Path) -> Task:
        return replace(load_task(self.task, data_dir), batch_size=self.batch_size)


_CASES = [
    _Case("Llama, 256 tokens", RACE, 4, 40),
    _Case("Llama, 2,048 tokens", RACE, 32, 40),
    _Case("Perceptron, 32 rows", "large-batches", 32, 5),
    _Case("Perceptron, 128 rows", "large-batches", 128, 5),
    _Case("Perceptron, 1,024 rows", "large-batches", 1024, 5),
]


class _TimedRun(Run):
    """Its schedule follows its own clock."""

    def __init__(self, task: Task, name: str, rate: float, seconds: float) -> None:
        super().__init__(task, CONTENDERS[name], rate, seed=0)
        self._seconds = seconds
        self._spent = 0.0

    def progress(self) -> float:
        return self._spent / self._seconds

    def advance_to(self, progress: float) -> bool:
        """False if it diverged."""
        while self.progress() < progress:
            began = time.perf_counter()
            if not self.advance(1):
                return False
            self._spent += time.perf_counter() - began
        return True


def _final_loss(task: Task, name: str, seconds: float, rate: float, _seed: int) -> float:
    run = _TimedRun(task, name, rate, seconds)
    return run.held_out_loss() if run.advance_to(1) else inf


def _rate_of(case: _Case, name: str, data_dir: Path) -> float:
    torch.set_num_threads(1)
    run = partial(_final_loss, case.load(data_dir), name, case.seconds)
    return CONTENDERS[name].rate or best_of(sweep(run, _FIRST_RATES[name], [0]))[1]


@using_threads(1)
def compare(harness: Harness) -> None:
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), get_context("spawn")) as pool:
        rates = {
            (case, name): pool.submit(_rate_of, case, name, harness.data_dir)
            for case in _CASES
            for name in TITLES
        }
    rows = []
    for case in _CASES:
        task = case.load(harness.data_dir)
        runs = {
            name: _TimedRun(task, name, rates[case, name].result(), case.seconds) for name in TITLES
        }
        for turn in range(1, _TURNS + 1):
            for name, run in runs.items():
                if not run.advance_to(turn / _TURNS):
                    raise RuntimeError(f"{name} diverged")
        cells = [
            f"{run.held_out_loss():.3f} ({run.steps_taken:,} at {rates[case, name].result():g})"
            for name, run in runs.items()
        ]
        rows.append([case.title, f"{case.seconds:g}", *cells])
    harness.report("equal-seconds", ["Loss (steps and rate)", "Seconds", *TITLES.values()], rows)
