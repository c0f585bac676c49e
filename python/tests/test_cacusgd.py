"""CaCuSGD's momentum, beside `torch.optim.SGD` and in a checkpoint."""

import copy

import cacute
import pytest
import torch
import torch.distributed.checkpoint as dcp
from conftest import flat
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.nn.functional import mse_loss


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1)).double()


def loss_on(model, seed, rows=32):
    inputs = torch.randn(rows, 4, generator=torch.Generator().manual_seed(seed)).double()
    return mse_loss(model(inputs), (inputs[:, :1] * inputs[:, 1:2]).tanh())


def train(model, optimizer, seeds):
    for seed in seeds:
        optimizer.step(lambda seed=seed: loss_on(model, seed))
    return flat(model)


def test_with_a_given_rate_the_momentum_is_that_of_torch():
    model, twin = network(), network()
    # So small a coefficient leaves every step to the rate.
    ours = cacute.CaCuSGD(model.parameters(), lr=0.05, momentum=0.8, cubic_coefficient=1e-30)
    theirs = torch.optim.SGD(twin.parameters(), lr=0.05, momentum=0.8)
    for seed in range(30):
        theirs.zero_grad()
        loss_on(twin, seed).backward()
        theirs.step()
    torch.testing.assert_close(train(model, ours, range(30)), flat(twin), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "momentum"),
    [
        ({}, 0.9),
        ({"lr": 0.1}, 0),
        ({"cubic_coefficient": 10}, 0),
        ({"lr": 1, "momentum": 0.9}, 0.9),
    ],
)
def test_the_papers_step_has_no_momentum_unless_asked(options, momentum):
    model = network()
    optimizer = cacute.CaCuSGD(model.parameters(), **options)
    train(model, optimizer, range(1))
    assert optimizer.param_groups[0]["momentum"] == momentum
    assert ("momentum_buffer" in optimizer.state[model[0].weight]) == (momentum > 0)


def test_it_learns_from_weights_near_zero():
    torch.manual_seed(0)
    model, targets = nn.Sequential(nn.Embedding(64, 4), nn.Linear(4, 2)), torch.randn(64, 2)
    for parameter in model.parameters():
        nn.init.normal_(parameter, std=1e-4)
    optimizer = cacute.CaCuSGD(model.parameters())
    for rows in torch.randint(64, (1000, 16)):
        optimizer.step(lambda rows=rows: mse_loss(model(rows), targets[rows]))
    assert mse_loss(model(torch.arange(64)), targets) < 0.01


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_checkpoint_brings_its_velocity_to_an_optimizer_that_had_none(tmp_path):
    model = network()
    optimizer = cacute.CaCuSGD(model.parameters())
    train(model, optimizer, range(20))
    twin = copy.deepcopy(model)
    twin.zero_grad()
    dcp.save(get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path)
    resumed = cacute.CaCuSGD(twin.parameters(), lr=0.5)
    state = get_optimizer_state_dict(twin, resumed)
    dcp.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(twin, resumed, state)
    assert torch.equal(train(twin, resumed, range(5)), train(model, optimizer, range(5)))
