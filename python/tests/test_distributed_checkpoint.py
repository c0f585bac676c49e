"""`torch.distributed.checkpoint`, which loads into the state of a fresh optimizer."""

import copy
from pathlib import Path

import cacute
import cacute.checkpoint
import pytest
import torch
import torch.distributed.checkpoint as dcp
from conftest import flat
from ranks import assert_matches, layers, on_ranks, run_on_ranks, sharded, train, twins, values_of
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.nn.parallel import DistributedDataParallel

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def state_of(model, optimizer, **options):
    both = get_state_dict(model, optimizer, options=StateDictOptions(**options))
    return dict(zip(["model_state_dict", "optim_state_dict"], both, strict=True))


def load(folder, model, optimizer, is_earlier=False, **options):
    state = state_of(model, optimizer, **options)
    dcp.load(
        state, checkpoint_id=folder, planner=cacute.checkpoint.Planner() if is_earlier else None
    )
    set_state_dict(model, optimizer, **state, options=StateDictOptions(**options))


def small():
    model = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 1)).double()
    model[0].weight.requires_grad_(False)
    return model


def fit(model, optimizer, steps):
    x = torch.linspace(-1, 2, 24, dtype=torch.float64).view(8, 3).sin()
    for _ in range(steps):
        optimizer.step(lambda: (model(x) - x[:, :1] ** 2).square().mean())
    return flat(model)


@pytest.mark.parametrize("saved_after", [0, 4])
@pytest.mark.parametrize("with_planner", [False, True])
def test_every_method_goes_on_bit_for_bit(make, saved_after, with_planner, tmp_path):
    model, twin = small(), small()
    optimizer, resumed = make(model.parameters(), lr=0.5), make(twin.parameters())
    fit(model, optimizer, saved_after)
    optimizer.zero_grad()
    dcp.save(state_of(model, optimizer), checkpoint_id=tmp_path)
    load(tmp_path, twin, resumed, with_planner)
    assert resumed.param_groups[0]["lr"] == optimizer.param_groups[0]["lr"] == 0.5
    assert torch.equal(fit(twin, resumed, 4), fit(model, optimizer, 4))


@pytest.mark.parametrize("is_distributed", [False, True])
def test_a_run_of_format_version_2_goes_on_at_its_pace(is_distributed, tmp_path):
    saved = torch.load(Path(__file__).parents[2] / "tests/formats/run-cacuadamw-v2.pt")
    inner = [nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh()]
    model = nn.Sequential(*inner, nn.Linear(8, 1)).double()
    optimizer = cacute.CaCuAdamW([{"params": p} for p in model.parameters()])
    if is_distributed:
        both = {"model_state_dict": saved["model"], "optim_state_dict": saved["by_name"]}
        dcp.save(both, checkpoint_id=tmp_path)
        load(tmp_path, model, optimizer, is_earlier=True)
    else:
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
    # These are the rates that the release itself went on with.
    for step, rates in enumerate(saved["next_rates"]):
        x = torch.randn(8, 3, dtype=torch.float64)
        optimizer.zero_grad()
        (model(x) - 20 * x[:, :1].abs()).square().mean().backward()
        optimizer.step()
        assert optimizer.last_step.effective_rates == pytest.approx(
            rates, rel=0.01 if step else 1e-9
        )


@pytest.mark.parametrize("is_flat", [False, True])
def test_the_planner_leaves_another_optimizer_alone_and_takes_over_from_adamw(is_flat, tmp_path):
    def made(model, method):
        return [method([model[0].bias]), torch.optim.AdamW(model[2].parameters())]

    model, twin = small(), small()
    optimizers, resumed = made(model, torch.optim.AdamW), made(twin, cacute.CaCuAdamW)
    model(torch.ones(3, dtype=torch.float64)).backward()
    for optimizer in optimizers:
        optimizer.step()
    options = {"flatten_optimizer_state_dict": is_flat}
    dcp.save(state_of(model, optimizers, **options), checkpoint_id=tmp_path)
    load(tmp_path, twin, resumed, is_earlier=True, **options)
    assert resumed[0].param_groups[0]["unit_lr"] == 1e-3
    for theirs, ours in zip(optimizers, resumed, strict=True):
        for expected, found in zip(theirs.state.values(), ours.state.values(), strict=True):
            assert torch.equal(found["exp_avg"], expected["exp_avg"])


