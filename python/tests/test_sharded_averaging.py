"""Averaging and CaCuSOAP on several ranks."""

import copy
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import ANY, patch

import cacute
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from cacute.checkpoint import Planner
from conftest import ORDINARY
from ranks import (
    assert_matches,
    collectives,
    fully_shard,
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
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Shard, distribute_tensor
from torch.nn.parallel import DistributedDataParallel

# Rounding grows in the bases, where eigenvalues are close.
TOLERANCE = 1e-6
IN_BLOCKS = partial(cacute.CaCuSOAP, block_size=4)


def matches_in_both_modes(wrapper, method):
    model, alone = twins()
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
    ("wrapper", "ranks", "method"),
    [
        ("fsdp", 3, ORDINARY["averaged"]),
        ("tp", 2, ORDINARY["averaged"]),
        ("zero", 3, cacute.CaCuSOAP),
        ("fsdp", 2, cacute.CaCuSOAP),
        ("fsdp", 3, IN_BLOCKS),
        ("tp", 2, cacute.CaCuSOAP),
    ],
)
def test_matches_one_process_in_both_modes(wrapper, ranks, method):
    run_on_ranks(ranks, matches_in_both_modes, wrapper=wrapper, method=method)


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


@on_ranks(2)
def test_gradients_with_equal_sums_are_not_taken_for_copies():
    x = torch.ones(3, requires_grad=True)
    optimizer = cacute.CaCuSOAP([x])
    for _ in range(10):
        x.grad = torch.tensor([1.0, 0.0, 0.0] if dist.get_rank() == 0 else [3.0, -1.0, -1.0])
        optimizer.step()
        dist.barrier()
    assert not ranks_agree([x])


@pytest.mark.parametrize("second", ["replicas", "tp"])
@on_ranks(4)
def test_a_mesh_of_two_dimensions_matches_one_process(second):
    model, alone = twins(partial(layers, 16))
    if second == "replicas":
        sharded(model, (2, 2))
    else:
        mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
        fully_shard(tensor_parallel(model, mesh["tensor"]), mesh["data"])
    optimizer = train(model, IN_BLOCKS(model.parameters()), whole=True)
    peer = train(alone, IN_BLOCKS(alone.parameters()), whole=True)
    assert_matches(model, alone, TOLERANCE)
    for layer in (2, 4):
        own, expected = optimizer.state[model[layer].weight], peer.state[alone[layer].weight]
        torch.testing.assert_close(own["bases"].full_tensor(), expected["bases"], rtol=0, atol=1e-4)


@pytest.mark.parametrize("dim", [0, 1, 2])
@on_ranks(3)
def test_a_large_stack_travels_in_lots_however_it_is_split(dim):
    mesh = init_device_mesh("cpu", (3,))
    alone = torch.randn(5, 650, 700, dtype=torch.float32)
    spread = distribute_tensor(alone.clone(), mesh, [Shard(dim)])
    optimizers = [cacute.CaCuSOAP([one], block_size=16) for one in (spread, alone)]
    start = alone.clone()
    with patch("cacute._distributed.exchange._ENTRIES_IN_ROUND", 1):
        for _ in range(7):
            alone.grad = torch.randn_like(alone)
            spread.grad = distribute_tensor(alone.grad, mesh, [Shard(dim)])
            for optimizer in optimizers:
                optimizer.step()
    assert (spread.full_tensor() - alone).norm() < 1e-3 * (alone - start).norm()


@on_ranks(3)
def test_a_changed_block_size_matches_one_process_in_any_dtype_and_layout():
    mesh = init_device_mesh("cpu", (3,))
    kernel = torch.randn(7, 4, 2, 2).contiguous(memory_format=torch.channels_last)
    alone = [kernel, torch.randn(8, 5, dtype=torch.cdouble), torch.randn(8, 8).bfloat16()]
    placements = [[Shard(0)], [Shard(1)], [Shard(1)]]
    spread = [distribute_tensor(x.clone(), mesh, p) for x, p in zip(alone, placements, strict=True)]
    optimizers = [cacute.CaCuSOAP(one, maximize=True) for one in (spread, alone)]
    for block_size in [128] * 6 + [3] * 6 + [1] * 2:
        for whole, part in zip(alone, spread, strict=True):
            whole.grad = torch.randn_like(whole)
            part.grad = distribute_tensor(whole.grad, mesh, part.placements)
        for optimizer in optimizers:
            optimizer.param_groups[0]["block_size"] = block_size
            optimizer.step()
    # Part by part, since the Gloo of torch 2.6 cannot gather complex numbers.
    for whole, part in zip(alone, spread, strict=True):
        expected = distribute_tensor(whole, mesh, part.placements)
        torch.testing.assert_close(part.to_local(), expected.to_local())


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


