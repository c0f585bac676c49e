"""GPT-2 124M and ResNet-50, with random weights and one random batch."""

from dataclasses import dataclass
from typing import Any

import torch
import transformers


@dataclass(frozen=True)
class Workload:
    name: str
    model: Any
    batch: dict[str, torch.Tensor]


def gpt2(device: torch.device) -> Workload:
    small: dict[str, Any] = {"n_layer": 2, "n_embd": 32, "n_head": 2, "vocab_size": 200}
    options, shape = (small, (2, 16)) if device.type == "cpu" else ({}, (16, 1024))
    config = transformers.GPT2Config(bos_token_id=0, eos_token_id=0, use_cache=False, **options)
    model: Any = transformers.GPT2LMHeadModel(config)
    tokens = torch.randint(config.vocab_size, shape, device=device)
    name = f"GPT-2, {tokens.numel():,} tokens a batch"
    return Workload(name, model.to(device), {"input_ids": tokens, "labels": tokens})


def resnet(device: torch.device) -> Workload:
    small: dict[str, Any] = {"depths": [1, 1], "hidden_sizes": [16, 32], "embedding_size": 8}
    options, rows, side = (small, 4, 32) if device.type == "cpu" else ({}, 256, 224)
    config = transformers.ResNetConfig(**options)
    config.num_labels = 1000
    model: Any = transformers.ResNetForImageClassification(config)
    pictures = torch.randn(rows, 3, side, side, device=device)
    batch = {
        "pixel_values": pictures.contiguous(memory_format=torch.channels_last),
        "labels": torch.randint(1000, (rows,), device=device),
    }
    name = f"ResNet, {rows} pictures a batch"
    return Workload(name, model.to(device, memory_format=torch.channels_last), batch)
