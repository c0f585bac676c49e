"""CaCuAdamW at its defaults, on models that need very different rates of AdamW."""

import copy
import inspect
import subprocess
import sys
from pathlib import Path

import cacute
import pytest
import torch
from conftest import flat, network, ordinary_steps
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss


def fit(model, loss, steps):
    optimizer = cacute.CaCuAdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.PolynomialLR(optimizer, steps)
    for _ in range(steps):
        ordinary_steps(optimizer, loss, 1)
        schedule.step()


def guess_in(report, group=0):
    return report.effective_rates[group] / report.measured_factors[group]


def test_pretrained_model_gets_a_rate_for_fine_tuning_and_its_random_twin_a_higher_one():
    def rate_for(model):
        for parameter in model.parameters():
            parameter.grad = torch.ones_like(parameter)
        optimizer = cacute.CaCuAdamW(model.parameters())
        optimizer.step()
        return guess_in(optimizer.last_step)

    transformers = pytest.importorskip("transformers")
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


def test_a_regression_whose_weights_give_no_scale_recovers_from_its_first_steps():
    def loss_with(**options):
        torch.manual_seed(0)
        inputs = 1e5 * torch.randn(256, 8)
        targets = inputs[:, :1] / 1e5 + 0.1 * torch.randn(256, 1)
        model = nn.Linear(8, 1, bias=False)
        nn.init.zeros_(model.weight)

        def loss():
            return mse_loss(model(inputs), targets)

        ordinary_steps(cacute.CaCuAdamW(model.parameters(), **options), loss, 200)
        return loss().item()

    assert loss_with(scale=1e-5) < 0.1
    assert loss_with() < 0.1


def test_biases_alone_improve_a_language_model():
    transformers = pytest.importorskip("transformers")
    model = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").eval()
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    rows = torch.tensor(tokenizer(inspect.getdoc(torch.optim.AdamW)[-3500:]).input_ids)
    rows = rows.unfold(0, 8, 8)
    rows = rows[torch.randperm(len(rows))]
    biases = [p for name, p in model.requires_grad_(False).named_parameters() if "bias" in name]
    batches = iter(rows[20:80].split(2))

    def loss(tokens):
        return model(tokens, labels=tokens).loss

    untouched = loss(rows[:20])
    fit(nn.ParameterList(p.requires_grad_() for p in biases), lambda: loss(next(batches)), 30)
    assert loss(rows[:20]) < untouched - 0.2


@pytest.mark.parametrize("start", [0, 1e-6])
def test_a_faint_table_trains_as_one_from_zero(start):
    model = nn.Sequential(nn.Embedding(512, 8), nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 1))
    nn.init.uniform_(model[0].weight, -start, start)
    targets = torch.randn(512, 1)
    fit(model, lambda: mse_loss(model(torch.arange(512)), targets), 200)
    assert mse_loss(model(torch.arange(512)), targets) < 1e-3


@pytest.mark.parametrize(
    ("start", "truth", "formula"),
    [
        ((1.2e-3, 8e-4), (2e-3, 5e-4), lambda t, a, tau: a * (-3e-3 * t / tau).exp()),
        ((1200, 30, 0.01), (2000, 12, 0.025), lambda t, k, c, s: k * t**2 + 50 * c * t + 2e4 * s),
    ],
)
def test_scalars_in_physical_units_reach_their_values(start, truth, formula):
    scalars = nn.ParameterList(torch.tensor(float(value)) for value in start)
    times = torch.linspace(-0.5, 1, 64)
    fit(scalars, lambda: mse_loss(formula(times, *scalars), formula(times, *truth)), 600)
    assert [scalar.item() for scalar in scalars] == pytest.approx(truth, rel=0.02)


def test_swapping_an_average_in_and_out_changes_nothing(data):
    def result(swaps):
        torch.manual_seed(0)
        model, average = network(), network()
        optimizer = cacute.CaCuAdamW(model.parameters())
        for _ in range(30):
            ordinary_steps(optimizer, lambda: cross_entropy(model(data[0]), data[1]), 1)
            if swaps:
                own = copy.deepcopy(model.state_dict())
                model.load_state_dict(average.state_dict())
                model.load_state_dict(own)
        return flat(model)

    assert torch.equal(result(swaps=True), result(swaps=False))


def test_scale_and_pretrained_belong_to_a_group_and_are_saved(adam):
    def guesses(optimizer):
        for group in optimizer.param_groups:
            group["params"][0].grad = torch.ones(50)
        optimizer.step()
        return [guess_in(optimizer.last_step, group) * 1.005 ** (1 / 3) for group in range(3)]

    def made(*options):
        groups = [{"params": torch.ones(50, requires_grad=True)} | own for own in options]
        return adam(groups, warmup_steps=0)

    told = made({"scale": 40}, {"pretrained": True}, {"scale": None, "pretrained": None})
    loaded = made({}, {}, {})
    loaded.load_state_dict(told.state_dict())
    assert guesses(told) == guesses(loaded) == pytest.approx([2, 0.0025, 0.05])
    for name, value in [("scale", -1), ("pretrained", "yes")]:
        with pytest.raises(ValueError, match=name):
            made({name: value})


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_cacusgd_measures_its_rate_unless_a_group_is_given_one(scale):
    inputs = torch.randn(64, 4)
    targets = scale * (2 + inputs.sum(1, keepdim=True))
    model = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 1))
    optimizer = cacute.CaCuSGD(model.parameters())
    schedule = torch.optim.lr_scheduler.PolynomialLR(optimizer, 400)
    first = mse_loss(model(inputs), targets)
    for _ in range(400):
        optimizer.step(lambda: mse_loss(model(inputs), targets))
        schedule.step()
    assert mse_loss(model(inputs), targets) < 0.1 * first

    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "lr": 0.1}]
    mixed = cacute.CaCuSGD(groups)
    loaded = cacute.CaCuSGD([{"params": model[i].parameters()} for i in (0, 2)], lr=1)
    loaded.load_state_dict(mixed.state_dict())
    assert [group["measured_lr"] for group in loaded.param_groups] == [True, False]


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


@pytest.mark.example
def test_example_reaches_87_percent_on_fashion_mnist():
    example = Path(__file__).parents[2] / "examples/fashion_mlp.py"
    result = subprocess.run([sys.executable, example], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout.split()[-1]) > 0.87
