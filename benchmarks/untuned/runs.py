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

from untuned.contenders import CONTENDERS, OURS
from untuned.sweep import Losses, best_of, sweep
from untuned.training import train, train_both_ways

Results = dict[tuple[str, str], Losses]
"""By task and contender."""

# Where AdamW's sweep starts. Far above its best rate, every run of these models ends at chance.
_FIRST_RATES = {
    **dict.fromkeys(["minilm", "pythia", "flat-minilm", "flat-pythia", "reloaded-pythia"], 1e-4),
    **dict.fromkeys(["resnet", "pythia-biases", "pythia-pissa", "minilm-pissa"], 1e-3),
    **dict.fromkeys(["short-pythia", "short-minilm", "pythia-licences", "pythia-wide-pissa"], 1e-4),
    **dict.fromkeys(["e5-lora", "resnet50-digits", "neox", "vit", "warm-vit"], 3e-3),
    "dinov2": 3e-5,
}
_USUAL_FIRST_RATE = 1e-2
# Where the other sweeps start, over AdamW's best rate.
_OVER_ADAMW = {"schedule-free": 3, "muon": 1, "sgd": 10}
WITHOUT_EVAL = "-without-eval"
"""The ending of a name, for the same runs scored at the weights of training."""


def process_pool() -> ProcessPoolExecutor:
    """A process with one thread for each core."""
    cores = len(os.sched_getaffinity(0))
    return ProcessPoolExecutor(cores, get_context("spawn"), torch.set_num_threads, (1,))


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


def _run(task: str, name: str, seeds: Sequence[int], first_rate: float, data_dir: Path) -> Results:
    contender, loaded = CONTENDERS[name], load_task(task, data_dir)
    if contender.rate is None:
        return {(task, name): sweep(partial(train, loaded, contender), first_rate, seeds)}
    results: Results = defaultdict(dict)
    for key in ((contender.rate, seed) for seed in seeds):
        results[task, name][key], without_eval = train_both_ways(loaded, contender, *key)
        if contender.averages and name in OURS:
            results[task, name + WITHOUT_EVAL][key] = without_eval
    return dict(results)


def complete(
    path: Path, tasks: Sequence[str], contenders: Iterable[str], data_dir: Path, most_seeds: int = 3
) -> Results:
    """Adds to the file the runs that it lacks, and returns all that it holds."""
    results = read_results(path)
    with process_pool() as pool:
        for name in contenders:
            seeds = CONTENDERS[name].seeds[:most_seeds]
            jobs = {
                pool.submit(
                    _run, task, name, seeds, _first_rate(task, name, results), data_dir
                ): task
                for task in tasks
                if (task, name) not in results
            }
            for job in as_completed(jobs):
                results |= job.result()
                _write_results(path, results)
                print(jobs[job], name, "{:.4g} at {:g}".format(*best_of(results[jobs[job], name])))
    return results
