"""Time and memory, on a GPU or on the host."""

from collections.abc import Callable

import torch
from harness import megabytes_of, seconds_of


def seconds_on(device: torch.device, work: Callable[[], object], repeats: int = 1) -> float:
    """The mean of calls in a row. As in a real loop, the host may run ahead between them."""
    synchronize = torch.get_device_module(device).synchronize

    def run() -> None:
        for _ in range(repeats):
            work()
        synchronize()

    synchronize()
    return seconds_of(run) / repeats


def peak_megabytes_on(device: torch.device, work: Callable[[], object]) -> float:
    """How far the memory in use grows at its peak."""
    if device.type == "cpu":
        return megabytes_of(work)
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    work()
    return (torch.cuda.max_memory_allocated(device) - before) / 1e6
