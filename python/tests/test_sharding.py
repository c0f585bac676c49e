"""Ranks that each hold a part of the parameters, or of the state."""

import copy
import signal
import warnings
from contextlib import nullcontext
from functools import partial
from unittest.mock import ANY, patch

import cacute
import pytest
import torch
import torch.distributed as dist
from ranks import (
    assert_matches,
    collectives,
    fully_shard,
    layers,
    loss_of,
    of_all_ranks,
    on_ranks,
    run_on_ranks,
    sharded,
    train,
    twins,
    values_of,
)
from torch import nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Partial, Replicate, distribute_tensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.multiprocessing.reductions import StorageWeakRef
from torch.nn.parallel import DistributedDataParallel


def in_groups(model):
    matrices = [p for p in model.parameters() if p.dim() > 1]
    vectors = [p for p in model.parameters() if p.dim() == 1]
    return [{"params": matrices, "weight_decay": 0.1}, {"params": vectors, "lr": 0.5}]


def tensor_parallel(model, mesh=None):
    """The first layer, the norm and the last layer stay plain tensors."""
    mesh = mesh or init_device_mesh("cpu", (dist.get_world_size(),))
    return parallelize_module(model, mesh, {"2": ColwiseParallel(), "4": RowwiseParallel()})


def wrap(wrapper, model, method):
    if wrapper == "zero":
        return DistributedDataParallel(model), ZeroRedundancyOptimizer(in_groups(model), method)
    model = sharded(model) if wrapper == "fsdp" else tensor_parallel(model)
    return model, method(in_groups(model))


def own(optimizer):
    return getattr(optimizer, "optim", optimizer)


def matches_one_process(wrapper, method):
    model, alone = twins()
    model, optimizer = wrap(wrapper, model, method)
    train(model, optimizer, whole=wrapper == "tp")
    peer = train(alone, method(in_groups(alone)), whole=True)
    assert_matches(model, alone)

    report, expected = own(optimizer).last_step, peer.last_step
    assert report.gradient_norm == pytest.approx(expected.gradient_norm)
    assert report.effective_rates == pytest.approx(expected.effective_rates)
    assert len(set(of_all_ranks((report.gradient_norm, report.step_size)))) == 1
    for parameter, state in own(optimizer).state.items():
        assert type(state["exp_avg"]) is type(parameter.data)
        if isinstance(parameter, DTensor):
            assert state["exp_avg"].placements == parameter.placements
            assert state["exp_avg"].to_local().shape == parameter.to_local().shape
    if wrapper == "zero":
        assert sum(of_all_ranks(len(own(optimizer).state))) == len(peer.state)


@pytest.mark.parametrize(
    ("wrapper", "ranks"), [("fsdp", 2), ("fsdp", 3), ("zero", 2), ("zero", 3), ("tp", 2)]
)
def test_matches_one_process(wrapper, ranks, adam):
    run_on_ranks(ranks, matches_one_process, wrapper=wrapper, method=adam)


@pytest.mark.parametrize("layout", ["hsdp", "fsdp over tp", "fsdp beside an unused dimension"])
@on_ranks(4)
def test_meshes_of_two_dimensions(layout):
    # So wide that only some entries are sampled.
    model, alone = twins(partial(layers, 72))
    if layout == "hsdp":
        train(sharded(model, (2, 2)), cacute.CaCuAdamW(model.parameters()))
    else:
        mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "tp"))
        if layout == "fsdp over tp":
            tensor_parallel(model, mesh["tp"])
        fully_shard(model, mesh=mesh["dp"])
        train(model, cacute.CaCuAdamW(model.parameters()), whole=True)
    train(alone, cacute.CaCuAdamW(alone.parameters()), whole=True)
    assert_matches(model, alone)


@on_ranks(4)
def test_pipeline_stages_reduce_within_their_own_meshes():
    mesh = init_device_mesh("cpu", (2, 1, 2), mesh_dim_names=("stage", "replicas", "shards"))
    stages = [layers(), nn.Linear(5, 2)]
    model, alone = twins(lambda: stages[mesh["stage"].get_local_rank()])
    fully_shard(model, mesh=mesh["replicas", "shards"])
    for one in (model, alone):
        train(one, cacute.CaCuAdamW(one.parameters()), whole=True)
    torch.testing.assert_close(values_of(model), values_of(alone))


