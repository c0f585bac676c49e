"""An ordinary loop on two ranks: CaCuAdamW beside fused AdamW, under the same wrapper."""

import ctypes
import itertools
import multiprocessing
import statistics
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import cacute
import torch
import torch.distributed as dist
from harness import Harness, megabytes_of, seconds_of
from loop_cost import Problem, tanh_layers
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

RANKS = 2
TURNS = 20
STEPS_A_TURN = 3
MEMORY_RUNS = 3
M_MMAP_THRESHOLD = -3
WRAPPERS = ["DDP", "ZeRO", "fully_shard", "tensor parallel"]
MODELS = {"30 layers of 1000²": (30, 1000), "100 layers of 256²": (100, 256)}


class Loop:
    def __init__(self, problem: Problem, wrapper: str, is_ours: bool) -> None:
        torch.manual_seed(0)
        self._loss = problem.loss
        self._batches = itertools.cycle(problem.batches)
        self._model = _wrapped(problem.make_model(), wrapper)
        method: Any = cacute.CaCuAdamW if is_ours else torch.optim.AdamW
        options: dict[str, Any] = {} if is_ours else {"fused": True}
        if wrapper == "ZeRO":
            method = partial(ZeroRedundancyOptimizer, optimizer_class=method)
        self._optimizer = method(self._model.parameters(), **options)

    def run(self, steps: int) -> None:
        for inputs, targets in itertools.islice(self._batches, steps):
            self._optimizer.zero_grad()
            self._loss(self._model(inputs), targets).backward()
            self._optimizer.step()
        dist.barrier()


def _wrapped(model: nn.Module, wrapper: str) -> nn.Module:
    if wrapper in ("DDP", "ZeRO"):
        return nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=True)
    mesh = init_device_mesh("cpu", (RANKS,))
    linears = {name: one for name, one in model.named_children() if isinstance(one, nn.Linear)}
    if wrapper == "tensor parallel":
        styles = itertools.cycle([ColwiseParallel(), RowwiseParallel()])
        return parallelize_module(model, mesh, dict(zip(linears, styles, strict=False)))
    for module in [*linears.values(), model]:
        fully_shard(module, mesh=mesh)
    return model


def _seconds(size: tuple[int, int], wrapper: str) -> list[float]:
    """The peer's and ours, from the first step on. They take turns, to meet the same machine."""
    loops = [Loop(tanh_layers(*size), wrapper, is_ours) for is_ours in (False, True)]
    turns = [[seconds_of(partial(one.run, STEPS_A_TURN)) for one in loops] for _ in range(TURNS)]
    return [sum(own) for own in zip(*turns, strict=True)]


def _megabytes(size: tuple[int, int], wrapper: str, is_ours: bool) -> float:
    # Freed tensors then go back to the system. Holes in the heap would move a peak by a fifth.
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 1 << 16)
    problem = tanh_layers(*size)
    # This loads the code that a step needs, which is no memory of the optimizer's.
    Loop(tanh_layers(2, 4), wrapper, is_ours).run(2)
    return megabytes_of(lambda: Loop(problem, wrapper, is_ours).run(11))


def _as_rank(rank: int, folder: str, work: Callable[[], Any]) -> Any:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=RANKS, rank=rank)
    try:
        return work()
    finally:
        dist.destroy_process_group()


def _on_fresh_ranks(work: Callable[[], Any]) -> list[Any]:
    # A server that has made this process's imports saves each rank many seconds.
    context = multiprocessing.get_context("forkserver")
    # The names go into one argument of its command line, which cannot hold every submodule's.
    names = [name for name in sys.modules if name != "__main__" and name.count(".") < 2]
    context.set_forkserver_preload(names)
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(RANKS, context) as processes,
    ):
        return list(processes.map(partial(_as_rank, folder=folder, work=work), range(RANKS)))


def against_fused_adamw(harness: Harness) -> None:
    rows = []
    for (name, size), wrapper in itertools.product(MODELS.items(), WRAPPERS):
        peer_seconds, seconds = _on_fresh_ranks(partial(_seconds, size, wrapper))[0]
        peer_memory, memory = (
            statistics.median(
                max(_on_fresh_ranks(partial(_megabytes, size, wrapper, is_ours)))
                for _ in range(MEMORY_RUNS)
            )
            for is_ours in (False, True)
        )
        peer = f"{1000 * peer_seconds / TURNS / STEPS_A_TURN:.0f} ms, {peer_memory:.0f} MB"
        rows.append([name, wrapper, peer, seconds / peer_seconds, memory / peer_memory])
    header = ["model", "wrapper", "fused AdamW", "time", "peak memory of a rank"]
    harness.report("wrappers", header, rows)
