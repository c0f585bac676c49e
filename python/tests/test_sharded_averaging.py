"""Averaging and CaCuSOAP on several ranks."""

import copy
from contextlib import nullcontext
from functools import partial

import cacute
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from conftest import ORDINARY
from ranks import (
    assert_matches,
    collectives,
    layers,
    loss_of,
    of_all_ranks,
    on_ranks,
    ranks_agree,
    run_on_ranks,
    sharded,
    train,
    twins,
    values_of,
)
from test_distributed_checkpoint import load, state_of
from test_sharding import in_groups, own, tensor_parallel, wrap
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

# Two or three ranks cut no block of 2 in these layers' rows. Rounding grows in the bases, where
# eigenvalues are close.
EVEN_SOAP = partial(cacute.CaCuSOAP, block_size=2)
TOLERANCE = 1e-6


def even_layers():
    inner = [nn.Linear(5, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 12)]
    return nn.Sequential(*inner, nn.LayerNorm(12), nn.AdaptiveAvgPool1d(2))


def matches_in_both_modes(wrapper, method, make):
    model, alone = twins(make)
    model, optimizer = wrap(wrapper, model, method)
    train(model, optimizer, range(15), whole=wrapper == "tp")
    peer = train(alone, method(in_groups(alone)), range(15), whole=True)
    for one in (optimizer, peer):
        one.eval()
    with torch.no_grad():
        # A root module of `fully_shard` keeps the weights that it has gathered for this.
        torch.testing.assert_close(loss_of(model, 0, True), loss_of(alone, 0, True))
    for one in (optimizer, peer):
        one.train()
    train(model, optimizer, range(15, 30), whole=wrapper == "tp")
    train(alone, peer, range(15, 30), whole=True)
    assert_matches(model, alone, TOLERANCE)


@pytest.mark.parametrize(
    ("wrapper", "ranks", "method", "make"),
    [
        ("fsdp", 3, ORDINARY["averaged"], layers),
        ("tp", 2, ORDINARY["averaged"], layers),
        ("zero", 3, cacute.CaCuSOAP, layers),
        ("fsdp", 2, EVEN_SOAP, even_layers),
        ("fsdp", 3, EVEN_SOAP, even_layers),
    ],
)
def test_matches_one_process_in_both_modes(wrapper, ranks, method, make):
    run_on_ranks(ranks, matches_in_both_modes, wrapper=wrapper, method=method, make=make)


@pytest.mark.parametrize("wrapper", ["fsdp", "zero"])
@on_ranks(2)
def test_weights_that_were_loaded_or_pruned_stay(wrapper):
    model, optimizer = wrap(wrapper, layers(), cacute.CaCuSOAP)
    train(model, optimizer, range(30))
    earlier, expected = copy.deepcopy(model.state_dict()), values_of(model)
    train(model, optimizer, range(30, 50))
    model.load_state_dict(earlier)
    for mode in (optimizer.eval, optimizer.train):
        mode()
        assert torch.equal(values_of(model), expected)
    train(model, optimizer, range(50, 60))
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.mul_(parameter > 0)
    pruned = values_of(model) == 0
    optimizer.eval()
    assert torch.equal(values_of(model) == 0, pruned)


@pytest.mark.parametrize("wrapper", ["fsdp", "zero"])
@on_ranks(2)
def test_a_wild_batch_and_a_step_in_eval_mode_are_as_in_one_process(wrapper):
    model, alone = twins()
    model, optimizer = wrap(wrapper, model, ORDINARY["averaged"])
    for one, its in [(model, optimizer), (alone, ORDINARY["averaged"](in_groups(alone)))]:
        for step in range(30):
            its.zero_grad()
            (loss_of(one, step, whole=one is alone) * (1e30 if step in (0, 20) else 1)).backward()
            with torch.inference_mode(step % 2 == 0):
                its.step()
            if step % 7 == 0:
                its.eval()
    assert_matches(model, alone)


@pytest.mark.parametrize("is_apart", [False, True])
@on_ranks(2)
def test_a_weight_that_two_pipeline_stages_share_stays_equal_or_is_refused(is_apart):
    tied = nn.Linear(5, 2, bias=False)
    stage = layers(width=14 if dist.get_rank() == 0 else 200)
    parts = [[tied.weight], [*stage.parameters()]]
    optimizers = [cacute.CaCuSOAP(p) for p in (parts if is_apart else [[*parts[0], *parts[1]]])]
    refusal = pytest.raises(RuntimeError, match=r"parameter 0.*an optimizer of its own")
    with nullcontext() if is_apart else refusal:
        for step in range(20):
            tied.zero_grad()
            stage.zero_grad()
            (loss_of(tied, step) + loss_of(stage, step)).backward()
            dist.all_reduce(tied.weight.grad)
            for optimizer in optimizers:
                optimizer.step()
    assert ranks_agree(tied) == is_apart


@on_ranks(2)
def test_ranks_that_sweep_an_option_from_one_start_are_left_alone():
    model = layers()
    train(model, cacute.CaCuSOAP(model.parameters(), lr=1 / (1 + dist.get_rank())), whole=True)
    assert not ranks_agree(model)


