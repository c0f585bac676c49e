"""Runs a test in real processes, over Gloo on loopback."""

import copy
import datetime
import faulthandler
import functools
import importlib
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed import fsdp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor

TIMEOUT_SECONDS = 60

# In torch 2.6, fully_shard fails on the CPU in its first forward pass, for want of this.
SHARDS_ON_CPU = hasattr(torch.cpu.Stream, "record_event")
CANNOT_SHARD = "this torch's fully_shard does not run on the CPU"
_CANNOT_SHARD_CODE = 77

# Each rank is a fresh process, without the seconds that these imports take.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["cacute", "pytest", "torch._dynamo"]
    + [f"torch.distributed.{part}" for part in ("checkpoint.state_dict", "fsdp", "optim")]
)


def _rank_main(module, name, arguments, rank, size, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    # A rank that hangs shows where, before it is killed.
    faulthandler.dump_traceback_later(TIMEOUT_SECONDS - 5)
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.filterwarnings("error", message="(cacute|CaCu).*")
    warnings.filterwarnings("ignore", message=".*stalled at")
    timeout = datetime.timedelta(seconds=TIMEOUT_SECONDS)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, size, rank)
    function = getattr(importlib.import_module(module), name)
    getattr(function, "__wrapped__", function)(**arguments)
    # The group is left to the process's end: in torch 2.6, destroying it can deadlock on the GIL.
    dist.barrier()


def run_on_ranks(size, function, **arguments):
    with tempfile.TemporaryDirectory() as folder:
        job = function.__module__, function.__name__, arguments
        processes = [
            _CONTEXT.Process(target=_rank_main, args=(*job, rank, size, folder))
            for rank in range(size)
        ]
        deadline = time.monotonic() + TIMEOUT_SECONDS
        try:
            for process in processes:
                process.start()
            while True:
                codes = [process.exitcode for process in processes]
                if any(codes) or None not in codes or time.monotonic() > deadline:
                    break
                time.sleep(0.02)
        finally:
            for process in filter(lambda one: one.is_alive(), processes):
                process.kill()
                process.join()
        if _CANNOT_SHARD_CODE in codes:
            pytest.skip(CANNOT_SHARD)
        if codes != [0] * size:
            pytest.fail(f"the ranks' exit codes are {codes}; see their standard error", False)


def on_ranks(size):
    """Makes the body of a test run on each of so many ranks."""

    def decorate(function):
        @functools.wraps(function)
        def test(**arguments):
            run_on_ranks(size, function, **arguments)

        return test

    return decorate


def layers(width=14):
    """Two layers of one shape, and a last one with fewer rows than three ranks."""
    inner = [nn.Linear(5, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()]
    return nn.Sequential(*inner, nn.Linear(width, width), nn.LayerNorm(width), nn.Linear(width, 2))


def twins(make=layers):
    model = make()
    return model, copy.deepcopy(model)


def fully_shard(module, mesh):
    """On a rank. It skips the test if torch cannot."""
    if not SHARDS_ON_CPU:
        sys.exit(_CANNOT_SHARD_CODE)
    return fsdp.fully_shard(module, mesh=mesh)


def sharded(model, shape=None):
    names = ("replicas", "shards") if shape else None
    mesh = init_device_mesh("cpu", shape or (dist.get_world_size(),), mesh_dim_names=names)
    for layer in model:
        if isinstance(layer, nn.Linear):
            fully_shard(layer, mesh=mesh)
    return fully_shard(model, mesh=mesh)


def loss_of(model, step, whole=False):
    """On this rank's rows of the step's batch, or on all."""
    rows = torch.randn(24, 7, generator=torch.Generator().manual_seed(step))
    rows = rows if whole else rows.chunk(dist.get_world_size())[dist.get_rank()]
    dtype = next(model.parameters()).dtype
    return nn.functional.mse_loss(model(rows[:, :5].to(dtype)), rows[:, :2].sin().to(dtype) * 9)


def train(model, optimizer, steps=range(25), whole=False, with_closure=False):
    for step in steps:
        if with_closure:
            optimizer.step(functools.partial(loss_of, model, step, whole))
        else:
            optimizer.zero_grad()
            loss_of(model, step, whole).backward()
            optimizer.step()
    return optimizer


def values_of(model):
    parameters = model.parameters() if isinstance(model, nn.Module) else model
    wholes = [p.full_tensor() if isinstance(p, DTensor) else p for p in parameters]
    return nn.utils.parameters_to_vector(wholes).detach()


def of_all_ranks(value):
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def ranks_agree(model):
    first, *others = of_all_ranks(values_of(model))
    return all(torch.equal(first, other) for other in others)


def assert_matches(model, alone, tolerance=1e-9):
    assert ranks_agree(model)
    torch.testing.assert_close(values_of(model), values_of(alone), rtol=0, atol=tolerance)


@contextmanager
def collectives():
    """Lists the name and the size of the first tensor of each collective, once it has ended."""
    seen = []
    with torch.profiler.profile(record_shapes=True) as profile:
        yield seen
    for event in profile.events():
        if event.name.startswith("gloo:"):
            seen.append((event.name[5:], torch.Size(event.input_shapes[0]).numel()))
