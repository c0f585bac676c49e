"""Runs whose data change, whose weights are edited, or that meet a wild batch."""

from functools import partial

import cacute
import pytest
import torch
from conftest import ordinary_steps
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.optim.lr_scheduler import CosineAnnealingLR, LinearLR

pytestmark = pytest.mark.filterwarnings("error:CaCu")


def classes_from(first):
    """The loss on fresh rows of five classes that overlap."""
    centres = torch.randn(10, 20, generator=torch.Generator().manual_seed(1)) / 2

    def loss(model, rows):
        labels = torch.randint(first, first + 5, (rows,))
        return cross_entropy(model(centres[labels] + torch.randn(rows, 20)), labels)

    return loss


def target_of(seed):
    inner = torch.randn(20, 10, generator=torch.Generator().manual_seed(seed)) / 4

    def loss(model, rows):
        inputs = torch.randn(rows, 20)
        return mse_loss(model(inputs), (inputs @ inner).tanh() + torch.randn(rows, 10) / 10)

    return loss


def trained(method, losses, schedule=None, disturb=lambda model, step: None, edit=None):
    """The last loss without `eval`, and with it if the optimizer has that."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(20, 48), nn.ReLU(), nn.Linear(48, 10))
    optimizer = method(model.parameters())
    scheduler = schedule and schedule(optimizer, len(losses))
    for step, loss in enumerate(losses):
        optimizer.zero_grad()
        loss(model, 32).backward()
        disturb(model, step)
        optimizer.step()
        if edit:
            edit(model, step)
        if scheduler:
            scheduler.step()

    def score():
        torch.manual_seed(1)
        return losses[-1](model, 20_000).item()

    without = score()
    getattr(optimizer, "eval", lambda: None)()
    return without, score()


@pytest.mark.parametrize(
    "losses",
    [
        1000 * [classes_from(0)] + 100 * [classes_from(5)],
        4000 * [target_of(0)] + 400 * [target_of(1)],
    ],
    ids=["classes", "target"],
)
def test_eval_does_no_harm_after_the_data_have_changed(averaged, losses):
    without, with_eval = trained(averaged, losses)
    assert with_eval < 1.1 * without


def test_eval_does_no_harm_after_a_schedule(averaged):
    without, with_eval = trained(averaged, 500 * [target_of(0)], CosineAnnealingLR)
    assert with_eval < 1.001 * without


def test_a_rate_left_in_place_does_as_well_as_under_adamw(ordinary):
    losses = 500 * [target_of(0)]
    with pytest.warns(UserWarning, match="looks like a rate for AdamW"):
        _, ours = trained(partial(ordinary, lr=3e-4), losses)
    assert ours < trained(partial(torch.optim.AdamW, lr=3e-4), losses)[1]


def test_a_run_that_meets_it_all_ends_no_worse_than_under_a_swept_adamw():
    def mask_and_enlarge(model, step):
        model[0].weight.grad[:, ::4] = 0
        for parameter in model.parameters():
            parameter.grad *= 1e6 if step == 500 else 1

    def prune(model, step):
        if step >= 300:
            model[2].weight.data[:, ::3] = 0

    run = partial(trained, disturb=mask_and_enlarge, edit=prune)
    losses = 800 * [classes_from(0)] + 300 * [classes_from(5)]
    swept = [
        run(partial(torch.optim.AdamW, lr=rate), losses, lambda o, n: LinearLR(o, 1, 0, n))[1]
        for rate in (3e-3, 1e-2, 3e-2, 1e-1)
    ]
    assert run(cacute.CaCuSOAP, losses)[1] < min(swept)


def test_eval_does_no_harm_to_adapters_whose_norm_is_capped(averaged):
    inputs = torch.randn(4096, 64)
    targets = inputs @ torch.randn(64, 4) @ torch.randn(4, 64) / 16 + torch.randn(4096, 64)
    model = nn.Sequential(nn.Linear(64, 4, bias=False), nn.Linear(4, 64, bias=False))
    nn.init.zeros_(model[1].weight)
    optimizer = averaged(model.parameters())
    for rows in torch.randint(4096, (400, 64)):
        ordinary_steps(optimizer, lambda rows=rows: mse_loss(model(inputs[rows]), targets[rows]), 1)
        for weight in model.parameters():
            weight.data.mul_((3 / weight.data.norm()).clamp(max=1))
    without = mse_loss(model(inputs), targets)
    optimizer.eval()
    assert mse_loss(model(inputs), targets) < 1.001 * without
    assert all(weight.norm() < 3.0001 for weight in model.parameters())
