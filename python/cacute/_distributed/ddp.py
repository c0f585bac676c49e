"""Finds `DistributedDataParallel`, which `replicate` uses too."""

import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.hooks import RemovableHandle

from cacute import _torch_private

# A parameter has no link to its module, so the wrappers are noted as they are made.
_known: "weakref.WeakSet[DistributedDataParallel]" = weakref.WeakSet()
_listeners: list[Callable[[DistributedDataParallel, nn.Module], None]] = []
_made = 0


class WrappedMeanwhile(Exception):
    """Ends a step whose closure has made or shown a wrapper, before that wrapper's forward pass."""


def _note(wrapper: DistributedDataParallel) -> None:
    global _made
    _known.add(wrapper)
    _made += 1


def _on_registration(parent: nn.Module, name: str, child: nn.Module) -> None:
    if name == "module" and isinstance(parent, DistributedDataParallel):
        _note(parent)
        for listener in _listeners:
            listener(parent, child)


nn.modules.module.register_module_module_registration_hook(_on_registration)


def count_made() -> int:
    """Changes whenever `find` may have a new answer."""
    return _made


def find(
    parameters: Sequence[torch.Tensor], among: Iterable[DistributedDataParallel] | None = None
) -> list[DistributedDataParallel]:
    """Returns the wrappers that hold any of the parameters, those with the most ranks first."""
    positions = {parameter: position for position, parameter in enumerate(parameters)}
    # Every rank must find them in the same order.
    places = {
        one: (-one.process_group.size(), min(own))
        for one in (_known if among is None else among)
        if _torch_private.is_ddp_complete(one)
        and (own := [positions[p] for p in one.parameters() if p in positions])
    }
    return sorted(places, key=places.__getitem__)


def refuse_graphs_in(wrappers: Sequence[DistributedDataParallel]) -> None:
    """Raises if one of them reduces the gradients of its last forward pass."""
    if any(map(_torch_private.reduces_last_forward, wrappers)):
        raise RuntimeError(
            "cacute: DDP cannot reduce gradients that have a graph. Drop create_graph, or, for the "
            "curvature, drop backward and write\n"
            "  optimizer.step(lambda: loss_fn(model(x), y))"
        )


def explain_graphs(parameters: Sequence[torch.Tensor]) -> list[RemovableHandle]:
    """DDP itself fails on `backward(create_graph=True)`, with an error that gives no way out."""

    def check(parameter: torch.Tensor) -> None:
        if torch.is_grad_enabled():
            refuse_graphs_in(find([parameter]))

    trained = (p for p in parameters if p.requires_grad and p.is_leaf)
    return [parameter.register_post_accumulate_grad_hook(check) for parameter in trained]


@contextmanager
def stopping_at_new_wrappers(parameters: Sequence[torch.Tensor]) -> Iterator[None]:
    """Raises `WrappedMeanwhile` if `replicate` wraps the parameters, before its forward pass."""

    def stop() -> None:
        raise WrappedMeanwhile

    def arm(wrapper: DistributedDataParallel, module: nn.Module) -> None:
        if _torch_private.is_from_replicate(module) and not set(map(id, parameters)).isdisjoint(
            map(id, module.parameters())
        ):
            stack.enter_context(_torch_private.before_ddp_forward(wrapper, stop))

    with ExitStack() as stack:
        _listeners.append(arm)
        stack.callback(_listeners.remove, arm)
        yield


@contextmanager
def stopping_at_unknown_wrappers(parameters: Sequence[torch.Tensor]) -> Iterator[None]:
    """The same for one that was copied, or made before cacute was imported, when it is called."""

    def check(module: nn.Module, _: object) -> None:
        if torch.compiler.is_compiling() or not isinstance(module, DistributedDataParallel):
            return
        if module not in _known and find(parameters, among=[module]):
            _note(module)
            raise WrappedMeanwhile

    with nn.modules.module.register_module_forward_pre_hook(check), warnings.catch_warnings():
        # This hook does no harm by firing twice.
        warnings.filterwarnings("ignore", message=r"Using `torch\.compile\(module\)` when")
        yield
