"""Naming a wrapper's adapter, where the optimizer would not find it."""

import copy
import warnings
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import cacute
import pytest
import torch
from cacute.distributed import DDP, DTensors, ZeRO
from ranks import assert_matches, layers, loss_of, on_ranks, sharded, train, twins
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel


def trained_alone(method, model, **loop):
    optimizer = method(model.parameters())
    optimizer.keep_local()
    return train(model, optimizer, range(6), whole=True, **loop)


@on_ranks(2)
def test_ddp_that_never_shows_itself():
    model, alone = twins()
    wrapper = copy.deepcopy(DistributedDataParallel(model))
    optimizer = cacute.CaCuAdGD(wrapper.parameters())
    optimizer.use_adapter(DDP(wrapper))
    train(wrapper.module, optimizer, range(6), with_closure=True)
    trained_alone(cacute.CaCuAdGD, alone, with_closure=True)
    assert_matches(wrapper, alone)


@pytest.mark.parametrize("was_found", [False, True])
@on_ranks(2)
def test_zero_in_a_run_that_is_under_way(was_found):
    model, alone = twins()
    model = DistributedDataParallel(model)
    with nullcontext() if was_found else patch("inspect.currentframe", lambda: None):
        zero = ZeroRedundancyOptimizer(model.parameters(), cacute.CaCuSOAP)
    assert hasattr(zero, "eval") == was_found
    for steps in (range(3), range(3, 6)):
        zero.optim.use_adapter(ZeRO(zero))
        train(model, zero, steps)
    zero.eval()
    trained_alone(cacute.CaCuSOAP, alone).eval()
    assert_matches(model, alone)


@on_ranks(2)
def test_dtensors():
    model, alone = twins()
    optimizer = cacute.CaCuAdamW(sharded(model).parameters())
    optimizer.use_adapter(DTensors())
    train(model, optimizer, range(6))
    trained_alone(cacute.CaCuAdamW, alone)
    assert_matches(model, alone)


@on_ranks(2)
def test_an_adapter_that_does_not_fit_changes_nothing():
    model, alone = twins()
    model, other = DistributedDataParallel(model), DistributedDataParallel(layers())
    optimizer = cacute.CaCuAdamW(model.parameters())
    cacute.CaCuAdamW(model.parameters()).use_adapter(taken := DDP(model))
    for adapter, error, message in [
        (DDP(other), ValueError, "holds any of the optimizer's parameters"),
        (DTensors(), ValueError, "none of its parameters is a DTensor"),
        (
            ZeRO(zero := ZeroRedundancyOptimizer(other.parameters(), torch.optim.SGD)),
            ValueError,
            "not that wrapper's",
        ),
        (taken, ValueError, "serves another optimizer"),
        (zero, TypeError, "takes one of cacute.distributed"),
    ]:
        with pytest.raises(error, match=message):
            optimizer.use_adapter(adapter)
    with pytest.raises(TypeError, match="takes a DistributedDataParallel, got Sequential"):
        DDP(model.module)
    train(model, optimizer, range(6))
    trained_alone(cacute.CaCuAdamW, alone)
    assert_matches(model, alone)


@on_ranks(2)
def test_looking_for_ddp_leaves_a_compiled_model_whole():
    model, alone = twins()
    optimizer = cacute.CaCuAdamW(model.parameters())
    optimizer.distribute()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*global hooks")
        compiled = torch.compile(model, backend="eager", fullgraph=True)
        for step in range(6):
            optimizer.zero_grad()
            optimizer.step(partial(loss_of, compiled, step))
    trained_alone(cacute.CaCuAdamW, alone)
    assert_matches(model, alone)
