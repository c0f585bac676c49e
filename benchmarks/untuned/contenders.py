"""The optimizers that are compared, and how each is set up."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cacute
import torch
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree

from untuned.muon import MuonBesideAdamW

_DECAY = 0.01


def _linear(progress: float) -> float:
    return 1 - progress


def _warm_linear(progress: float) -> float:
    return min(0.01 + 20 * progress, (1 - progress) / 0.95)


def _cosine(progress: float) -> float:
    return (1 + math.cos(math.pi * progress)) / 2


def _constant(progress: float) -> float:
    return 1


@dataclass(frozen=True)
class Contender:
    make: Callable[..., Any]
    rate: float | None
    """None if it is swept."""
    schedule: Callable[[float], float] = _linear
    takes_closure: bool = False
    seeds: tuple[int, ...] = (0, 1, 2)
    takes_model: bool = False
    """Whether `make` sorts the model's parameters itself."""
    averages: bool = False
    """Whether it is scored after `eval`."""


def _fused(kind: Callable[..., Any], groups: list[Any], **options: Any) -> Any:
    is_real = not any(one.is_complex() for group in groups for one in group["params"])
    return kind(groups, fused=is_real, **options)


_ADAMW = partial(_fused, torch.optim.AdamW, weight_decay=_DECAY)
# As its authors advise for diffusion models. Its defaults do worse on these tasks.
_PRODIGY = partial(
    Prodigy, weight_decay=_DECAY, betas=(0.9, 0.99), safeguard_warmup=True, use_bias_correction=True
)
SCHEDULE_FREE = partial(AdamWScheduleFree, weight_decay=_DECAY)
_MUON = partial(MuonBesideAdamW, weight_decay=_DECAY)

PEERS = {
    "adamw": Contender(_ADAMW, None),
    "muon": Contender(_MUON, None, takes_model=True),
    "sgd": Contender(partial(_fused, torch.optim.SGD, momentum=0.9), None),
    "schedule-free": Contender(SCHEDULE_FREE, None, _constant, seeds=(0,), averages=True),
    "prodigy": Contender(_PRODIGY, 1.0, _cosine, seeds=(0,)),
}
# As language models are usually trained: with a warm-up, and for AdamW a shorter memory.
WARMED_PEERS = {
    "warmed-adamw": Contender(partial(_ADAMW, betas=(0.9, 0.95)), None, _warm_linear, seeds=(0,)),
    "warmed-muon": Contender(_MUON, None, _warm_linear, seeds=(0,), takes_model=True),
}
OURS = {
    "cacusoap": Contender(cacute.CaCuSOAP, 1.0, _constant, averages=True),
    "averaged": Contender(partial(cacute.CaCuAdamW, averaging=True), 1.0, _constant, averages=True),
    "ordinary": Contender(cacute.CaCuAdamW, 1.0),
    # Its defaults, since a given `lr` would be taken for the rate.
    "cacusgd": Contender(
        partial(cacute.CaCuSGD, measured_lr=True), 0.1, _constant, takes_closure=True
    ),
}
CONTENDERS = PEERS | WARMED_PEERS | OURS