def test_asking_for_the_state_changes_no_step(make):
    model = small()
    twin = copy.deepcopy(model)
    optimizer = make(model.parameters())
    state_of(model, optimizer)
    assert torch.equal(fit(model, optimizer, 3), fit(twin, make(twin.parameters()), 3))


def test_a_group_with_lr_0_and_a_backward_before_the_load(ordinary, tmp_path):
    def made(model):
        return ordinary(
            [{"params": model[0].parameters(), "lr": 0}, {"params": model[2].parameters()}]
        )

    model, twin = small(), small()
    optimizer, resumed = made(model), made(twin)
    fit(model, optimizer, 3)
    dcp.save(state_of(model, optimizer), checkpoint_id=tmp_path)
    twin(torch.ones(3, dtype=torch.float64)).backward()
    load(tmp_path, twin, resumed)
    for one in (optimizer, resumed):
        one.zero_grad()
        one.param_groups[0]["lr"] = 1
    assert torch.equal(fit(twin, resumed, 3), fit(model, optimizer, 3))


def saves_sharded(folder, method, options):
    model = sharded(layers())
    optimizer = train(model, method(model.parameters()), range(13))
    dcp.save(state_of(model, optimizer, **options), checkpoint_id=folder)


def resumes(folder, method, options, wrap):
    alone = layers()
    model = wrap(layers())
    optimizer = method(model.parameters())
    load(folder, model, optimizer, **options)
    train(model, optimizer, range(13, 25))
    train(alone, method(alone.parameters()), whole=True)
    assert_matches(model, alone)


@pytest.mark.parametrize("options", [{}, {"flatten_optimizer_state_dict": True}], ids=str)
def test_two_ranks_resume_on_one_and_on_three(adam, options, tmp_path):
    run = {"folder": tmp_path, "method": adam, "options": options}
    run_on_ranks(2, saves_sharded, **run)
    run_on_ranks(1, resumes, **run, wrap=copy.copy)
    run_on_ranks(3, resumes, **run, wrap=sharded)


@pytest.mark.parametrize("from_rank_0", [False, True])
@on_ranks(2)
def test_full_state_dicts(from_rank_0):
    for method, wrap, with_closure in [
        (cacute.CaCuAdamW, sharded, False),
        (cacute.CaCuSOAP, sharded, False),
        (cacute.CaCuLBFGS, DistributedDataParallel, True),
        (cacute.CaCuSGD, DistributedDataParallel, True),
    ]:
        model, twin = map(wrap, twins())
        optimizer, resumed = method(model.parameters()), method(twin.parameters())
        train(model, optimizer, range(3), with_closure=with_closure)
        saved = state_of(model, optimizer, full_state_dict=True, cpu_offload=from_rank_0)
        options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=from_rank_0)
        set_model_state_dict(twin, saved["model_state_dict"], options=options)
        set_optimizer_state_dict(twin, resumed, saved["optim_state_dict"], options=options)
        train(model, optimizer, range(3, 6), with_closure=with_closure)
        train(twin, resumed, range(3, 6), with_closure=with_closure)
        assert torch.equal(values_of(model), values_of(twin)), method


@pytest.mark.parametrize("method", [cacute.CaCuAdamW, cacute.CaCuSOAP])
@on_ranks(3)
def test_the_state_of_one_process_is_sharded_as_it_is_used(method):
    alone = layers()
    peer = train(alone, method(alone.parameters()), range(13), whole=True)
    model = sharded(copy.deepcopy(alone))
    optimizer = method(model.parameters())
    optimizer.load_state_dict(peer.state_dict())
    train(model, optimizer, range(13, 25))
    train(alone, peer, range(13, 25), whole=True)
    assert_matches(model, alone)
