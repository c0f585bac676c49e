"""Runs that an earlier release saved under a rule that the Adam family no longer has."""

import copy
from itertools import product
from pathlib import Path

import cacute
import pytest
import torch
import torch.distributed.checkpoint as dcp
from ranks import fully_shard, on_ranks, values_of
from test_distributed_checkpoint import load
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.optim import ZeroRedundancyOptimizer

FILE = Path(__file__).parents[2] / "tests/formats/runs-cacuadamw-v3.pt"
# Each was saved after 60 steps with closures. Its `loss` is what that release reached by step 120.
RUNS = {
    "closure": {},
    "limited by the curvature": {},
    "coefficient": {"cubic_coefficient": 40000.0},
    "averaged coefficient": {"cubic_coefficient": 40000.0, "averaging": True},
}
# The flattened form and ZeRO never held the curvature.
WITHOUT_LIMIT = [run for run in RUNS if "limited" not in run]

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled", "error:CaCu")


def network(run):
    if run in WITHOUT_LIMIT:
        return nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1)).double()
    # Its inputs are so large that the guess is far too long.
    model = nn.Linear(3, 1, bias=False).double()
    model.register_forward_pre_hook(lambda _, inputs: 1e5 * inputs[0])
    nn.init.zeros_(model.weight)
    return model


def loss_of(model, seed, rows=64):
    x = torch.randn(rows, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return (model(x[:, :3]) - 2 * x[:, :1].abs() - x[:, 3:] / 2).square().mean()


def loss_after(model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        optimizer.step(lambda step=step: loss_of(model, step))
    optimizer.eval()
    return loss_of(model, 1000, 4096).item()


def options_of(run):
    return {"averaging": True} if RUNS[run].get("averaging") else {}


def assert_goes_on(model, optimizer, saved):
    assert not optimizer.param_groups[0].keys() & {"cubic_coefficient", "overshoot", "beta1"}
    assert loss_after(model, optimizer, range(60, 120)) == pytest.approx(saved["loss"], rel=0.1)


@pytest.mark.parametrize(
    ("run", "form"),
    [*product(RUNS, ["state_dict", "distributed"]), *product(WITHOUT_LIMIT, ["flattened"])],
)
def test_it_goes_on_to_within_a_tenth_of_its_old_loss(run, form, tmp_path):
    saved, model = torch.load(FILE)[run], network(run)
    optimizer = cacute.CaCuAdamW(model.parameters(), **options_of(run))
    if form == "state_dict":
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved[form])
    else:
        both = {"model_state_dict": saved["model"], "optim_state_dict": saved[form]}
        dcp.save(both, checkpoint_id=tmp_path)
        load(tmp_path, model, optimizer, True, flatten_optimizer_state_dict=form == "flattened")
    for index, parameter in enumerate(model.parameters()):
        for name in ["step", "exp_avg", "exp_avg_sq"]:
            expected = saved["state_dict"]["state"][index][name]
            torch.testing.assert_close(optimizer.state[parameter][name], expected, rtol=0, atol=0)
    assert optimizer.param_groups[0]["betas"] == saved["state_dict"]["param_groups"][0]["betas"]
    assert_goes_on(model, optimizer, saved)


@pytest.mark.parametrize("run", ["coefficient", "averaged coefficient"])
def test_a_coefficient_becomes_the_step_size_once(run):
    saved, model = torch.load(FILE)[run], network(run)
    model.load_state_dict(saved["model"])
    optimizer, again = (cacute.CaCuAdamW(model.parameters(), **options_of(run)) for _ in range(2))
    optimizer.load_state_dict(saved["state_dict"])
    again.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    torch.testing.assert_close(again.state_dict()["state"], optimizer.state_dict()["state"])
    loss_after(model, again, [60])
    assert again.last_step.effective_rates == pytest.approx([40000**-0.5], rel=0.01)


@pytest.mark.parametrize("run", WITHOUT_LIMIT)
@on_ranks(1)
def test_it_goes_on_under_zero(run):
    saved, model = torch.load(FILE)[run], network(run)
    model.load_state_dict(saved["model"])
    optimizer = ZeroRedundancyOptimizer(model.parameters(), cacute.CaCuAdamW, **options_of(run))
    optimizer.load_state_dict(saved["zero"])
    assert_goes_on(model, optimizer, saved)


@pytest.mark.parametrize("form", ["distributed", "flattened"])
@on_ranks(2)
def test_its_average_loads_into_shards(form, tmp_path):
    run = "averaged coefficient"
    saved, model, alone = torch.load(FILE)[run], network(run), network(run)
    dcp.save(
        {"model_state_dict": saved["model"], "optim_state_dict": saved[form]},
        checkpoint_id=tmp_path,
    )
    fully_shard(model, init_device_mesh("cpu", (2,)))
    optimizer, peer = (cacute.CaCuAdamW(m.parameters(), averaging=True) for m in (model, alone))
    load(tmp_path, model, optimizer, True, flatten_optimizer_state_dict=form == "flattened")
    alone.load_state_dict(saved["model"])
    peer.load_state_dict(saved["state_dict"])
    for mode in ("eval", "train"):
        for one in (optimizer, peer):
            getattr(one, mode)()
        assert torch.equal(values_of(model), values_of(alone))
    assert not any("average" in state for state in optimizer.state.values())


@on_ranks(1)
def test_zero_loads_though_the_first_parameter_never_had_a_gradient():
    run = "averaged coefficient"
    saved, model = torch.load(FILE)[run], network(run)
    model.load_state_dict(saved["model"])
    (group,) = saved["zero"]["param_groups"]
    entries = {key + 1: entry for key, entry in saved["zero"]["state"].items()}
    unused = nn.Parameter(torch.ones(2))
    optimizer = ZeroRedundancyOptimizer(
        [unused, *model.parameters()], cacute.CaCuAdamW, averaging=True
    )
    optimizer.load_state_dict(
        {
            "state": {0: {"format_version": 3, "numbers": {"steps": 60.0}}} | entries,
            "param_groups": [group | {"params": [0, *entries]}],
        }
    )
    assert_goes_on(model, optimizer, saved)
