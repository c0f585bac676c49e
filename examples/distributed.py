"""Trains on several processes, and resumes on any number of them.

torchrun --standalone --nproc-per-node=2 examples/distributed.py --wrapper fsdp --checkpoint run
"""

import argparse
import os
from pathlib import Path
from typing import Any

import cacute
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.checkpoint.state_dict_loader import load
from torch.distributed.checkpoint.state_dict_saver import save
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

BATCH = 240


def wrapped(model: nn.Sequential, wrapper: str, device: str) -> nn.Module:
    if wrapper == "ddp":
        return nn.parallel.DistributedDataParallel(model)
    mesh = init_device_mesh(device, (dist.get_world_size(),))
    for module in [*model[::2], model]:
        fully_shard(module, mesh=mesh)
    return model


def checkpoint_of(model: nn.Module, optimizer: cacute.Optimizer, step: int) -> dict[str, Any]:
    weights, state = get_state_dict(model, optimizer)
    return {"model": weights, "optimizer": state, "step": step}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wrapper", choices=["ddp", "fsdp"], default="fsdp")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--checkpoint", type=Path, help="a folder to resume from and to save to")
    arguments = parser.parse_args()
    device = arguments.device
    if device == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if device == "cuda" else "gloo")

    torch.manual_seed(0)
    layers = [nn.Linear(8, 128), nn.GELU(), nn.Linear(128, 128), nn.GELU(), nn.Linear(128, 1)]
    model = wrapped(nn.Sequential(*layers).to(device), arguments.wrapper, device)
    optimizer = cacute.CaCuAdamW(model.parameters())

    done = 0
    if arguments.checkpoint and arguments.checkpoint.exists():
        saved = checkpoint_of(model, optimizer, done)
        load(saved, checkpoint_id=arguments.checkpoint)
        set_state_dict(
            model, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"]
        )
        done = saved["step"]

    for step in range(done + 1, arguments.steps + 1):
        batch = torch.randn(BATCH, 8, generator=torch.Generator().manual_seed(step))
        x = batch[dist.get_rank() :: dist.get_world_size()].to(device)
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(model(x), x.sin().sum(1, keepdim=True) + x[:, :1] ** 2)
        loss.backward()
        optimizer.step()
        done = step
        if step % 20 == 0 and dist.get_rank() == 0:
            print(f"step {step}: loss {loss.item():.4f}")

    if arguments.checkpoint:
        # FSDP keeps the default group's threads alive, and one that is still busy as Python exits
        # aborts the process. A group of our own ends with this function.
        group = dist.new_group(backend="gloo")
        saved = checkpoint_of(model, optimizer, done)
        save(saved, checkpoint_id=arguments.checkpoint, process_group=group)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
