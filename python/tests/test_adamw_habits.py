"""What users of AdamW do, beyond the contract that PyTorch tests."""

import copy
import gc
import weakref
from unittest import mock

import cacute
import pytest
import torch
from conftest import flat, network, ordinary_steps
from torch import nn
from torch.nn.functional import cross_entropy

pytestmark = pytest.mark.filterwarnings("error:CaCu")


@pytest.mark.parametrize("loop", ["ordinary", "closure", "closure with backward"])
def test_maximizing_is_minimising_the_negative(ordinary, data, loop):
    x, y = data[0].double(), data[1]
    falling = network().double()
    climbing = copy.deepcopy(falling)
    for model, sign in ((falling, 1), (climbing, -1)):
        optimizer = ordinary(model.parameters(), maximize=sign < 0, weight_decay=0.1)

        def closure(model=model, sign=sign, optimizer=optimizer):
            optimizer.zero_grad()
            loss = sign * cross_entropy(model(x), y)
            if loop != "closure":
                loss.backward()
            return loss

        for _ in range(20):
            optimizer.step(closure) if loop != "ordinary" else (closure(), optimizer.step())
    torch.testing.assert_close(flat(climbing), flat(falling))


def test_one_group_may_climb_while_another_falls():
    low, high = nn.Parameter(torch.ones(3).double()), nn.Parameter(torch.ones(3).double())
    groups = [{"params": [low]}, {"params": [high], "maximize": True}]
    optimizer = cacute.CaCuAdamW(groups, weight_decay=0)

    def saddle():
        return (low - 2).square().sum() - (high + 1).square().sum() + 0.1 * low @ high

    for _ in range(500):
        optimizer.zero_grad()
        optimizer.step(saddle)
    assert low.grad.abs().max() < 0.1 and high.grad.abs().max() < 0.1


def test_every_method_takes_the_flags_that_change_nothing_and_refuses_the_others(make):
    flags = dict.fromkeys(["amsgrad", "capturable", "differentiable", "maximize"], False)
    optimizer = make(network().parameters(), foreach=True, fused=None, **flags)
    assert optimizer.param_groups[0].keys() == make(network().parameters()).param_groups[0].keys()
    takes_maximize = hasattr(optimizer, "state_dict_for_adamw")
    for name in flags.keys() - ({"maximize"} if takes_maximize else set()):
        with pytest.raises(ValueError, match=f"{name} is not supported"):
            optimizer.add_param_group({"params": network().parameters(), name: True})
    assert len(optimizer.param_groups) == 1


def test_a_closure_that_returns_no_loss_and_makes_no_gradient_is_still_refused(data):
    model = network()
    with pytest.raises(ValueError, match="got tuple"):
        cacute.CaCuAdamW(model.parameters()).step(lambda: (model(data[0]).sum(), "outputs"))


def test_groups_are_checked_together_once_and_later_against_one_stand_in():
    params = [torch.zeros(2, requires_grad=True) for _ in range(30)]
    make, sizes = cacute._core.make, []

    def counted(method, groups):
        sizes.append(len(groups))
        return make(method, groups)

    with mock.patch.object(cacute._core, "make", counted):
        optimizer = cacute.CaCuAdamW([{"params": [p]} for p in params[:20]])
        for p in params[20:]:
            optimizer.add_param_group({"params": [p]})
    assert sizes == [20] + [2] * 10
    with pytest.raises(ValueError, match="in group 30"):
        optimizer.add_param_group({"params": network().parameters(), "averaging": True})


def test_the_groups_may_be_cleared_and_given_again(make, data):
    optimizer, model = make(network().parameters()), network()
    optimizer.param_groups.clear()
    optimizer.add_param_group({"params": model.parameters()})
    before = flat(model)
    optimizer.step(lambda: cross_entropy(model(data[0]), data[1]))
    assert not torch.equal(flat(model), before)


