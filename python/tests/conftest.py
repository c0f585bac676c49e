import inspect
import warnings

import cacute
import pytest
import torch

METHODS = [
    value
    for module in (cacute, cacute.baselines)
    for value in vars(module).values()
    if isinstance(value, type) and cacute.Optimizer in value.__bases__
]
REQUIRED = {"cubic_coefficient": 1.0, "optimal_loss": 0.0}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", message=".*stalled at")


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
