"""One rank of the torchrun test."""

import copy
import datetime

import cacute
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard


def train(method, model, x, y, calls_backward, shard_size=None):
    optimizer = method(model.parameters())
    if shard_size is not None:
        optimizer.set_shard_size(shard_size)

    def closure():
        loss = nn.functional.mse_loss(model(x), y)
        if calls_backward:
            loss.backward()
        return loss

    return [optimizer.step(closure).item() for _ in range(4)]


def main():
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=120))
    rank = dist.get_rank()
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    x, y = torch.randn(40, 3), torch.randn(40, 1)
    for method, calls_backward, sizes in [
        (cacute.CaCuAdGD, False, [20, 20]),
        (cacute.CaCuAdGD, True, [27, 13]),
        (cacute.CaCuAdam, False, [27, 13]),
        (cacute.CaCuAdaNPlus, False, [27, 13]),
    ]:
        alone = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
        model = nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
        shard = x.split(sizes)[rank], y.split(sizes)[rank]
        shard_size = sizes[rank] if sizes[0] != sizes[1] else None
        losses = train(method, model, *shard, calls_backward, shard_size)
        expected = train(method, alone, x, y, calls_backward)
        tolerance = 1e-6 if calls_backward else 1e-10
        assert losses == pytest.approx(expected, rel=tolerance), (method, sizes, losses, expected)
        mine = nn.utils.parameters_to_vector(model.parameters()).detach()
        both = [torch.empty_like(mine), torch.empty_like(mine)]
        dist.all_gather(both, mine)
        assert torch.equal(*both)

    # In an ordinary loop, DDP does its own reducing.
    alone = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
    model = nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
    for module, rows in [(alone, slice(None)), (model, slice(20 * rank, 20 * rank + 20))]:
        optimizer = cacute.CaCuAdamW(module.parameters())
        for _ in range(4):
            optimizer.zero_grad()
            nn.functional.mse_loss(module(x[rows]), y[rows]).backward()
            optimizer.step()
    torch.testing.assert_close(list(model.parameters()), list(alone.parameters()))

    with pytest.raises(ValueError, match="FSDP"):
        mesh = dist.device_mesh.init_device_mesh("cpu", (2,))
        cacute.CaCuAdam(fully_shard(nn.Linear(4, 4), mesh=mesh).parameters())
    dist.barrier()
    dist.destroy_process_group()
    print("agreed")


if __name__ == "__main__":
    main()
