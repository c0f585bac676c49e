"""A run goes from AdamW to our optimizers, and back."""

import copy
import io
from functools import partial

import cacute
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from conftest import flat, network, ordinary_steps
from ranks import assert_matches, on_ranks, sharded, train, twins
from torch.distributed.checkpoint import state_dict as checkpoints
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Adam, AdamW
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR, OneCycleLR

pytestmark = pytest.mark.filterwarnings("error:CaCu")
METHODS = [cacute.CaCuAdamW, cacute.CaCuSOAP]


def advance(model, optimizer, data, steps, scheduler=None):
    """Returns the highest loss on the way."""
    losses = []
    for _ in range(steps):
        ordinary_steps(optimizer, lambda: cross_entropy(model(data[0]), data[1]), 1)
        if scheduler:
            scheduler.step()
        losses.append(cross_entropy(model(data[0]), data[1]).item())
    return max(losses)


def through_file(saved):
    file = io.BytesIO()
    torch.save(saved, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def successor(model, make, saved):
    twin = copy.deepcopy(model)
    optimizer = make(twin.parameters())
    optimizer.load_state_dict(through_file(saved))
    return twin, optimizer


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (AdamW, cacute.CaCuAdamW),
        (partial(AdamW, maximize=True, eps=1e-3, betas=(0.8, 0.9)), cacute.CaCuAdamW),
        (partial(Adam, weight_decay=0.1), cacute.CaCuAdam),
    ],
)
def test_the_next_step_is_adamws(theirs, ours, data):
    data, model = (data[0].double(), data[1]), network().double()
    adamw = theirs(model.parameters(), lr=3e-3)
    advance(model, adamw, data, 50)
    twin, optimizer = successor(model, ours, adamw.state_dict())
    start = flat(model)
    advance(model, adamw, data, 1)
    advance(twin, optimizer, data, 1)
    assert (flat(twin) - flat(model)).norm() < 0.01 * (flat(model) - start).norm()
    assert optimizer.state[twin[0].weight]["step"] == 51


def test_the_loss_does_not_jump_either_way(ordinary, data):
    model = network()
    adamw = AdamW(model.parameters(), lr=1e-2, weight_decay=0)
    advance(model, adamw, data, 150)
    before = advance(model, adamw, data, 1)
    model, ours = successor(model, ordinary, adamw.state_dict())
    assert advance(model, ours, data, 50) < 1.05 * before
    ours.eval()
    before = cross_entropy(model(data[0]), data[1]).item()
    model, adamw = successor(model, AdamW, ours.state_dict_for_adamw())
    assert advance(model, adamw, data, 50) < 1.05 * before
    assert advance(model, adamw, data, 1) < before


@pytest.mark.parametrize("method", METHODS)
def test_soap_and_adam_hand_over_the_same_mean_gradient(method):
    weight = torch.nn.Parameter(torch.randn(6, 5, dtype=torch.float64))
    optimizer, mean = method([weight], betas=(0.9, 0.99)), 0
    for _ in range(12):
        weight.grad = torch.randn_like(weight)
        mean = 0.9 * mean + 0.1 * weight.grad
        optimizer.step()
    entry = optimizer.state_dict_for_adamw()["state"][0]
    torch.testing.assert_close(entry["exp_avg"], mean)
    assert entry.keys() == {"step", "exp_avg", "exp_avg_sq"} and entry["step"] == 12
    own = optimizer.state[weight]["exp_avg_sq"]
    torch.testing.assert_close(entry["exp_avg_sq"].sum(), own.sum())


@pytest.mark.parametrize(
    "schedule",
    [partial(CosineAnnealingLR, T_max=60), partial(OneCycleLR, max_lr=1e-2, total_steps=61)],
)
@pytest.mark.parametrize("method", METHODS)
def test_adamws_scheduler_goes_on(method, schedule, data):
    model = network()
    adamw = AdamW(model.parameters(), lr=1e-2)
    theirs = schedule(adamw)
    advance(model, adamw, data, 30, theirs)
    twin = copy.deepcopy(model)
    optimizer = method(twin.parameters())
    ours = schedule(optimizer)
    optimizer.load_state_dict(adamw.state_dict())
    ours.load_state_dict(theirs.state_dict())
    advance(model, adamw, data, 20, theirs)
    rate = optimizer.param_groups[0]["lr"]
    advance(twin, optimizer, data, 1, ours)
    assert optimizer.last_step.effective_rates[0] == pytest.approx(rate, rel=1e-6)
    advance(twin, optimizer, data, 19, ours)
    assert ours.get_last_lr() == theirs.get_last_lr()


def test_a_scheduler_that_was_left_in_our_units_is_refused(data):
    model = network()
    optimizer = cacute.CaCuAdamW(model.parameters())
    scheduler = LambdaLR(optimizer, lambda _: 0.9)
    optimizer.load_state_dict(AdamW(model.parameters()).state_dict())
    advance(model, optimizer, data, 1, scheduler)
    before = flat(model)
    with pytest.raises(ValueError, match="load its scheduler's too"):
        advance(model, optimizer, data, 1)
    assert torch.equal(flat(model), before)


def test_the_taken_run_resumes_bit_for_bit_and_takes_new_groups(ordinary, data):
    model = network()
    adamw = AdamW(model.parameters(), weight_decay=0)
    advance(model, adamw, data, 10)
    model, optimizer = successor(model, ordinary, adamw.state_dict())
    advance(model, optimizer, data, 5)
    twin, resumed = successor(model, ordinary, optimizer.state_dict())
    advance(model, optimizer, data, 5)
    advance(twin, resumed, data, 5)
    assert torch.equal(flat(twin), flat(model))
    resumed.add_param_group({"params": [torch.zeros(2, requires_grad=True)]})
    assert resumed.param_groups[1]["lr"] == resumed.param_groups[1]["unit_lr"] == 1e-3


