"""CaCuAdam and CaCuAdamW where `torch.optim` has a convention."""

import copy
import inspect
from functools import partial

import cacute
import pytest
import torch
from conftest import flat, network, ordinary_steps
from torch.nn.functional import cross_entropy
from torch.optim import lr_scheduler

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    # torch 2.6 gives these two under its own optimizers too.
    "ignore:The epoch parameter in",
    "ignore:Skipping serialization of",
)


def loss_of(model, data):
    return cross_entropy(model(data[0]), data[1])


def test_trains_with_no_closure_rate_or_warning(ordinary, data):
    model = network()
    optimizer = ordinary(model.parameters())
    ordinary_steps(optimizer, partial(loss_of, model, data), 100)
    assert loss_of(model, data) < 0.05


@pytest.mark.parametrize("calls_backward", [False, True])
def test_a_closure_is_called_once_and_is_the_ordinary_loop(ordinary, data, calls_backward):
    def closure():
        losses.append(loss_of(model, data))
        if calls_backward:
            losses[-1].backward()
        return losses[-1]

    model, losses = network(), []
    plain, optimizer = copy.deepcopy(model), ordinary(model.parameters())
    for _ in range(60):
        optimizer.zero_grad()
        optimizer.step(closure)
    ordinary_steps(ordinary(plain.parameters()), partial(loss_of, plain, data), 60)
    assert len(losses) == 60
    assert torch.equal(flat(model), flat(plain))


def test_is_adamw_at_the_rate_that_it_reports():
    x = torch.randn(5, 3, dtype=torch.float64, requires_grad=True)
    peer_x = x.detach().clone().requires_grad_()
    optimizer = cacute.CaCuAdamW([x], 1, (0.8, 0.9), eps=1e-300, weight_decay=0.1)
    peer = torch.optim.AdamW([peer_x], 1, (0.8, 0.9), eps=0, weight_decay=0.1)
    for _ in range(30):
        x.grad = peer_x.grad = torch.randn_like(x)
        assert optimizer.step() is None
        (peer.param_groups[0]["lr"],) = optimizer.last_step.effective_rates
        peer.step()
    torch.testing.assert_close(x, peer_x)
    for name in ["step", "exp_avg", "exp_avg_sq"]:
        assert optimizer.state[x][name] == pytest.approx(peer.state[peer_x][name])


def test_decay_that_suited_adamw_still_suits(data):
    def loss_with(method):
        torch.manual_seed(1)
        model = network()
        optimizer = method(model.parameters(), weight_decay=0.1)
        ordinary_steps(optimizer, partial(loss_of, model, data), 200)
        return loss_of(model, data)

    assert loss_with(cacute.CaCuAdamW) < loss_with(partial(torch.optim.AdamW, lr=1e-2))


def test_rate_meant_for_adamw_is_pointed_out():
    with pytest.warns(UserWarning, match="lr=0.0003 looks like a rate for AdamW"):
        cacute.CaCuAdamW(network().parameters(), lr=3e-4)


SCHEDULERS = {
    "ChainedScheduler": lambda o: lr_scheduler.ChainedScheduler(
        [lr_scheduler.ConstantLR(o), lr_scheduler.ExponentialLR(o, 0.99)]
    ),
    "ConstantLR": lr_scheduler.ConstantLR,
    "CosineAnnealingLR": partial(lr_scheduler.CosineAnnealingLR, T_max=60),
    "CosineAnnealingWarmRestarts": partial(lr_scheduler.CosineAnnealingWarmRestarts, T_0=25),
    "CyclicLR": partial(lr_scheduler.CyclicLR, base_lr=0.1, max_lr=1, step_size_up=20),
    "ExponentialLR": partial(lr_scheduler.ExponentialLR, gamma=0.99),
    "LambdaLR": partial(lr_scheduler.LambdaLR, lr_lambda=lambda k: min(k / 5, 1)),
    "LinearLR": lr_scheduler.LinearLR,
    "MultiStepLR": partial(lr_scheduler.MultiStepLR, milestones=[40]),
    "MultiplicativeLR": partial(lr_scheduler.MultiplicativeLR, lr_lambda=lambda _: 0.99),
    "OneCycleLR": partial(lr_scheduler.OneCycleLR, max_lr=1, total_steps=61),
    "PolynomialLR": partial(lr_scheduler.PolynomialLR, total_iters=60),
    "ReduceLROnPlateau": partial(lr_scheduler.ReduceLROnPlateau, patience=30),
    "SequentialLR": lambda o: lr_scheduler.SequentialLR(
        o, [lr_scheduler.LinearLR(o), lr_scheduler.ExponentialLR(o, 0.99)], [5]
    ),
    "StepLR": partial(lr_scheduler.StepLR, step_size=40),
}