@on_ranks(3)
def test_each_entry_of_the_bases_and_statistics_is_on_one_rank():
    model = sharded(layers())
    optimizer = train(model, cacute.CaCuSOAP(model.parameters()), range(2))
    for name in ("bases", "statistics"):
        held = optimizer.state[model[2].weight][name].to_local()
        assert of_all_ranks(held.untyped_storage().nbytes() // 8) == [131, 131, 130]


@pytest.mark.parametrize("wrapper", ["fsdp", "zero"])
@on_ranks(2)
def test_what_a_step_sends(wrapper):
    model, optimizer = wrap(wrapper, layers(), cacute.CaCuSOAP)
    train(model, optimizer, range(18))
    for step in range(19, 24):
        optimizer.zero_grad()
        loss_of(model, step).backward()
        with collectives() as sent:
            optimizer.train()
            own(optimizer).step()
        exchanges = [("all_to_all", ANY)] * 2 if wrapper == "fsdp" else []
        assert sent == [("all_reduce", 2 + 7 * 10), *exchanges]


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


def saves_in_eval_mode(folder, options):
    model = sharded(layers())
    optimizer = train(model, cacute.CaCuSOAP(model.parameters()), range(40))
    optimizer.eval()
    dcp.save(state_of(model, optimizer, **options), checkpoint_id=folder / "saved")
    optimizer.train()
    train(model, optimizer, range(40, 70)).eval()
    end = values_of(model)
    if dist.get_rank() == 0:
        torch.save(end, folder / "end.pt")


def resumes_from_eval_mode(folder, options, tolerance):
    model = sharded(layers()) if dist.get_world_size() > 1 else layers()
    optimizer = cacute.CaCuSOAP(model.parameters())
    load(folder / "saved", model, optimizer, **options)
    optimizer.train()
    train(model, optimizer, range(40, 70)).eval()
    expected = torch.load(folder / "end.pt")
    torch.testing.assert_close(values_of(model), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("options", [{}, {"flatten_optimizer_state_dict": True}], ids=str)
def test_a_checkpoint_of_two_ranks_resumes_on_one_to_three(options, tmp_path):
    run = {"folder": tmp_path, "options": options}
    run_on_ranks(2, saves_in_eval_mode, **run)
    for ranks in (1, 2, 3):
        run_on_ranks(ranks, resumes_from_eval_mode, **run, tolerance=0 if ranks == 2 else TOLERANCE)


@on_ranks(3)
def test_a_distributed_checkpoint_of_format_version_3_resumes_as_in_one_process(tmp_path):
    saved = torch.load(Path(__file__).parents[2] / "tests/formats/run-cacusoap-thin-v3.pt")
    earlier, group = saved["optimizer"]["state"][0], saved["optimizer"]["param_groups"][0]
    named = {"state": {"weight": earlier}, "param_groups": [group | {"params": ["weight"]}]}
    dcp.save({"optimizer": named}, checkpoint_id=tmp_path)
    alone = nn.Linear(3, 40, bias=False)
    alone.weight.data.copy_(saved["weights"])
    model = fully_shard(copy.deepcopy(alone), init_device_mesh("cpu", (3,)))
    optimizer, peer = (cacute.CaCuSOAP(one.parameters()) for one in (model, alone))
    peer.load_state_dict(saved["optimizer"])
    state = {"optimizer": get_optimizer_state_dict(model, optimizer)}
    dcp.load(state, checkpoint_id=tmp_path, planner=Planner())
    set_optimizer_state_dict(model, optimizer, state["optimizer"])
    for inputs in torch.randn(10, 8, 3):
        for one, its in [(model, optimizer), (alone, peer)]:
            its.zero_grad()
            one(inputs).sin().sum().backward()
            its.step()
    assert_matches(model, alone, TOLERANCE)
