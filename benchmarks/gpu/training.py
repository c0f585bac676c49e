"""The step and the whole iteration of a real model, beside fused AdamW and Muon."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import cacute
import torch
from harness import print_table
from torch.profiler import ProfilerActivity, supported_activities
from untuned.muon import MuonBesideAdamW

from gpu.meters import peak_megabytes_on, seconds_on
from gpu.models import Workload

MakeWorkload = Callable[[torch.device], Workload]

_PEER = "Fused AdamW"
_OPTIMIZERS: dict[str, Callable[[Any], Any]] = {
    _PEER: lambda model: torch.optim.AdamW(model.parameters(), 1e-4, fused=True),
    "Muon": lambda model: MuonBesideAdamW(model, 1e-4, 0.01),
    "CaCuAdamW": lambda model: cacute.CaCuAdamW(model.parameters()),
    "CaCuAdamW, averaged": lambda model: cacute.CaCuAdamW(model.parameters(), averaging=True),
    "CaCuSOAP": lambda model: cacute.CaCuSOAP(model.parameters()),
}
# CaCuSOAP refreshes all bases in its first steps, and up to step 50 a fifth in each.
_FIRST_STEPS = 5
_STEPS_IN_A_TURN = 10
_TURNS = 3


class _Training:
    def __init__(self, make_workload: MakeWorkload, optimizer: str, device: torch.device) -> None:
        torch.manual_seed(0)
        self.workload = make_workload(device)
        self.optimizer = _OPTIMIZERS[optimizer](self.workload.model)
        self._device = device
        for _ in range(_FIRST_STEPS):
            self.iterate()

    def iterate(self) -> None:
        self.optimizer.zero_grad()
        with torch.autocast(self._device.type, torch.bfloat16, self._device.type != "cpu"):
            loss = self.workload.model(**self.workload.batch).loss
        loss.backward()
        self.optimizer.step()

    def check(self) -> None:
        """A step that is skipped would look fast."""
        if isinstance(self.optimizer, cacute.Optimizer):
            assert self.optimizer.last_step.status is cacute.Status.Moved


def compare(make_workload: MakeWorkload, device: torch.device) -> None:
    torch.backends.cudnn.benchmark = True
    trainings: dict[str, _Training] = {}

    def start(name: str) -> None:
        trainings[name] = _Training(make_workload, name, device)

    # cuDNN's search for its algorithms must not count as the first optimizer's memory.
    _Training(make_workload, _PEER, device)
    peaks = {name: peak_megabytes_on(device, partial(start, name)) for name in _OPTIMIZERS}

    def milliseconds(work_of: Callable[[_Training], Callable[[], object]]) -> dict[str, float]:
        turns = [
            {
                name: seconds_on(device, work_of(t), _STEPS_IN_A_TURN)
                for name, t in trainings.items()
            }
            for _ in range(_TURNS)
        ]
        for training in trainings.values():
            training.check()
        return {name: 1e3 * statistics.median(turn[name] for turn in turns) for name in trainings}

    iterations = milliseconds(lambda training: training.iterate)
    steps = milliseconds(lambda training: training.optimizer.step)
    rows = [
        [name, *(x for ms in (steps, iterations) for x in (ms[name], ms[name] / ms[_PEER])), peak]
        for name, peak in zip(peaks, map(round, peaks.values()), strict=True)
    ]
    header = ["optimizer", "step, ms", "over AdamW", "iteration, ms", "over AdamW", "peak, MB"]
    print_table(trainings[_PEER].workload.name, header, rows)


def profile(make_workload: MakeWorkload, device: torch.device) -> None:
    """What the host and the device spend a step's time on."""
    activities = supported_activities() & {ProfilerActivity.CPU, ProfilerActivity.CUDA}
    orders = ["self_cpu_time_total", *(["self_device_time_total"] if device.type != "cpu" else [])]
    for name in (name for name in _OPTIMIZERS if name != "Muon"):
        training = _Training(make_workload, name, device)
        with torch.profiler.profile(activities=activities) as trace:
            seconds_on(device, training.optimizer.step, _STEPS_IN_A_TURN)
        training.check()
        print(f"\n## {_STEPS_IN_A_TURN} steps of {name}\n")
        for order in orders:
            print(trace.key_averages().table(order, row_limit=12, max_name_column_width=80))
