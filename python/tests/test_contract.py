"""The contract of `torch.optim`, over the inputs with which PyTorch tests its own AdamW.

AdamW runs every test too, which shows that the test asks for nothing but the contract.
"""

import copy

import cacute
import pytest
import torch
from torch import nn
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

pytest.importorskip("expecttest")
# Importing PyTorch's test library would otherwise forbid other tests to set the backends' flags.
with torch.backends.__allow_nonbracketed_mutation():
    from torch.testing._internal import common_optimizers

ADAMW = next(one for one in common_optimizers.optim_db if one.optim_cls is torch.optim.AdamW)
INPUTS = common_optimizers._get_optim_inputs_including_global_cliquey_kwargs(
    "cpu", torch.float32, ADAMW
)
UNSERVED = ("amsgrad", "capturable", "differentiable")
SERVED = [one for one in INPUTS if not any(map(one.kwargs.get, UNSERVED))]
REFUSED = [one for one in INPUTS if one not in SERVED]
ERRORS = ADAMW.optim_error_inputs_func(device="cpu", dtype=torch.float32)
OURS = [cacute.CaCuAdamW, cacute.CaCuSOAP]

pytestmark = pytest.mark.filterwarnings("ignore:.*looks like a rate for AdamW")


@pytest.fixture(params=[torch.optim.AdamW, *OURS], ids=lambda method: method.__name__)
def method(request):
    return request.param


@pytest.fixture(params=SERVED, ids=lambda one: one.desc)
def options(request):
    return copy.deepcopy(request.param.kwargs)


def parameters(dtype=torch.float32):
    return [nn.Parameter(torch.randn(shape, dtype=dtype)) for shape in [(5, 3), (3,), ()]]


def step_on_noise(optimizer, steps=3, seed=0):
    generator = torch.Generator().manual_seed(seed)
    for _ in range(steps):
        for group in optimizer.param_groups:
            for p in group["params"]:
                p.grad = torch.randn(p.shape, dtype=p.dtype, generator=generator)
        optimizer.step()


