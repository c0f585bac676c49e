"""The optimizers that are compared, and how each is set up."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cacute
import torch
from prodigyopt import Prodigy
from pytorch_optimizer import SOAP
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
    decays_units: bool = False
    """Whether it keeps its weight decay on parameters in physical units."""
    length: float = 1
    """The share of the task's steps that it takes, and that its schedule covers."""
    takes_model: bool = False
    """Whether `make` sorts the model's parameters itself."""
    averages: bool = False
    """Whether it is scored after `eval`."""
    stops_early: bool = False
    """Whether it is also scored on the way, and without `eval`."""
    skips: tuple[str, ...] = ()
    """Tasks on which a sweep of it takes too long."""


_ADAMW = partial(torch.optim.AdamW, weight_decay=_DECAY, fused=True)
_PRODIGY = partial(Prodigy, weight_decay=_DECAY)
SCHEDULE_FREE = partial(AdamWScheduleFree, weight_decay=_DECAY)
_MUON = partial(MuonBesideAdamW, weight_decay=_DECAY)
_SOAP = partial(SOAP, weight_decay=_DECAY)

PEERS = {
    "adamw": Contender(_ADAMW, None),
    "prodigy": Contender(_PRODIGY, 1.0, _cosine),
    "prodigy-safeguarded": Contender(
        partial(_PRODIGY, betas=(0.9, 0.99), safeguard_warmup=True, use_bias_correction=True),
        1.0,
        _cosine,
    ),
    "schedule-free": Contender(SCHEDULE_FREE, 0.0025, _constant, averages=True),
    "schedule-free-swept": Contender(SCHEDULE_FREE, None, _constant, seeds=(0,), averages=True),
    "adamw-constant": Contender(_ADAMW, 1e-3, _constant, seeds=(0,)),
    "sgd": Contender(partial(torch.optim.SGD, momentum=0.9, fused=True), None, seeds=(0,)),
}
# These run on the held-out tasks only, since no constant is picked against them.
STRONG_PEERS = {
    "muon": Contender(_MUON, None, takes_model=True),
    "schedule-free-three-seeds": replace(PEERS["schedule-free-swept"], seeds=(0, 1, 2)),
    "adamw-quarter": replace(PEERS["adamw"], length=0.25),
    "adamw-half": replace(PEERS["adamw"], length=0.5),
    "soap": Contender(_SOAP, None, _warm_linear, seeds=(0,), skips=("dinov2", "resnet")),
}
# As language models are usually trained: with a warm-up, and for AdamW a shorter memory.
RACE_PEERS = {
    "race-adamw": Contender(partial(_ADAMW, betas=(0.9, 0.95)), None, _warm_linear, seeds=(0,)),
    "race-muon": Contender(_MUON, None, _warm_linear, seeds=(0,), takes_model=True),
}
_CACUSOAP = Contender(cacute.CaCuSOAP, 1.0, _constant, averages=True, stops_early=True)
OURS = {
    "ordinary": Contender(cacute.CaCuAdamW, 1.0),
    "constant": Contender(cacute.CaCuAdamW, 1.0, _constant, seeds=(0,)),
    "averaged": replace(_CACUSOAP, make=partial(cacute.CaCuAdamW, averaging=True)),
    "cacusoap": _CACUSOAP,
    "scheduled": replace(_CACUSOAP, schedule=_cosine, seeds=(0,)),
    # Its defaults, since a given `lr` would be taken for the rate.
    "cacusgd": Contender(
        partial(cacute.CaCuSGD, measured_lr=True), 0.1, takes_closure=True, seeds=(0,)
    ),
    "decayed": Contender(cacute.CaCuAdamW, 1.0, decays_units=True),
    "untouched": Contender(cacute.CaCuAdamW, 1.0, length=0),
}
CONTENDERS = PEERS | STRONG_PEERS | RACE_PEERS | OURS