@on_ranks(4)
def test_replicas_of_shards_match_one_process():
    model, alone = twins(even_layers)
    train(sharded(model, (2, 2)), EVEN_SOAP(model.parameters()))
    train(alone, EVEN_SOAP(alone.parameters()), whole=True)
    assert_matches(model, alone, TOLERANCE)


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Parameter(torch.randn(3, 5, 18) / 3)
        self.second = nn.Parameter(torch.randn(3, 2, 18) / 3)

    def forward(self, x):
        return ((x @ self.first).tanh() @ self.second.mT).sum(0)


@on_ranks(2)
def test_stacked_experts_match_one_process():
    model, alone = twins(lambda: nn.Sequential(Experts()))
    train(sharded(model), cacute.CaCuSOAP(model.parameters()))
    train(alone, cacute.CaCuSOAP(alone.parameters()), whole=True)
    assert_matches(model, alone, TOLERANCE)


def loss_at_average(model, optimizer):
    optimizer.eval()
    with torch.no_grad():
        return sum(loss_of(model, step, whole=True).item() for step in range(1000, 1020))


@on_ranks(3)
def test_cut_blocks_stay_apart_and_train_nearly_as_well():
    model, alone = twins()
    optimizer = train(sharded(model), cacute.CaCuSOAP(model.parameters()), range(150))
    peer = train(alone, cacute.CaCuSOAP(alone.parameters()), range(150), whole=True)
    bases = optimizer.state[model[2].weight]["bases"]
    assert all(torch.equal(bases, other) for other in of_all_ranks(bases))
    rows, rank_of = bases[: 14 * 14].view(14, 14), torch.arange(14) // 5
    assert torch.equal(rows != 0, rank_of[:, None] == rank_of)
    assert loss_at_average(model, optimizer) < 2 * loss_at_average(alone, peer)


@on_ranks(2)
def test_a_split_of_columns_is_announced():
    model = tensor_parallel(layers())
    first = loss_of(model, 0, whole=True).item()
    with pytest.warns(UserWarning, match="those take Adam's direction"):
        train(model, cacute.CaCuSOAP(model.parameters()), range(60), whole=True)
    assert loss_of(model, 0, whole=True).item() < first / 2


@pytest.mark.parametrize("wrapper", ["fsdp", "zero"])
@on_ranks(2)
def test_what_a_step_sends(wrapper):
    model, optimizer = wrap(wrapper, layers(), cacute.CaCuSOAP)
    train(model, optimizer, range(18))
    factors = sum(len(p) ** 2 + len(p.T) ** 2 for p in model.parameters() if p.dim() == 2)
    for step in (19, 20):
        optimizer.zero_grad()
        loss_of(model, step).backward()
        with collectives() as sent:
            optimizer.train()
            own(optimizer).step()
        statistics = [factors] if wrapper == "fsdp" else []
        assert sent == [("all_reduce", size) for size in [2 + 7 * 10, *statistics]]


@on_ranks(3)
def test_zero_resumes_from_eval_mode_with_a_rank_that_has_no_parameter():
    def wrapped(model):
        optimizer = ZeroRedundancyOptimizer(model.parameters(), cacute.CaCuSOAP)
        return DistributedDataParallel(model), optimizer

    model, optimizer = wrapped(nn.Linear(5, 2))
    train(model, optimizer, range(20)).eval()
    optimizer.consolidate_state_dict()
    saved = of_all_ranks(optimizer.state_dict() if dist.get_rank() == 0 else None)[0]
    twin, resumed = wrapped(copy.deepcopy(model.module))
    resumed.load_state_dict(saved)
    for one, its in [(model, optimizer), (twin, resumed)]:
        its.train()
        # A new DDP adds up three ranks in another order, unless their gradients are equal.
        train(one, its, range(20, 30), whole=True)
    assert torch.equal(values_of(model), values_of(twin))


def saves_in_eval_mode(folder, method, make):
    model = sharded(make())
    optimizer = train(model, method(model.parameters()), range(40))
    optimizer.eval()
    dcp.save(state_of(model, optimizer), checkpoint_id=folder / "saved")
    optimizer.train()
    train(model, optimizer, range(40, 70))
    end = loss_at_average(model, optimizer), values_of(model)
    if dist.get_rank() == 0:
        torch.save(end, folder / "end.pt")


def resumes_from_eval_mode(folder, method, make, tolerance):
    model = sharded(make()) if dist.get_world_size() > 1 else make()
    optimizer = method(model.parameters())
    load(folder / "saved", model, optimizer)
    optimizer.train()
    train(model, optimizer, range(40, 70))
    loss, values = torch.load(folder / "end.pt")
    assert loss_at_average(model, optimizer) < 1.5 * loss
    if tolerance is not None:
        torch.testing.assert_close(values_of(model), values, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("method", "make", "tolerance"),
    [(EVEN_SOAP, even_layers, TOLERANCE), (cacute.CaCuSOAP, layers, None)],
    ids=["whole blocks", "cut blocks"],
)
def test_a_checkpoint_of_two_ranks_resumes_on_one_to_three(method, make, tolerance, tmp_path):
    run = {"folder": tmp_path, "method": method, "make": make}
    run_on_ranks(2, saves_in_eval_mode, **run)
    for ranks in (1, 2, 3):
        run_on_ranks(ranks, resumes_from_eval_mode, **run, tolerance=0 if ranks == 2 else tolerance)