def test_every_scheduler_is_listed():
    assert SCHEDULERS.keys() == set(lr_scheduler.__all__) - {"LRScheduler"}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_scheduler_drives_it_as_it_does_adam(adam, name):
    x, peer_x = (torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = adam([x], beta2=0.999, scale=20, warmup_steps=0, eps=1e-300, weight_decay=0)
    peer = torch.optim.Adam([peer_x], lr=1, eps=0)
    schedulers = [SCHEDULERS[name](one) for one in (optimizer, peer)]
    for _ in range(60):
        x.grad = torch.randn_like(x)
        optimizer.step()
        (rate,), (factor,) = (
            optimizer.last_step.effective_rates,
            optimizer.last_step.measured_factors,
        )
        scheduled = peer.param_groups[0]["lr"]
        # A group at a rate of 0 is frozen, moments and all.
        peer_x.grad = x.grad if scheduled else None
        if scheduled:
            # This scale makes the guess 1.
            assert rate == pytest.approx(
                scheduled * factor / (1 + optimizer.state[x]["step"] / 200) ** (1 / 3)
            )
        peer.param_groups[0]["lr"] = rate
        peer.step()
        peer.param_groups[0]["lr"] = scheduled
        for scheduler in schedulers:
            scheduler.step(*([1.0] if name == "ReduceLROnPlateau" else []))
    torch.testing.assert_close(x, peer_x)


def test_a_group_holds_betas_alone_and_beta1_sets_one_of_them(adam):
    a, b = (torch.ones(2, requires_grad=True) for _ in range(2))
    optimizer = adam([{"params": [a], "betas": (0.5, 0.6)}, {"params": [b]}], beta2=0.99)
    first, second = optimizer.param_groups
    assert (first["betas"], second["betas"]) == ((0.5, 0.6), (0.9, 0.99))
    first["beta1"], second["betas"] = 0.25, (0.75, 0.8)
    ordinary_steps(optimizer, lambda: (a + b).sum(), 1)
    assert (first["betas"], second["betas"]) == ((0.25, 0.6), (0.75, 0.8))
    assert not {"beta1", "beta2"} & {*first, *second, *optimizer.defaults}
    assert [optimizer.state[p]["exp_avg"][0].item() for p in (a, b)] == [0.75, 0.25]
    assert inspect.signature(adam).parameters["betas"].default == adam([a]).defaults["betas"]

    for options, message in [
        ({"betas": 0.9}, "two numbers"),
        ({"betas": (0.9, 1.5)}, r"beta2 must be in \[0, 1\)"),
        ({"betas": (0.5, 0.9), "beta1": 0.6}, "disagree"),
    ]:
        with pytest.raises(ValueError, match=message):
            adam([a], **options)


def test_averaging_in_the_first_group_sets_the_default_beta1_of_all(adam):
    a, b = (torch.ones(2, requires_grad=True) for _ in range(2))
    optimizer = adam([{"params": [a], "averaging": True}, {"params": [b]}])
    assert [group["betas"] for group in optimizer.param_groups] == [(0.5, 0.98)] * 2


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("cubic_coefficient", r"set scale to 20 / sqrt\(cubic_coefficient\)"),
        ("overshoot", "[Ll]eave it out"),
        ("curvature_interval", "[Ll]eave it out"),
    ],
)
def test_a_removed_option_says_what_to_write(ordinary, name, advice):
    x = torch.ones(2, requires_grad=True)
    refused = partial(pytest.raises, ValueError, match=f"{name}.*{advice}")
    with refused():
        ordinary([x], **{name: 5})
    with refused():
        ordinary([{"params": [x], name: 5}])
    optimizer = ordinary([x])
    ordinary_steps(optimizer, x.sum, 2)
    before, optimizer.param_groups[0][name] = x.detach().clone(), 5
    with refused():
        optimizer.step()
    assert torch.equal(x, before)


