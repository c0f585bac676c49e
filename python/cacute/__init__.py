"""Optimizers for PyTorch that find their own step.

optimizer = cacute.CaCuAdGD(model.parameters())
loss = optimizer.step(lambda: loss_fn(model(x), y))
"""

# This must come before the extension loads.
from cacute import _torch_version  # noqa: F401

# isort: split
from cacute import baselines
from cacute._batches import Batches
from cacute._methods import (
    AccCaCuN,
    CaCuAdam,
    CaCuAdaN,
    CaCuAdaNPlus,
    CaCuAdGD,
    CaCuLBFGS,
    CaCuN,
    CaCuRegNewton,
    CaCuSGD,
)
from cacute._optimizer import Optimizer
from cacute._report import CurvatureSource, Evaluations, Regime, Status, StepReport

__all__ = [
    "AccCaCuN",
    "Batches",
    "CaCuAdGD",
    "CaCuAdaN",
    "CaCuAdaNPlus",
    "CaCuAdam",
    "CaCuLBFGS",
    "CaCuN",
    "CaCuRegNewton",
    "CaCuSGD",
    "CurvatureSource",
    "Evaluations",
    "Optimizer",
    "Regime",
    "Status",
    "StepReport",
    "baselines",
]
