"""The held-out loss after equal seconds of training, on held-out tasks."""

import statistics
import time
from functools import partial
from math import inf
from pathlib import Path

from harness import Harness
from tasks import load_task
from tasks.task import Task

from untuned.contenders import CONTENDERS
from untuned.runs import process_pool
from untuned.sweep import best_of, sweep
from untuned.training import Run

_TITLES = {
    "warmed-adamw": "AdamW, swept",
    "warmed-muon": "Muon, swept",
    "averaged": "CaCuAdamW, averaged",
    "cacusoap": "CaCuSOAP",
}
_TURNS = 20
_SEEDS = (0, 1)
_FIRST_RATES = {"warmed-adamw": 3e-3, "warmed-muon": 1e-2}
# About what CaCuSOAP needs for the task's own steps.
_SECONDS = {
    "neox": 6,
    "word-opt": 6,
    "dilated-text": 4,
    "vit": 4,
    "separable-cnn": 3,
    "covertype": 2,
    "flow": 3,
    "deep-operator": 3,
}


class _TimedRun(Run):
    """Its schedule follows its own clock."""

    def __init__(self, task: Task, name: str, rate: float, seconds: float, seed: int) -> None:
        super().__init__(task, CONTENDERS[name], rate, seed)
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


def _final_loss(task: Task, name: str, seconds: float, rate: float, seed: int) -> float:
    run = _TimedRun(task, name, rate, seconds, seed)
    return run.held_out_loss() if run.advance_to(1) else inf


def _rate_of(task: str, name: str, data_dir: Path) -> float:
    run = partial(_final_loss, load_task(task, data_dir), name, _SECONDS[task])
    return CONTENDERS[name].rate or best_of(sweep(run, _FIRST_RATES[name], [0]))[1]


def _in_turns(
    task: str, rates: dict[str, float], seed: int, data_dir: Path
) -> list[tuple[float, int]]:
    """Each contender's loss and steps."""
    loaded = load_task(task, data_dir)
    runs = [_TimedRun(loaded, name, rate, _SECONDS[task], seed) for name, rate in rates.items()]
    for turn in range(1, _TURNS + 1):
        if not all(run.advance_to(turn / _TURNS) for run in runs):
            raise RuntimeError(f"a run of {task} diverged")
    return [(run.held_out_loss(), run.steps_taken) for run in runs]


def compare(harness: Harness) -> None:
    with process_pool() as pool:
        sweeps = {
            task: {name: pool.submit(_rate_of, task, name, harness.data_dir) for name in _TITLES}
            for task in _SECONDS
        }
        rates = {
            task: {name: job.result() for name, job in own.items()} for task, own in sweeps.items()
        }
        jobs = {
            task: [pool.submit(_in_turns, task, own, seed, harness.data_dir) for seed in _SEEDS]
            for task, own in rates.items()
        }
    rows = []
    for task, own in jobs.items():
        cells = []
        for ends in zip(*(job.result() for job in own), strict=True):
            loss, steps = map(statistics.mean, zip(*ends, strict=True))
            cells.append(f"{loss:.4g} ({steps:,.0f})")
        rows.append([task, f"{_SECONDS[task]:g}", *cells])
    harness.report("equal-seconds", ["Loss (steps)", "Seconds", *_TITLES.values()], rows)