@pytest.mark.parametrize("wrapper", ["fsdp", "zero"])
@on_ranks(2)
def test_all_ranks_start_anew_on_weights_from_outside(wrapper):
    model, alone = twins()
    model, optimizer = wrap(wrapper, model, cacute.CaCuAdamW)
    for one, its in [(model, optimizer), (alone, cacute.CaCuAdamW(in_groups(alone)))]:
        train(one, its, range(3), whole=True)
        for parameter in one.parameters():
            parameter.detach().mul_(-3)
        train(one, its, range(3, 8), whole=True)
        assert {state["step"] for state in own(its).state.values()} == {5}
    assert_matches(model, alone)


@on_ranks(2)
def test_tied_and_frozen_layers_with_clipping():
    def tied():
        model = layers()
        model[4].weight = model[2].weight
        model[0].requires_grad_(False)
        return model

    model, alone = twins(tied)
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    for one in (model, alone):
        optimizer = cacute.CaCuAdamW(one.named_parameters())
        for step in range(12):
            optimizer.zero_grad(set_to_none=step % 2 == 0)
            loss_of(one, step, whole=one is alone).backward()
            nn.utils.clip_grad_norm_(one.parameters(), 0.1)
            optimizer.step()
    assert_matches(model, alone)


@pytest.mark.parametrize("wrapper", ["fsdp", "zero", "tp"])
@on_ranks(2)
def test_a_step_adds_one_small_all_reduce(wrapper):
    model, optimizer = wrap(wrapper, layers(), cacute.CaCuAdamW)
    for step in range(11):
        optimizer.zero_grad()
        loss_of(model, step, whole=True).backward()
        with collectives() as sent:
            own(optimizer).step()
        # The first carries the samples of the start too.
        assert sent == [("all_reduce", 2 + 5 * 10 if step else ANY)]


@pytest.mark.parametrize("wrapper", ["fsdp", "zero", "tp"])
@on_ranks(2)
def test_all_ranks_skip_what_is_not_finite_on_one(wrapper):
    model, optimizer = wrap(wrapper, layers(), cacute.CaCuAdamW)
    train(model, optimizer, range(3), whole=True)
    before = values_of(model)
    if dist.get_rank() == 1:
        gradient = own(optimizer).param_groups[0]["params"][-1].grad
        (gradient._local_tensor if isinstance(gradient, DTensor) else gradient)[0, 0] = torch.nan
    with pytest.warns(UserWarning, match="skipped a step"):
        optimizer.step()
    assert torch.equal(values_of(model), before)
    assert {state["step"] for state in own(optimizer).state.values()} == {3}


@pytest.mark.parametrize("wrapper", ["fsdp", "zero"])
@on_ranks(2)
def test_trained_layers_are_recognised_as_in_one_process(wrapper):
    def pretrained():
        model = nn.Sequential(nn.Linear(5, 96), nn.Tanh(), nn.Linear(96, 96), nn.Linear(96, 2))
        with torch.no_grad():
            model[2].weight += 0.1 * torch.randn(96, 1) * torch.randn(96)
            # Each rank has one of these rows, which alone shows nothing.
            model[3].weight[1] = -model[3].weight[0]
        return model

    model, alone = twins(pretrained)
    train(*wrap(wrapper, model, cacute.CaCuAdamW))
    peer = train(alone, cacute.CaCuAdamW(in_groups(alone)), whole=True)
    assert [peer.state[alone[k].weight]["came_trained"] for k in (0, 2, 3)] == [0, 1, 1]
    assert_matches(model, alone)


@pytest.mark.parametrize("wrapper", ["fsdp", "zero"])
@on_ranks(2)
def test_closures_match_the_ordinary_loop_of_one_process(wrapper, adam):
    def with_backward(step):
        optimizer.zero_grad()
        loss = loss_of(model, step)
        loss.backward()
        return loss

    model, alone = twins()
    model, optimizer = wrap(wrapper, model, adam)
    train(model, optimizer, range(4), with_closure=True)
    for step in range(4, 8):
        loss = optimizer.step(partial(with_backward, step))
    if adam is cacute.CaCuAdamW:
        assert own(optimizer).last_step.loss == sum(of_all_ranks(loss.item())) / 2
    batch = partial(loss_of, model, 8)
    optimizer.step(cacute.Batches().add(batch, 1).add(batch, 3))
    train(alone, adam(in_groups(alone)), range(9), whole=True)
    assert_matches(model, alone)


