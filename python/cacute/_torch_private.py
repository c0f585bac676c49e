"""Every private name of PyTorch that the package uses.

A release may drop or rename any of them, so tests/test_torch_private.py tries each on the real
classes.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn
from torch._compile import _disable_dynamo as hidden_from_dynamo
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_map_only

__all__ = ["hidden_from_dynamo", "tree_map_only"]

_Class = TypeVar("_Class", bound=type[Any])


class _UnscalesItself:
    """If an optimizer does, GradScaler hands it the scale and its test for infinities, and does not
    wait for the device. Lightning is told no: it would refuse to clip, though `unscale_` still
    works, and its wrappers would keep the scale to themselves."""

    def __get__(self, optimizer: object, kind: type[Any]) -> bool:
        asker = sys._getframe(1).f_globals.get("__name__", "")
        return not any(name.startswith("lightning") for name in (asker, kind.__module__))


def asking_for_loss_scale(optimizer_class: _Class) -> _Class:
    optimizer_class._step_supports_amp_scaling = _UnscalesItself()
    return optimizer_class


def handed_loss_scale(
    optimizer: torch.optim.Optimizer,
) -> tuple[torch.Tensor | None, torch.Tensor | None] | None:
    """None outside `GradScaler.step`. Otherwise the scale, unless the gradients are unscaled
    already, and the count of overflows, unless there are no gradients."""
    handed = vars(optimizer)
    if "found_inf" not in handed:
        return None
    return handed["grad_scale"], handed["found_inf"] if torch.is_tensor(
        handed["found_inf"]
    ) else None


def drop_handed_loss_scale(optimizer: torch.optim.Optimizer) -> None:
    """GradScaler does so only if the step returns, and would multiply the next scale by it."""
    del vars(optimizer)["found_inf"], vars(optimizer)["grad_scale"]


def default_store() -> Any:
    return dist.distributed_c10d._get_default_store()


def is_from_fsdp_class(parameter: torch.Tensor) -> bool:
    """Whether `FullyShardedDataParallel` has made it, or has flattened it."""
    return hasattr(parameter, "_fsdp_flattened")


def is_local_part_under_ddp(parameter: torch.Tensor) -> bool:
    """DDP around tensor parallelism replaces each DTensor by such a plain tensor."""
    return hasattr(parameter, "_st_info")


def calling_zero_wrapper() -> Any:
    """The `ZeroRedundancyOptimizer` that is making its optimizer just now, or None."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "_init_local_optimizer":
        frame = frame.f_back
    if frame is None or not frame.f_globals["__name__"].startswith("torch.distributed.optim"):
        return None
    return frame.f_locals["self"]


def sync_zero_parameters(wrapper: Any) -> None:
    wrapper._sync_params()


def is_under_join(wrapper: Any) -> bool:
    """Whether a `Join` has been made for DDP or ZeRO. It stays so after its block has ended."""
    return bool(wrapper._join_config.enable)


def reshard_fsdp_modules() -> None:
    """After a forward pass with no backward pass, a module of `fully_shard` may keep its gathered
    weights, and would not see that the shards have changed."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is None or not hasattr(fsdp, "FSDPModule"):
        return
    for module in list(sys.modules["torch.distributed._composable_state"]._module_state_mapping):
        if isinstance(module, fsdp.FSDPModule):
            module.reshard()


def is_ddp_complete(wrapper: DistributedDataParallel) -> bool:
    """False while it is being made, and if that failed."""
    return hasattr(wrapper, "reducer")


def is_from_replicate(wrapped: nn.Module) -> bool:
    """Takes the module inside a DDP, which `replicate` makes too."""
    return isinstance(wrapped, nn.ParameterList)


def reduced_by_ddp(wrapper: DistributedDataParallel) -> list[torch.Tensor]:
    """The parameters that are not on its ignore list."""
    return [*wrapper._module_parameters, *wrapper._delay_all_reduce_params]


def reduces_last_forward(wrapper: DistributedDataParallel) -> bool:
    """Whether it will reduce the gradients of its last forward pass. True before the first."""
    return wrapper.require_forward_param_sync


@contextmanager
def _replaced(wrapper: DistributedDataParallel, name: str, value: object) -> Iterator[None]:
    attributes = vars(wrapper)
    before = {name: attributes[name]} if name in attributes else {}
    attributes[name] = value
    try:
        yield
    finally:
        del attributes[name]
        attributes.update(before)


@contextmanager
def before_ddp_forward(wrapper: DistributedDataParallel, act: Callable[[], None]) -> Iterator[None]:
    """A module hook would not do, since `replicate` never calls its DDP's `forward`."""

    def pre_forward(*args: Any, **kwargs: Any) -> Any:
        act()
        return original(*args, **kwargs)

    original = wrapper._pre_forward
    with _replaced(wrapper, "_pre_forward", pre_forward):
        yield


@contextmanager
def after_ddp_forward(
    wrapper: DistributedDataParallel, tell: Callable[[bool], None]
) -> Iterator[None]:
    """Tells after each forward pass whether DDP's reducer has been readied for its gradients."""

    @hidden_from_dynamo
    def post_forward(output: Any) -> Any:
        output = original(output)
        has_no_reducer = wrapper._use_python_reducer or wrapper._delay_all_reduce_all_params
        tell(not has_no_reducer and reduces_last_forward(wrapper))
        return output

    original = wrapper._post_forward
    with _replaced(wrapper, "_post_forward", post_forward):
        yield


@contextmanager
def ddp_bypassed(wrapper: DistributedDataParallel) -> Iterator[None]:
    """`no_sync`, also for the two cases that ignore it."""

    def turn_sync_off() -> None:
        wrapper.require_backward_grad_sync = False

    with ExitStack() as stack:
        stack.enter_context(wrapper.no_sync())
        if wrapper.static_graph:
            stack.enter_context(_replaced(wrapper, "_static_graph_delay_allreduce_enqueued", True))
        if is_from_replicate(wrapper.module):
            stack.enter_context(before_ddp_forward(wrapper, turn_sync_off))
        yield