def test_parameters_that_a_trainer_replaces_are_freed(make):
    model = network()
    optimizer, old = make(model.parameters()), weakref.ref(model[0].weight)
    optimizer.state_dict()
    model = network()
    optimizer.param_groups[0]["params"] = list(model.parameters())
    gc.collect()
    assert old() is None


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="this torch has no grad_dtype")
@pytest.mark.parametrize("with_closure", [False, True])
def test_a_wide_gradient_of_narrow_weights_is_used_whole(adam, with_closure):
    weight = nn.Parameter(torch.ones(4, 3, dtype=torch.bfloat16))
    weight.grad_dtype = torch.float32
    optimizer, gradient = adam([weight]), torch.full((4, 3), 1 + 2.0**-12)

    def closure():
        weight.grad = gradient.clone()

    optimizer.step(closure) if with_closure else (closure(), optimizer.step())
    torch.testing.assert_close(
        optimizer.state[weight]["exp_avg"], 0.1 * gradient, rtol=1e-6, atol=0
    )
    torch.testing.assert_close(weight.grad, gradient, rtol=0, atol=0)


class OpaqueSine(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(context, incoming):
        (x,) = context.saved_tensors
        return torch.from_numpy(incoming.detach().numpy() * x.detach().cos().numpy())


def test_a_backward_that_is_an_opaque_kernel_is_noticed(data):
    x, model = data[0].double(), network().double()

    def report_with(sine):
        twin = copy.deepcopy(model)
        optimizer = cacute.CaCuAdGD(twin.parameters())
        optimizer.step(lambda: twin[2](sine(twin[0](x))).square().mean())
        return optimizer.last_step

    with pytest.warns(UserWarning, match="no second derivative.*OpaqueSine"):
        opaque = report_with(OpaqueSine.apply)
    exact = report_with(torch.sin)
    assert opaque.curvature_source != exact.curvature_source
    assert opaque.curvature == pytest.approx(exact.curvature, rel=1e-4)


def test_a_hook_that_only_passes_the_gradient_on_is_not_taken_for_one(data):
    model = network()
    model[2].register_full_backward_hook(lambda *_: None)
    cacute.CaCuAdGD(model.parameters()).step(lambda: model(data[0]).mean())


class Replayed(torch.autograd.Function):
    """As a CUDA graph does, it writes each gradient into the same memory."""

    @staticmethod
    def forward(context, x, memory):
        context.slope, context.memory = x.detach().sinh(), memory
        return x.cosh().sum()

    @staticmethod
    def backward(context, incoming):
        return context.memory.copy_(incoming.detach() * context.slope).detach(), None


def test_the_first_gradient_outlives_the_next_call_of_the_closure():
    x, memory = nn.Parameter(torch.randn(8)), torch.empty(8)
    optimizer, expected = cacute.CaCuSGD([x]), x.detach().sinh()
    with pytest.warns(UserWarning, match="no second derivative"):
        optimizer.step(lambda: Replayed.apply(x, memory))
    assert torch.equal(x.grad, expected)


@pytest.mark.parametrize("steps_before", [0, 2])
def test_an_interrupt_while_the_state_is_written_comes_after_the_whole_step(data, steps_before):
    model = network()
    optimizer, hashes = cacute.CaCuAdamW(model.parameters()), []
    ordinary_steps(optimizer, lambda: cross_entropy(model(data[0]), data[1]), steps_before)
    cross_entropy(model(data[0]), data[1]).backward()
    version = model[0].weight._version

    def interrupted_hash(tensor):
        if model[0].weight._version > version:
            hashes.append(tensor)
            if len(hashes) == 2:
                raise KeyboardInterrupt
        return id(tensor)

    with mock.patch.object(nn.Parameter, "__hash__", interrupted_hash, create=True):
        with pytest.raises(KeyboardInterrupt):
            optimizer.step()
        step = [optimizer.state[p]["step"] for p in model.parameters()]
    assert step == [steps_before + 1] * 4


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e30])
def test_float32_gradients_serve_over_the_range_that_the_manual_states(data, scale):
    plain = network()
    scaled = copy.deepcopy(plain)
    for model, factor in ((plain, 1), (scaled, scale)):
        optimizer = cacute.CaCuAdamW(model.parameters())
        ordinary_steps(
            optimizer, lambda m=model, f=factor: f * cross_entropy(m(data[0]), data[1]), 100
        )
    losses = [cross_entropy(model(data[0]), data[1]).item() for model in (plain, scaled)]
    assert losses[1] < 1.5 * losses[0]
