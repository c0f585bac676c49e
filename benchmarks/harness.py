"""What all comparisons share: paths, the programs, and tables."""

import csv
import json
import os
import re
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import torch

L2 = 1e-7
GAP = 1e-6
BINARY_SETS = ["mushrooms", "w8a", "a9a"]

with (Path(__file__).parents[1] / "tests/reference/optima.csv").open() as _file:
    OPTIMA = {row["problem"]: float(row["optimal_loss"]) for row in csv.DictReader(_file)}


@dataclass(frozen=True)
class Harness:
    build: Path
    data_dir: Path
    out: Path

    def run(self, program: str, *arguments: object) -> str:
        """Runs a program of the build, and returns its output."""
        command = [str(self.build / program), *map(str, arguments)]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def run_json(self, program: str, *arguments: object) -> Any:
        return json.loads(self.run(program, *arguments))

    def measure(self, *arguments: object) -> Any:
        return self.run_json("benchmarks/cacute_benchmarks", *arguments)

    def with_peak_megabytes(self, program: str, *arguments: object) -> tuple[Any, float]:
        """Returns the program's JSON output and its largest resident memory."""
        command = ["/usr/bin/time", "-f", "%M", str(self.build / program), *map(str, arguments)]
        result = subprocess.run(command, check=True, capture_output=True, text=True)
        return json.loads(result.stdout), int(result.stderr.split()[-1]) * 1024 / 1e6

    def report(self, name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Prints a Markdown table, and writes it to the output folder."""
        (self.out / f"{name}.md").write_text(print_table(name, header, rows))


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Prints it in Markdown, and returns that text."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)
    print(f"\n## {title}\n\n{text}", flush=True)
    return text


def _cell(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """For this process, and for the programs that it starts."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(count)):
        yield
    torch.set_num_threads(before)


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def median_seconds(works: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """Runs them in turn, so that a slow spell of the machine hits all alike."""
    times = [[seconds_of(work) for work in works] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def _resident_megabytes(field: str) -> float:
    match = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert match is not None
    return int(match[1]) * 1024 / 1e6


def megabytes_of(work: Callable[[], object]) -> float:
    """How far this process grows at its peak."""
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident_megabytes("VmRSS")
    work()
    return _resident_megabytes("VmHWM") - before