EDITS = {
    "a tensor lr, in place": lambda o, x: o.param_groups[0]["lr"].fill_(0.3),
    "a list of betas, in place": lambda o, x: o.param_groups[0]["betas"].__setitem__(0, 0.1),
    "a new key": lambda o, x: o.param_groups[0].update(maximize=True),
    "the values": lambda o, x: setattr(x, "data", x.detach().t().contiguous().t()),
    "a moment": lambda o, x: o.state[x].update(exp_avg=torch.zeros_like(x)),
    "a moment's memory": lambda o, x: setattr(o.state[x]["exp_avg"], "data", torch.zeros_like(x)),
    "a number": lambda o, x: o.state[x].update(step=100),
    "the whole entry": lambda o, x: o.state.pop(x),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_between_steps_acts_as_on_a_fresh_copy(ordinary, edit):
    x = torch.randn(4, 3, requires_grad=True)
    optimizer = ordinary([x], lr=torch.tensor(1.0))
    optimizer.param_groups[0]["betas"] = [0.9, 0.98]
    ordinary_steps(optimizer, lambda: x.cos().sum(), 3)
    EDITS[edit](optimizer, x)
    fresh = copy.deepcopy(optimizer)
    (y,) = fresh.param_groups[0]["params"]
    ordinary_steps(optimizer, lambda: x.cos().sum(), 2)
    ordinary_steps(fresh, lambda: y.cos().sum(), 2)
    assert torch.equal(x, y)


def test_state_may_be_edited_as_when_a_table_grows(adam):
    old = torch.randn(2, 3, requires_grad=True)
    optimizer = adam([old])
    ordinary_steps(optimizer, old.sum, 3)
    new = torch.cat([old.detach(), torch.randn(1, 3)]).requires_grad_()
    optimizer.param_groups[0]["params"] = [new]
    state = optimizer.state[new] = optimizer.state.pop(old)
    for name in ["exp_avg", "exp_avg_sq"]:
        state[name] = torch.cat([state[name], torch.zeros(1, 3)])
    ordinary_steps(optimizer, new.sum, 1)
    assert state["step"] == 4
    assert state["exp_avg"][:, 0].tolist() == pytest.approx([1 - 0.9**4, 1 - 0.9**4, 0.1])
    optimizer.state.clear()
    ordinary_steps(optimizer, new.sum, 1)
    assert optimizer.state[new]["step"] == 1


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda state: state.update(exp_avg=torch.zeros(3)), r"'exp_avg' .* shape \[2\]"),
        (lambda state: state.update(exp_avg=1.0), "'exp_avg' of parameter 1 is not a tensor"),
        (lambda state: state.pop("exp_avg_sq"), "'exp_avg_sq' of parameter 1 is missing"),
        (lambda state: state.update(step="3"), "'step' of parameter 1 is not a number"),
        (lambda state: state.update(step=-1), "'step' of parameter 1 is -1"),
    ],
)
def test_a_state_that_does_not_fit_raises_and_changes_nothing(adam, edit, message):
    x, y = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    optimizer = adam([x, y])
    ordinary_steps(optimizer, lambda: x @ y, 3)
    before = x.detach().clone()
    edit(optimizer.state[y])
    with pytest.raises(ValueError, match=message):
        ordinary_steps(optimizer, lambda: x @ y, 1)
    assert torch.equal(x, before)
    assert optimizer.state[x]["step"] == 3
    del optimizer.state[y]
    ordinary_steps(optimizer, lambda: x @ y, 1)
    assert [optimizer.state[p]["step"] for p in (x, y)] == [4, 1]