def test_pretrained_gives_up_adamws_rate(data):
    model = network()
    adamw = AdamW(model.parameters(), lr=1e-6)
    advance(model, adamw, data, 30)
    run = successor(model, partial(cacute.CaCuAdamW, pretrained=False), adamw.state_dict())
    advance(*run, data, 100)
    assert run[1].last_step.effective_rates[0] > 1e-3


def test_moments_that_are_copied_by_hand_are_kept(ordinary, data):
    model = network()
    adamw = AdamW(model.parameters())
    advance(model, adamw, data, 40)
    optimizer = ordinary(model.parameters())
    optimizer.state.update({p: copy.deepcopy(entry) for p, entry in adamw.state.items()})
    advance(model, optimizer, data, 1)
    entry, theirs = optimizer.state[model[0].weight], adamw.state[model[0].weight]
    assert entry["step"] == 41
    expected = 0.98 * theirs["exp_avg_sq"] + 0.02 * model[0].weight.grad.square()
    assert entry["exp_avg_sq"].sum().item() == pytest.approx(expected.sum().item(), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda p: AdamW(p, amsgrad=True), "amsgrad"),
        (lambda p: AdamW(p, lr=0), "set unit_lr"),
        (lambda p: AdamW(p[:2]), r"2 parameter\(s\) in AdamW's state"),
        (lambda p: AdamW([{"params": p[:2]}, {"params": p[2:]}]), "2 parameter group"),
        (lambda p: AdamW(p[::-1]), r"has shape \[2\] in the checkpoint"),
        (torch.optim.Adamax, "not saved by"),
    ],
)
def test_a_state_that_cannot_be_taken_changes_nothing(make, cause, data):
    model = network()
    theirs, optimizer = make(list(model.parameters())), cacute.CaCuAdamW(model.parameters())
    advance(model, theirs, data, 2)
    advance(model, optimizer, data, 3)
    with pytest.raises(ValueError, match=cause):
        optimizer.load_state_dict(theirs.state_dict())
    assert optimizer.param_groups[0]["lr"] == 1 and optimizer.param_groups[0]["unit_lr"] is None
    assert optimizer.state[model[0].weight]["step"] == 3


def test_the_other_kind_of_decay_is_pointed_out():
    model = network()
    saved = Adam(model.parameters(), weight_decay=0.1).state_dict()
    saved["param_groups"][0]["decoupled_weight_decay"] = False
    with pytest.warns(UserWarning, match="CaCuAdam would keep it"):
        cacute.CaCuAdamW(model.parameters()).load_state_dict(saved)


def test_handing_over_keeps_the_users_keys_and_drops_the_schedules(data):
    model = network()
    groups = [{"params": model[0].parameters(), "name": "first"}, {"params": model[2].parameters()}]
    groups[1]["lr"] = 0
    optimizer = cacute.CaCuAdamW(groups)
    advance(model, optimizer, data, 30, LambdaLR(optimizer, lambda _: 1))
    first, frozen = optimizer.state_dict_for_adamw()["param_groups"]
    assert first["name"] == "first" and "initial_lr" not in first and frozen["lr"] == 0
    assert first["lr"] == pytest.approx(optimizer.last_step.effective_rates[0], rel=0.3)


@on_ranks(2)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("wrapper", ["fully_shard", "zero"])
def test_shards_change_hands_as_one_process_does(method, wrapper):
    model, alone = twins()
    model = sharded(model) if wrapper == "fully_shard" else DistributedDataParallel(model)

    def make(kind):
        is_zero = wrapper == "zero"
        return (
            ZeroRedundancyOptimizer(model.parameters(), kind)
            if is_zero
            else kind(model.parameters())
        )

    def saved_by(optimizer, export):
        if wrapper != "zero":
            return getattr(optimizer, export)()
        optimizer.consolidate_state_dict()
        message = [getattr(optimizer, export)() if dist.get_rank() == 0 else None]
        dist.broadcast_object_list(message)
        return message[0]

    optimizer, lone = make(AdamW), AdamW(alone.parameters())
    for kind, export in ((method, "state_dict"), (AdamW, "state_dict_for_adamw")):
        train(model, optimizer, range(4))
        train(alone, lone, range(4), whole=True)
        saved, lone_saved = saved_by(optimizer, export), getattr(lone, export)()
        optimizer, lone = make(kind), kind(alone.parameters())
        optimizer.load_state_dict(saved)
        lone.load_state_dict(lone_saved)
    train(model, optimizer, range(4))
    train(alone, lone, range(4), whole=True)
    assert_matches(model, alone, tolerance=1e-8 if method is cacute.CaCuAdamW else 2e-3)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_of_a_taken_run_keeps_its_unit(data, tmp_path):
    model = network()
    adamw = AdamW(model.parameters())
    advance(model, adamw, data, 5)
    model, optimizer = successor(model, cacute.CaCuAdamW, adamw.state_dict())
    advance(model, optimizer, data, 5)
    dcp.save(checkpoints.get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path)
    twin = copy.deepcopy(model)
    twin.zero_grad()
    fresh = cacute.CaCuAdamW(twin.parameters())
    saved = checkpoints.get_optimizer_state_dict(twin, fresh)
    dcp.load(saved, checkpoint_id=tmp_path)
    checkpoints.set_optimizer_state_dict(twin, fresh, saved)
    advance(model, optimizer, data, 5)
    advance(twin, fresh, data, 5)
    assert torch.equal(flat(twin), flat(model))
