"""Each public class and function has its arguments, and an example that runs."""

import dataclasses
import enum
import inspect
import re
import textwrap

import cacute
import pytest
import torch

IN_ONE_PROCESS = [
    *(getattr(cacute, name) for name in cacute.__all__ if callable(getattr(cacute, name))),
    *(one for name, one in vars(cacute.baselines).items() if name[0].isupper()),
]
ADAPTERS = [getattr(cacute.distributed, name) for name in ("DDP", "DTensors", "DeepSpeed", "ZeRO")]


def is_made_by_users(one):
    """Results and reports have fields, and not arguments."""
    is_record = dataclasses.is_dataclass(one) or hasattr(one, "_fields")
    return not (is_record or isinstance(one, enum.EnumMeta) or one is cacute.FitWarning)


def methods_of(one):
    members = vars(one).items() if isinstance(one, type) else ()
    return [method for name, method in members if name[0] != "_" and inspect.isfunction(method)]


@pytest.mark.parametrize("public", IN_ONE_PROCESS + ADAPTERS, ids=lambda one: one.__name__)
def test_every_argument_is_described(public):
    callables = [public] if is_made_by_users(public) else []
    for one in callables + ([] if public in ADAPTERS else methods_of(public)):
        described = re.findall(r"^    \**(\w+):", inspect.getdoc(one), re.M)
        assert set(inspect.signature(one).parameters) - {"self"} <= set(described), one


@pytest.mark.parametrize("public", IN_ONE_PROCESS, ids=lambda one: one.__name__)
def test_the_example_runs(public):
    x = torch.randn(64, 8)
    names = {"cacute": cacute, "torch": torch, "x": x, "y": x.sum(1, keepdim=True)}
    names |= {"model": torch.nn.Linear(8, 1), "loss_fn": torch.nn.MSELoss()}
    _, example = inspect.getdoc(public).split("Example::")
    exec(textwrap.dedent(example), names)