@on_ranks(2)
def test_a_closure_that_cannot_be_served_changes_nothing(adam):
    model, optimizer = wrap("zero", layers(), adam)
    train(model, optimizer, range(2), with_closure=True)
    before = values_of(model)
    for closure, message in [
        (lambda: torch.ones(()), "made no gradients"),
        (cacute.Batches().add(partial(loss_of, model, 0), 0), "weight"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.step(closure)
    assert torch.equal(values_of(model), before)


@on_ranks(2)
def test_a_closure_adds_to_accumulated_gradients():
    model, alone = twins()
    optimizer = cacute.CaCuAdamW(sharded(model).parameters())
    peer = cacute.CaCuAdamW(alone.parameters())
    for step in range(4):
        optimizer.zero_grad()
        loss_of(model, 100 + step).backward()
        optimizer.step(partial(loss_of, model, step))
        peer.zero_grad()
        (loss_of(alone, 100 + step, True) + loss_of(alone, step, True)).backward()
        peer.step()
    assert_matches(model, alone)


def accumulate_then_step(model, optimizer, step, whole, way):
    """Leaves a gradient before the step, in one of the ways that trainers do."""

    def with_backward():
        loss = loss_of(model, step, whole)
        loss.backward()
        return loss

    def clears_first():
        optimizer.zero_grad()
        return with_backward()

    if way != "on the last step's":
        optimizer.zero_grad(set_to_none=step % 2 == 0)
    with model.no_sync() if hasattr(model, "no_sync") and way != "idle" else nullcontext():
        loss_of(model, 100 + step, whole).backward()
    closures = {"backward": with_backward, "clears": clears_first, "idle": lambda: None}
    optimizer.step(closures.get(way, partial(loss_of, model, step, whole)))


@pytest.mark.parametrize("wrapper", ["fsdp", "zero", "tp"])
@on_ranks(2)
def test_earlier_gradients_meet_the_rules_of_one_process(wrapper, adam):
    for way in ["returns", "backward", "clears", "idle", "on the last step's"]:
        model, alone = twins()
        peer = adam(in_groups(alone))
        peer.keep_local()
        runs = [(*wrap(wrapper, model, adam), wrapper == "tp"), (alone, peer, True)]
        discards = []
        for module, optimizer, whole in runs:
            with warnings.catch_warnings(record=True) as seen:
                warnings.simplefilter("always")
                for step in range(4):
                    accumulate_then_step(module, optimizer, step, whole, way)
            discards.append(sum("discards the gradients" in str(one.message) for one in seen))
        assert discards[0] == discards[1], way
        assert_matches(model, alone)


@on_ranks(2)
def test_a_sharded_state_of_another_shape_is_refused():
    model, optimizer = wrap("fsdp", layers(), cacute.CaCuAdamW)
    train(model, optimizer, range(1))
    # This is the shape of a rank's part.
    optimizer.state[model[2].weight]["exp_avg"] = torch.zeros(7, 14)
    with pytest.raises(ValueError, match=r"'exp_avg' has shape \[7, 14\].*\[14, 14\]"):
        train(model, optimizer, range(1))


@pytest.mark.parametrize("wrapper", ["fsdp", "tp"])
@on_ranks(2)
def test_zero_grad_frees_the_gradients(wrapper):
    model, optimizer = wrap(wrapper, layers(), cacute.CaCuAdamW)
    train(model, optimizer, range(2), whole=True)
    memory = StorageWeakRef(model[2].weight.grad._local_tensor.untyped_storage())
    optimizer.zero_grad()
    assert memory.expired()


@on_ranks(2)
def test_partial_gradients_are_summed():
    mesh = init_device_mesh("cpu", (2,))
    alone = torch.randn(4, 3).requires_grad_()
    x = nn.Parameter(distribute_tensor(alone.detach().clone(), mesh, [Replicate()]))
    parts = torch.randn(2, 4, 3)
    x.grad = DTensor.from_local(parts[dist.get_rank()], mesh, [Partial()])
    alone.grad = parts.sum(0)
    cacute.CaCuAdamW([x]).step()
    cacute.CaCuAdamW([alone]).step()
    assert_matches([x], [alone])


@on_ranks(3)
def test_bfloat16_shards_keep_their_remainders():
    model = sharded(layers().bfloat16())
    optimizer = cacute.CaCuAdamW(model.parameters())
    first = loss_of(model, 0, whole=True).item()
    train(model, optimizer, range(60))
    assert loss_of(model, 0, whole=True).item() < first / 2
    assert all(isinstance(state["remainder"], DTensor) for state in optimizer.state.values())


@on_ranks(3)
def test_zero_with_a_rank_that_has_no_parameter():
    model, alone = twins(lambda: nn.Linear(5, 2))
    optimizer = ZeroRedundancyOptimizer(model.parameters(), cacute.CaCuAdamW)
    train(DistributedDataParallel(model), optimizer)
    train(alone, cacute.CaCuAdamW(alone.parameters()), whole=True)
    assert_matches(model, alone)
    optimizer.consolidate_state_dict()


@on_ranks(5)
def test_a_mesh_that_leaves_a_rank_out_leaves_the_users_groups_alone():
    mesh = DeviceMesh("cpu", [[0, 1], [2, 3]])
    if dist.get_rank() < 4:
        alone = nn.Parameter(torch.randn(6, 4))
        placements = [dist.tensor.Shard(0), dist.tensor.Shard(1)]
        spread = nn.Parameter(distribute_tensor(alone.detach().clone(), mesh, placements))
        for weight in (alone, spread):
            optimizer = cacute.CaCuAdamW([weight])
            for _ in range(5):
                weight.grad = weight.detach().sin()
                optimizer.step()
        torch.testing.assert_close(spread.full_tensor(), alone)
    count = torch.ones(1)
    dist.all_reduce(count, group=dist.new_group())
    assert count == 5


@on_ranks(2)
def test_moments_stay_with_a_shard_that_is_not_on_the_device_of_its_mesh():
    """As under `CPUOffloadPolicy`. The meta device stands in for the GPU."""
    mesh = init_device_mesh("cpu", (2,))
    weight = nn.Parameter(distribute_tensor(torch.randn(6, 4), mesh, [Replicate()]))
    optimizer, weight.grad = cacute.CaCuAdamW([weight]), torch.ones_like(weight)
    with patch.object(DeviceMesh, "device_type", property(lambda _: "meta"), create=True):
        assert DTensor.from_local(torch.ones(2), mesh).to_local().is_meta
        optimizer.step()
    assert optimizer.state[weight]["exp_avg"].to_local().is_cpu


@on_ranks(2)
def test_an_interrupt_comes_after_the_whole_sharded_step():
    model, optimizer = wrap("tp", layers(), cacute.CaCuAdamW)
    train(model, optimizer, range(2), whole=True)
    all_reduce = dist.all_reduce
    # A job that a shell starts in the background ignores SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupted(*args, **kwargs):
        signal.raise_signal(signal.SIGINT)
        return all_reduce(*args, **kwargs)

    with patch.object(dist, "all_reduce", interrupted), pytest.raises(KeyboardInterrupt):
        optimizer.step()
    assert {entry["step"] for entry in optimizer.state.values()} == {3}


@on_ranks(2)
def test_zero_takes_options_a_late_group_and_a_schedule():
    def run(model, make, whole):
        optimizer = make(model[:3].parameters(), lr=1, weight_decay=0.3)
        optimizer.add_param_group({"params": list(model[3:].parameters())})
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1, 20, cycle_momentum=False)
        module = model if whole else DistributedDataParallel(model, gradient_as_bucket_view=True)
        for step in range(19):
            train(module, optimizer, [step], whole)
            schedule.step()

    model, alone = twins()
    zero = partial(ZeroRedundancyOptimizer, parameters_as_bucket_view=True)
    run(model, partial(zero, optimizer_class=cacute.CaCuAdamW), whole=False)
    run(alone, cacute.CaCuAdamW, whole=True)
    assert_matches(model, alone)


@on_ranks(2)
def test_zero_resumes_bit_for_bit():
    model, optimizer = wrap("zero", layers(), cacute.CaCuAdamW)
    train(model, optimizer, range(13))
    optimizer.consolidate_state_dict()
    saved = of_all_ranks(optimizer.state_dict() if dist.get_rank() == 0 else None)[0]
    twin, resumed = wrap("zero", copy.deepcopy(model.module), cacute.CaCuAdamW)
    resumed.load_state_dict(saved)
    train(model, optimizer, range(13, 25))
    train(twin, resumed, range(13, 25))
    assert torch.equal(values_of(model), values_of(twin))


@on_ranks(2)
def test_what_cannot_be_served_is_refused_with_the_way_out():
    for method in [cacute.CaCuAdGD, cacute.CaCuSGD]:
        with pytest.raises(ValueError, match=r"FSDP.*Use CaCuAdamW"):
            method(sharded(layers()).parameters())
        with pytest.raises(ValueError, match=r"optimizer = \w+\(model.parameters\(\)\)"):
            ZeroRedundancyOptimizer(layers().parameters(), method)

    model = tensor_parallel(layers())
    optimizer = cacute.CaCuAdamW(model.parameters())
    before = values_of(model)
    loss_of(model, 0, whole=True).backward()
    if dist.get_rank() == 0:
        model[0].bias.grad = None
    with pytest.raises(ValueError, match=r"parameter 1 .* on 1 of 2 ranks"):
        optimizer.step()
    assert torch.equal(values_of(model), before)

    train(model, optimizer, range(1), whole=True)
    with pytest.raises(ValueError, match="is sharded, and the parameter is not"):
        cacute.CaCuAdamW(layers().parameters()).load_state_dict(optimizer.state_dict())
