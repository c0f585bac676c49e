"""Ranks with uneven numbers of batches, under `Join`."""

import math
import warnings
from functools import partial

import cacute
import pytest
import torch
import torch.distributed as dist
from ranks import layers, loss_of, on_ranks, ranks_agree, values_of
from torch.distributed.algorithms import Join
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel


@on_ranks(2)
@pytest.mark.parametrize("with_zero", [False, True])
@pytest.mark.parametrize("with_closure", [False, True])
def test_uneven_inputs_train(with_zero, with_closure, ordinary):
    model = DistributedDataParallel(layers())
    make = partial(ZeroRedundancyOptimizer, optimizer_class=ordinary) if with_zero else ordinary
    optimizer, before = make(model.parameters()), loss_of(model.module, 0, whole=True)
    with Join([model, optimizer] if with_zero else [model]):
        for step in range(55 + 5 * dist.get_rank()):
            if with_closure:
                optimizer.step(partial(loss_of, model, step))
            else:
                loss_of(model, step).backward()
                optimizer.step()
            optimizer.zero_grad()
    assert ranks_agree(model)
    assert loss_of(model.module, 0, whole=True) < before / 2


@on_ranks(2)
def test_a_joined_rank_skips_with_the_rank_whose_loss_is_not_finite():
    warnings.filterwarnings("ignore", message=".*skipped a step")
    model = DistributedDataParallel(layers())
    optimizer = ZeroRedundancyOptimizer(model.parameters(), cacute.CaCuAdamW)
    before = values_of(model)
    with Join([model, optimizer]):
        if dist.get_rank() == 1:
            optimizer.step(lambda: loss_of(model, 0) + math.inf)
    assert optimizer.optim.last_step.status is cacute.Status.NonFinite
    assert torch.equal(values_of(model), before)


@on_ranks(2)
@pytest.mark.parametrize("is_distributed", [False, True])
def test_a_step_that_needs_every_rank_is_refused_at_once(is_distributed):
    model = DistributedDataParallel(layers())
    optimizer = (cacute.CaCuAdamW if is_distributed else cacute.CaCuLBFGS)(model.parameters())
    if is_distributed:
        optimizer.distribute()
    with pytest.raises(ValueError, match="under Join"), Join([model]):
        optimizer.step(partial(loss_of, model, 0))