def assert_equal(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize("error", ERRORS, ids=lambda one: one.optimizer_error_input.desc)
def test_bad_input_raises_or_warns_as_adamw_does(method, error):
    given = error.optimizer_error_input
    params = parameters() if given.params is None else copy.deepcopy(given.params)
    if method in OURS and "both floats or both Tensors" in given.desc:
        # An earlier release took these, and so must every later one.
        assert method(params, **given.kwargs).param_groups[0]["betas"][1] == pytest.approx(0.99)
        return
    expect = pytest.warns if issubclass(error.error_type, Warning) else pytest.raises
    with expect(error.error_type):
        method(params, **given.kwargs)


@pytest.mark.parametrize("ours", OURS)
@pytest.mark.parametrize("given", REFUSED, ids=lambda one: one.desc)
def test_what_is_not_served_is_refused_by_name(ours, given):
    asked = "|".join(name for name in UNSERVED if given.kwargs.get(name))
    with pytest.raises(ValueError, match=asked):
        ours(parameters(), **given.kwargs)
    with pytest.raises(ValueError, match=asked):
        ours([{"params": parameters(), **given.kwargs}])


def test_the_loss_goes_the_way_that_was_asked_for(method, options):
    weight, bias, _ = parameters()
    inputs, optimizer = torch.randn(5), method([weight, bias], **options)

    def closure():
        optimizer.zero_grad()
        loss = (inputs @ weight + bias).square().sum()
        loss.backward()
        return loss

    first, *_, last = (optimizer.step(closure).item() for _ in range(20))
    assert last > first if options.get("maximize") else last < first


def test_zero_gradients_move_nothing_without_decay(method, options):
    params = parameters()
    before, optimizer = copy.deepcopy(params), method(params, **options | {"weight_decay": 0})
    for p in params:
        p.grad = torch.zeros_like(p)
    assert_equal(optimizer.step(lambda: torch.tensor([1])), torch.tensor([1]))
    assert optimizer.step(lambda: None) is None
    assert optimizer.step(lambda: torch.tensor(2.0)) == 2
    assert_equal(params, before)


def test_momentum_goes_on_through_a_zero_gradient(method):
    params = parameters()
    optimizer = method(params, weight_decay=0)
    step_on_noise(optimizer)
    before = copy.deepcopy(params)
    optimizer.zero_grad(set_to_none=False)
    optimizer.step(lambda: torch.tensor(0.0))
    assert optimizer.state[params[0]]["step"] == 4
    assert not torch.equal(params[0], before[0])


def test_parameters_without_gradients_stay(method, options):
    params = [torch.randn(2, 3), torch.randn(3)]
    before, optimizer = copy.deepcopy(params), method(params, **options)
    optimizer.step()
    optimizer.step(lambda: torch.tensor([1]))
    assert_equal(params, before)
    assert not optimizer.state


def test_a_step_leaves_the_gradients_as_they_are(method, options):
    params = parameters()
    sum(p.square().sum() for p in params).backward()
    before = [(p.grad, p.grad.clone(), p.grad._version) for p in params]
    method(params, **options).step()
    for p, (held, values, version) in zip(params, before, strict=True):
        assert p.grad is held and p.grad._version == version
        assert_equal(p.grad, values)


def test_complex_parameters_move_as_their_real_views(method, options):
    if options.get("fused") and method is torch.optim.AdamW:
        pytest.skip("AdamW's fused kernel takes no complex parameter")
    complex_ones = parameters(torch.complex64)
    real_ones = [nn.Parameter(torch.view_as_real(p.detach()).clone()) for p in complex_ones]
    optimizers = [method(params, **options) for params in (complex_ones, real_ones)]
    for _ in range(30):
        for one, real in zip(complex_ones, real_ones, strict=True):
            one.grad = torch.randn_like(one)
            real.grad = torch.view_as_real(one.grad).clone()
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(list(map(torch.view_as_real, complex_ones)), real_ones)


def test_a_duplicated_group_is_refused_and_changes_nothing(method, options):
    params = parameters()
    optimizer = method(params, **options)
    with pytest.raises(ValueError, match="more than one parameter group"):
        optimizer.add_param_group({"params": params[:1]})
    assert len(optimizer.param_groups) == 1


def test_a_state_loads_into_an_optimizer_whose_groups_were_duplicated(method, options):
    params = parameters()
    optimizer = method(params, **options)
    step_on_noise(optimizer)
    twins = copy.deepcopy(params)
    loaded = method(twins, **options)
    loaded.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    saved = copy.deepcopy(optimizer.state_dict())
    loaded.param_groups.extend(loaded.param_groups)
    assert loaded.state_dict()["param_groups"][-1] == saved["param_groups"][-1]


def test_a_saved_group_is_the_live_one(method, options):
    optimizer = method(parameters(), **options)
    step_on_noise(optimizer)
    assert optimizer.state_dict()["param_groups"] == [
        optimizer.param_groups[0] | {"params": [0, 1, 2]}
    ]


def test_the_defaults_make_another_optimizer(method):
    first = method(parameters(), eps=1e-5)
    first.defaults.pop("decoupled_weight_decay", None)
    assert method(parameters(), **first.defaults).defaults.items() >= first.defaults.items()


@pytest.mark.parametrize("ours", [*OURS, cacute.CaCuAdam])
@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize("kernel", [{}, {"foreach": True}, {"fused": True}], ids=str)
def test_an_adamw_that_loads_our_state_raises_before_it_changes_a_weight(ours, steps, kernel):
    params = parameters()
    optimizer, adamw = ours(params, eps=1e-5), torch.optim.AdamW(params, **kernel)
    step_on_noise(optimizer, steps)
    before = copy.deepcopy(params)
    with pytest.raises(KeyError):
        adamw.load_state_dict(optimizer.state_dict())
        step_on_noise(adamw)
    assert_equal(params, before)


@pytest.mark.parametrize("as_step", [float, int, torch.tensor])
def test_a_run_resumes_with_its_steps_saved_as_any_number(method, options, as_step):
    params = parameters()
    optimizer = method(params, **options)
    step_on_noise(optimizer)
    saved, twins = copy.deepcopy(optimizer.state_dict()), copy.deepcopy(params)
    for entry in saved["state"].values():
        entry["step"] = as_step(float(entry["step"]))
    resumed = method(twins, **options)
    resumed.load_state_dict(saved)
    for one in (optimizer, resumed):
        step_on_noise(one, seed=1)
    assert_equal(twins, params)


def test_a_copy_goes_on_alike(method, options):
    optimizer = method(parameters(), **options)
    step_on_noise(optimizer)
    twin = copy.deepcopy(optimizer)
    for one in (optimizer, twin):
        step_on_noise(one, seed=1)
    assert_equal(twin.param_groups[0]["params"], optimizer.param_groups[0]["params"])


def test_a_group_overrides_the_keywords(method, options):
    moving, frozen = parameters(), parameters()
    before = copy.deepcopy(moving + frozen)
    step_on_noise(method([{"params": moving}, {"params": frozen, "lr": 0}], **options), steps=30)
    assert not torch.equal(moving[0], before[0])
    assert_equal(frozen, before[3:])


def test_step_hooks_run_once_and_in_order(method):
    optimizer, calls = method(parameters()), []
    with (
        register_optimizer_step_pre_hook(lambda *_: calls.append("global before")),
        optimizer.register_step_pre_hook(lambda *_: calls.append("before")),
        optimizer.register_step_post_hook(lambda *_: calls.append("after")),
        register_optimizer_step_post_hook(lambda *_: calls.append("global after")),
    ):
        step_on_noise(optimizer, steps=1)
    step_on_noise(optimizer, steps=1)
    assert calls == ["global before", "before", "after", "global after"]


def test_state_hooks_see_and_change_what_is_saved_and_loaded(method):
    params = parameters()
    optimizer, calls = method(params), []
    step_on_noise(optimizer)

    def halve_rate(_, saved):
        calls.append(saved["note"])
        return saved | {"param_groups": [g | {"lr": g["lr"] / 2} for g in saved["param_groups"]]}

    optimizer.register_state_dict_pre_hook(lambda own: calls.append(len(own.state)))
    optimizer.register_state_dict_post_hook(lambda _, saved: saved | {"note": "kept"})
    optimizer.register_load_state_dict_pre_hook(halve_rate)
    optimizer.register_load_state_dict_post_hook(lambda own: calls.append(len(own.state)))
    rate = optimizer.param_groups[0]["lr"]
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == [3, "kept", 3]
    assert optimizer.param_groups[0]["lr"] == rate / 2


def test_what_a_hook_adds_to_the_state_is_saved(method):
    optimizer = method(parameters())
    step_on_noise(optimizer)
    optimizer.register_state_dict_pre_hook(lambda own: own.state.update(note=1))
    assert optimizer.state_dict()["state"]["note"] == 1


def test_names_of_parameters_are_kept(method, options):
    model = nn.Linear(2, 2)
    optimizer = method(model.named_parameters(), **options)
    step_on_noise(optimizer)
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.param_groups[0]["param_names"] == ["weight", "bias"]
    assert "lr" in repr(optimizer)
