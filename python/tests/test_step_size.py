"""CaCuAdamW at its defaults, on models that need very different rates of AdamW."""

import cacute
import pytest
import torch
import transformers
from conftest import flat, ordinary_steps
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss


def fit(model, loss, steps):
    optimizer = cacute.CaCuAdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.PolynomialLR(optimizer, steps)
    for _ in range(steps):
        ordinary_steps(optimizer, loss, 1)
        schedule.step()


def test_pretrained_model_gets_a_rate_for_fine_tuning_and_its_random_twin_a_higher_one():
    def rate_for(model):
        for parameter in model.parameters():
            parameter.grad = torch.ones_like(parameter)
        optimizer = cacute.CaCuAdamW(model.parameters(), warmup_steps=0)
        optimizer.step()
        return optimizer.last_step.effective_rates[0]

    model = transformers.AutoModel.from_pretrained("distilbert/distilgpt2")
    assert 3e-5 < rate_for(model) < 5e-4
    for parameter in model.parameters():
        nn.init.normal_(parameter, std=0.02)
    assert 5e-4 < rate_for(model) < 3e-3


@pytest.mark.parametrize("scale", [1e-2, 1, 1e4])
def test_regression_fits_targets_of_any_size(scale):
    torch.manual_seed(0)
    inputs = torch.randn(128, 4)
    targets = scale * (2 + inputs @ torch.randn(4, 1) + inputs[:, :1].abs())
    model = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU())
    model.append(nn.Linear(32, 1))
    fit(model, lambda: mse_loss(model(inputs), targets), 600)
    assert mse_loss(model(inputs), targets) < 0.02 * targets.var()


def test_growing_head_does_not_wreck_a_network_of_sines():
    torch.manual_seed(0)
    inputs = torch.rand(256, 2) * 2 - 1
    targets = (6 * inputs.prod(1, keepdim=True)).sin()
    layers = nn.ModuleList([nn.Linear(2, 48), nn.Linear(48, 48), nn.Linear(48, 1)])
    for layer, bound in zip(layers, [0.5, 0.012, 0.012], strict=True):
        nn.init.uniform_(layer.weight, -bound, bound)

    def loss():
        return mse_loss(layers[2]((30 * layers[1]((30 * layers[0](inputs)).sin())).sin()), targets)

    fit(layers, loss, 300)
    assert loss() < 0.01 * targets.var()


def test_curvature_rescues_a_regression_whose_weights_give_no_scale():
    def loss_with(closure):
        torch.manual_seed(0)
        inputs = 1e5 * torch.randn(256, 8)
        targets = inputs[:, :1] / 1e5 + 0.1 * torch.randn(256, 1)
        model = nn.Linear(8, 1, bias=False)
        nn.init.zeros_(model.weight)

        def loss():
            return mse_loss(model(inputs), targets)

        optimizer = cacute.CaCuAdamW(model.parameters())
        for _ in range(200):
            optimizer.step(loss) if closure else ordinary_steps(optimizer, loss, 1)
        return loss().item()

    assert loss_with(closure=True) < 0.1 < 1 < loss_with(closure=False)


SCALE_FREE = {
    "linear": lambda: nn.Linear(8, 2),
    "normalised": lambda: nn.Sequential(
        nn.Linear(8, 16), nn.LayerNorm(16), nn.ReLU(), nn.Linear(16, 2)
    ),
}


@pytest.mark.parametrize("name", SCALE_FREE)
@pytest.mark.parametrize("is_separable", [False, True])
def test_weights_level_off_with_no_schedule_and_no_decay(name, is_separable):
    torch.manual_seed(0)
    model = SCALE_FREE[name]()
    optimizer = cacute.CaCuAdam(model.parameters())

    def loss(rows=16):
        inputs = torch.randn(rows, 8)
        labels = (inputs[:, 0] if is_separable else torch.randn(rows)) > 0
        return cross_entropy(model(inputs), labels.long())

    ordinary_steps(optimizer, loss, 1000)
    early = flat(model).norm()
    ordinary_steps(optimizer, loss, 3000)
    # Steps that did not shrink could take four times as far, or twice in a random walk.
    assert flat(model).norm() < (4 if is_separable else 2) * early
    assert loss(4000) < (0.05 if is_separable else 0.75)
