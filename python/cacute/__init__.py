"""Optimizers for PyTorch that find their own step.

optimizer = cacute.CaCuSOAP(model.parameters())  # in an ordinary loop

optimizer = cacute.CaCuAdGD(model.parameters())  # on full batches
loss = optimizer.step(lambda: loss_fn(model(x), y))

print(cacute.curve_fit(curve, t, y, p0))  # in one call
"""

from cacute import _core, baselines
from cacute._batches import Batches
from cacute._curve_fit import curve_fit
from cacute._curve_result import CurveFit
from cacute._fit_result import FitError, FitProgress, FitResult, FitStatus, FitWarning
from cacute._fitting import least_squares, minimize
from cacute._intervals import Interval
from cacute._methods import (
    AccCaCuN,
    CaCuAdam,
    CaCuAdamW,
    CaCuAdaN,
    CaCuAdaNPlus,
    CaCuAdGD,
    CaCuBFGS,
    CaCuLBFGS,
    CaCuLM,
    CaCuN,
    CaCuRegNewton,
    CaCuSGD,
    CaCuSOAP,
)
from cacute._optimizer import Optimizer
from cacute._report import CurvatureSource, Evaluations, Regime, Status, StepReport
from cacute._saving import average_when_saved

__version__: str = _core.VERSION

__all__ = [
    "AccCaCuN",
    "Batches",
    "CaCuAdGD",
    "CaCuAdaN",
    "CaCuAdaNPlus",
    "CaCuAdam",
    "CaCuAdamW",
    "CaCuBFGS",
    "CaCuLBFGS",
    "CaCuLM",
    "CaCuN",
    "CaCuRegNewton",
    "CaCuSGD",
    "CaCuSOAP",
    "CurvatureSource",
    "CurveFit",
    "Evaluations",
    "FitError",
    "FitProgress",
    "FitResult",
    "FitStatus",
    "FitWarning",
    "Interval",
    "Optimizer",
    "Regime",
    "Status",
    "StepReport",
    "average_when_saved",
    "baselines",
    "curve_fit",
    "least_squares",
    "minimize",
]
