"""Each private name of PyTorch that we use still exists, and still means what we take it to."""

import cacute
import pytest
import torch
import torch.distributed as dist
from cacute import _torch_private as private
from ranks import collectives, layers, loss_of, on_ranks
from torch import nn
from torch.distributed._composable import replicate
from torch.distributed.algorithms import Join
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.distributed.tensor.parallel.ddp import _pre_dp_module_transform
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint


@pytest.mark.parametrize(
    ("square", "reason"),
    [
        (lambda x: checkpoint(torch.square, x, use_reentrant=True), "reentrant checkpointing"),
        (
            lambda x: torch.compile(lambda y: y * y, backend="aot_eager")(x),
            "CompiledFunctionBackward",
        ),
    ],
    ids=["reentrant checkpoint", "compiled"],
)
def test_the_core_knows_the_nodes_that_only_python_makes(square, reason):
    """A node that it did not know would give another reason, or none.

    test_optimizer.py does the same for a custom function.
    """
    x = torch.ones(3, requires_grad=True)
    with pytest.warns(UserWarning, match=rf"no second derivative \({reason}\)"):
        cacute.CaCuAdGD([x]).step(lambda: (square(x) + x**4).square().sum())


def test_hidden_from_dynamo():
    assert not torch.compile(
        lambda: private.hidden_from_dynamo(lambda: torch.compiler.is_compiling())(), backend="eager"
    )()


@pytest.mark.parametrize("asks", [False, True])
def test_grad_scaler_hands_over_its_scale_only_when_asked(asks):
    class Spy(torch.optim.SGD):
        def step(self):
            seen.append(private.handed_loss_scale(self))
            raise InterruptedError

    seen, x, scaler = [], torch.ones(2, requires_grad=True), torch.amp.GradScaler("cpu")
    optimizer = (private.asking_for_loss_scale(Spy) if asks else Spy)([x])
    scaler.scale(x.sum()).backward()
    with pytest.raises(InterruptedError):
        scaler.step(optimizer)
    assert seen == [(2**16, 0) if asks else None]
    if asks:
        private.drop_handed_loss_scale(optimizer)
    assert private.handed_loss_scale(optimizer) is None


@on_ranks(2)
def test_a_join_shows_on_its_wrappers():
    model = DistributedDataParallel(layers())
    wrappers = [model, ZeroRedundancyOptimizer(model.parameters(), torch.optim.SGD)]
    assert not any(map(private.is_under_join, wrappers))
    with Join(wrappers):
        assert all(map(private.is_under_join, wrappers))


@on_ranks(2)
def test_the_store_and_the_frame_of_zero():
    private.default_store().add("both", 1)
    dist.barrier()
    assert private.default_store().add("both", 0) == 2

    class Spy(torch.optim.SGD):
        def __init__(self, *args, **kwargs):
            self.maker = private.calling_zero_wrapper()
            super().__init__(*args, **kwargs)

    wrapper = ZeroRedundancyOptimizer(layers().parameters(), Spy)
    assert wrapper.optim.maker is wrapper
    assert Spy(layers().parameters()).maker is None


def ddp_around(wrap, model):
    """Returns the module to call, and its DDP, which `replicate` makes on the first call."""
    module = wrap(model)
    loss_of(module, 0).backward()
    (wrapper,) = cacute._distributed.ddp.find(list(model.parameters()))
    return module, wrapper


@pytest.mark.parametrize("wrap", [DistributedDataParallel, replicate])
@on_ranks(2)
def test_what_ddp_shows_of_itself(wrap):
    model = layers()
    module, wrapper = ddp_around(wrap, model)
    assert private.is_ddp_complete(wrapper)
    assert private.is_from_replicate(wrapper.module) == (wrap is replicate)
    assert set(private.reduced_by_ddp(wrapper)) == set(model.parameters())

    seen = []
    with (
        private.before_ddp_forward(wrapper, lambda: seen.append("before")),
        private.after_ddp_forward(wrapper, seen.append),
    ):
        loss_of(module, 1).backward()
        assert private.reduces_last_forward(wrapper)
        with private.ddp_bypassed(wrapper), collectives() as sent:
            loss_of(module, 2).backward()
        assert not private.reduces_last_forward(wrapper)
    assert seen == ["before", True, "before", False]
    assert sent == []


@on_ranks(2)
def test_a_static_graph_is_bypassed_in_its_first_pass():
    wrapper = DistributedDataParallel(layers(), static_graph=True)
    with private.ddp_bypassed(wrapper), collectives() as sent:
        loss_of(wrapper, 0).backward()
    assert sent == []


@on_ranks(2)
def test_wrappers_that_hide_the_layers_are_refused():
    for use_orig_params in [False, True]:
        model = FullyShardedDataParallel(
            layers(), device_id=torch.device("cpu"), use_orig_params=use_orig_params
        )
        with pytest.raises(ValueError, match="the FSDP class"):
            cacute.CaCuAdamW(model.parameters())

    model = nn.Sequential(nn.Linear(4, 4))
    parallelize_module(model, init_device_mesh("cpu", (2,)), {"0": ColwiseParallel()})
    _pre_dp_module_transform(model)
    with pytest.raises(ValueError, match="around tensor parallelism"):
        cacute.CaCuAdamW(model.parameters())
