"""Optimizers for PyTorch that find their own step.

Start with `CaCuSOAP` for a network, `CaCuLBFGS` for a loss over all the data, and `curve_fit` for a
model with error bars.
"""

from cacute import _core, baselines, distributed
from cacute._batches import Batches
from cacute._curve_fit import curve_fit
from cacute._curve_result import CurveFit
from cacute._fit_result import FitResult
from cacute._fit_status import FitError, FitProgress, FitStatus, FitWarning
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
    "distributed",
    "least_squares",
    "minimize",
]
