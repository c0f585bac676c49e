"""Runs contenders on tasks, a process for each core, and keeps their losses in a CSV file."""

import csv
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import torch
from tasks import load_task

from untuned.contenders import CONTENDERS
from untuned.sweep import Losses, best_of, sweep
from untuned.training import train, train_with_stops

Results = dict[tuple[str, str], Losses]
"""By task and contender."""

# Where AdamW's sweep starts. Far above its best rate, every run of these models ends at chance.
_FIRST_RATES = {
    **dict.fromkeys(["minilm", "pythia", "flat-minilm", "flat-pythia", "reloaded-pythia"], 1e-4),
    **dict.fromkeys(["resnet", "pythia-biases", "pythia-pissa", "minilm-pissa"], 1e-3),
    "dinov2": 3e-5,
    "large-llama": 3e-3,
}
_USUAL_FIRST_RATE = 1e-2
# Where the other sweeps start, over AdamW's best rate.
_OVER_ADAMW = {
    **dict.fromkeys(["schedule-free-swept", "schedule-free-three-seeds"], 3),
    **dict.fromkeys(["adamw-quarter", "adamw-half", "muon", "soap"], 1),
    "sgd": 10,
}


def read_results(path: Path) -> Results:
    results: Results = defaultdict(dict)
    if path.exists():
        with path.open(newline="") as file:
            for row in csv.DictReader(file):
                losses = results[row["task"], row["contender"]]
                losses[float(row["rate"]), int(row["seed"])] = float(row["loss"])
    return dict(results)


def _write_results(path: Path, results: Results) -> None:
    partial_path = path.with_suffix(".partial")
    with partial_path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["task", "contender", "rate", "seed", "loss"])
        for names, losses in sorted(results.items()):
            writer.writerows([*names, *key, f"{loss:.6g}"] for key, loss in sorted(losses.items()))
    partial_path.replace(path)


def _first_rate(task: str, contender: str, results: Results) -> float:
    if contender in _OVER_ADAMW:
        return _OVER_ADAMW[contender] * best_of(results[task, "adamw"])[1]
    return _FIRST_RATES.get(task, _USUAL_FIRST_RATE)


def _run(task: str, name: str, first_rate: float, data_dir: Path) -> Results:
    torch.set_num_threads(1)
    contender = CONTENDERS[name]
    run = partial(train, load_task(task, data_dir), contender)
    if contender.rate is None:
        return {(task, name): sweep(run, first_rate, contender.seeds)}
    with_stops = partial(train_with_stops, load_task(task, data_dir), contender)
    results: Results = defaultdict(dict)
    for key in ((contender.rate, seed) for seed in contender.seeds):
        losses = with_stops(*key) if contender.stops_early else {"": run(*key)}
        for ending, loss in losses.items():
            results[task, name + ending][key] = loss
    return dict(results)


def complete(
    path: Path, tasks: Sequence[str], contenders: Iterable[str], data_dir: Path
) -> Results:
    """Adds to the file the runs that it lacks, and returns all that it holds."""
    results = read_results(path)
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), get_context("spawn")) as pool:
        for contender in contenders:
            jobs = {
                pool.submit(
                    _run, task, contender, _first_rate(task, contender, results), data_dir
                ): task
                for task in tasks
                if (task, contender) not in results and task not in CONTENDERS[contender].skips
            }
            for job in as_completed(jobs):
                results |= job.result()
                _write_results(path, results)
                best = best_of(results[jobs[job], contender])
                print(jobs[job], contender, "{:.4g} at {:g}".format(*best))
    return results
