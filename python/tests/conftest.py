import inspect
import warnings
from functools import partial

import cacute
import pytest
import torch
from torch import nn

METHODS = [
    value
    for module in (cacute, cacute.baselines)
    for value in vars(module).values()
    if isinstance(value, type) and "_method" in vars(value) and value is not cacute.CaCuLM
]
REQUIRED = {"cubic_coefficient": 1.0, "optimal_loss": 0.0}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", message=".*stalled at")


@pytest.fixture
def fits_may_fail():
    warnings.simplefilter("ignore", cacute.FitWarning)


@pytest.fixture(params=METHODS, ids=lambda method: method.__name__)
def make(request):
    """Makes each method in turn, with its required options."""
    signature = inspect.signature(request.param).parameters
    options = {
        name: value
        for name, value in REQUIRED.items()
        if name in signature and signature[name].default is inspect.Parameter.empty
    }
    if "max_iter" in signature:
        options["max_iter"] = 1
    return lambda params, **more: request.param(params, **options | more)


@pytest.fixture(params=[cacute.CaCuAdam, cacute.CaCuAdamW], ids=lambda method: method.__name__)
def adam(request):
    return request.param


ORDINARY = {
    "CaCuAdam": cacute.CaCuAdam,
    "CaCuAdamW": cacute.CaCuAdamW,
    "averaged": partial(cacute.CaCuAdamW, averaging=True),
    "CaCuSOAP": cacute.CaCuSOAP,
}


@pytest.fixture(params=ORDINARY)
def ordinary(request):
    """Each set-up that needs no closure."""
    return ORDINARY[request.param]


@pytest.fixture(params=["averaged", "CaCuSOAP"])
def averaged(request):
    return ORDINARY[request.param]


@pytest.fixture
def data():
    x = torch.randn(64, 4)
    return x, (x[:, 0] * x[:, 1] > 0).long()


def network():
    return nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2))


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def ordinary_steps(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