def test_a_users_own_keys_in_the_state_are_left_alone(adam):
    x = torch.ones(2, requires_grad=True)
    optimizer = adam([x])
    own = {"name": "table", "histogram": torch.zeros(7)}
    optimizer.state[x].update(own)
    ordinary_steps(optimizer, x.sum, 3)
    assert optimizer.state[x]["step"] == 3
    assert all(optimizer.state[x][key] is value for key, value in own.items())


def test_state_dict_shares_its_tensors_and_a_copy_loads_again_and_again(adam):
    x = torch.ones(2, requires_grad=True)
    optimizer = adam([x])
    ordinary_steps(optimizer, x.sum, 1)
    assert optimizer.state_dict()["state"][0]["exp_avg"] is optimizer.state[x]["exp_avg"]
    saved = copy.deepcopy(optimizer.state_dict())
    for _ in range(2):
        ordinary_steps(optimizer, x.sum, 2)
        optimizer.load_state_dict(saved)
        assert optimizer.state[x]["exp_avg"].tolist() == pytest.approx([0.1, 0.1])


def test_closure_may_return_a_number_and_ask_for_the_state(adam, data):
    model = network()
    optimizer = adam(model.parameters())

    def closure():
        optimizer.state_dict()
        optimizer.zero_grad()
        loss = loss_of(model, data)
        loss.backward()
        return loss.item()

    losses = [optimizer.step(closure) for _ in range(60)]
    assert losses[-1] < losses[0] / 3


def test_hooks_on_parameters_survive_a_closure():
    x = torch.ones(200, 200, requires_grad=True)
    x.register_hook(torch.tril)
    optimizer = cacute.CaCuAdamW([x], weight_decay=0)
    for _ in range(2):
        optimizer.step(lambda: x.square().sum())
    assert x[0, 1] == 1 > x[1, 0]


def test_compiled_model_and_step(data):
    model = network()
    plain = copy.deepcopy(model)
    ordinary_steps(cacute.CaCuAdamW(plain.parameters()), partial(loss_of, plain, data), 5)
    optimizer = cacute.CaCuAdamW(model.parameters())
    compiled = torch.compile(model)
    step = torch.compile(lambda: optimizer.step())
    for _ in range(5):
        optimizer.zero_grad()
        loss_of(compiled, data).backward()
        step()
    torch.testing.assert_close(flat(model), flat(plain), rtol=1e-4, atol=1e-5)


def test_bfloat16_weights_keep_small_updates_also_across_a_checkpoint(adam):
    x = torch.ones(4, 4, dtype=torch.bfloat16, requires_grad=True)
    wide = torch.ones(4, 4, requires_grad=True)
    make = partial(adam, lr=0.05, scale=0.04)
    ordinary_steps(make([wide]), wide.sum, 300)
    saved = make([x]).state_dict()
    for _ in range(30):
        optimizer = make([x])
        optimizer.load_state_dict(saved)
        ordinary_steps(optimizer, x.sum, 10)
        saved = optimizer.state_dict()
    assert torch.equal(x, wide.bfloat16()) and x[0, 0] < 0.98
    assert torch.equal(x + optimizer.state[x]["remainder"], wide)


def test_sparse_gradients_stay_sparse_and_match_dense_ones(ordinary):
    sparse = torch.nn.Embedding(6, 3, sparse=True)
    dense = torch.nn.Embedding.from_pretrained(sparse.weight.detach().clone(), freeze=False)
    for table in (sparse, dense):
        rows = torch.tensor([0, 2, 2])
        ordinary_steps(ordinary(table.parameters()), lambda t=table, r=rows: t(r).square().sum(), 5)
    assert sparse.weight.grad.is_sparse
    assert torch.equal(sparse.weight, dense.weight)
