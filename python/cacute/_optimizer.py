"""The base class, which connects `torch.optim.Optimizer` to the C++ core."""

import inspect
import math
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any, ClassVar

import torch
from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import ParamsT

from cacute import _core
from cacute._batches import Batches, Closure
from cacute._parallel import find_ddp_modules, is_sharded
from cacute._report import StepReport, report_from

OptionValue = bool | int | float | str


class Optimizer(torch.optim.Optimizer):
    """The base of every method.

    Args:
        params: Parameters, or dicts that define groups. Only `lr` and `weight_decay` may differ
            between groups.
        lr: Scales the step; 0 freezes a group.
        **options: The method's options, named as in C++.
    """

    _method: ClassVar[str]
    # This makes GradScaler hand its scale to `step`, which can then refuse it with the reason.
    _step_supports_amp_scaling = True

    def __init_subclass__(cls, method: str | None = None) -> None:
        """Derives a method's signature, for `help` and editors, from its options in C++."""
        if method is None:
            return
        cls._method = method
        parameter = inspect.Parameter
        signature = [parameter("params", parameter.POSITIONAL_OR_KEYWORD)]
        for name, default in _core.default_options(method).items():
            is_required = isinstance(default, float) and math.isnan(default)
            signature.append(
                parameter(
                    name,
                    parameter.POSITIONAL_OR_KEYWORD if name == "lr" else parameter.KEYWORD_ONLY,
                    default=parameter.empty if is_required else default,
                    annotation=type(default),
                )
            )
        cls.__signature__ = inspect.Signature(signature)  # type: ignore[attr-defined]

    def __init__(self, params: ParamsT, lr: float | None = None, **options: OptionValue) -> None:
        defaults = _core.default_options(self._method)
        if unknown := sorted(options.keys() - defaults.keys()):
            raise TypeError(
                f"{type(self).__name__}: unknown option '{unknown[0]}'; "
                f"its options are {', '.join(defaults)}"
            )
        super().__init__(params, defaults | options | ({} if lr is None else {"lr": lr}))
        self._connect()

    def _connect(self) -> None:
        self._core = _core.make(self._method, self.param_groups)
        self._buffers: list[torch.Tensor] = []
        self._generators: list[torch.Generator] = []
        self._is_distributed = False
        self._shard_size = 1.0
        self._ddp_modules: list[DistributedDataParallel] | None = None

    def step(self, closure: Closure | Batches | None = None) -> Any:
        """Takes one step, and returns the closure's loss before it, detached.

        The closure returns the loss, and need not call `backward`. The gradient is left in
        `.grad`. If the closure raises, parameters and state are as before the step. CaCuSGD and
        CaCuAdam also work with no closure, after `loss.backward(create_graph=True)`.
        """
        if "found_inf" in vars(self):
            del vars(self)["found_inf"], vars(self)["grad_scale"]
            raise RuntimeError(
                f"{type(self).__name__} cannot work with GradScaler: a step evaluates the loss "
                "and its curvature itself, and GradScaler unscales only the first gradient. "
                "Use bfloat16 autocast, which needs no scaling."
            )
        if isinstance(closure, Batches):
            if not closure.terms:
                raise ValueError(f"{type(self).__name__}: the batches are empty; add a closure")
            terms, curvature = closure.terms, closure.curvature
        else:
            terms, curvature = ([] if closure is None else [(closure, 1.0)]), None
        with ExitStack() as stack:
            for module in self._find_ddp():
                # The core reduces the loss, gradient and curvature itself.
                stack.enter_context(module.no_sync())
            return self._core.step(self.param_groups, terms, curvature)

    @property
    def last_step(self) -> StepReport:
        """What the last completed step did. After CaCuSGD on a GPU, this waits for the device."""
        return report_from(self._core.last_step())

    def preserve_buffers(self, buffers: Iterable[torch.Tensor]) -> None:
        """Makes these tensors, such as BatchNorm statistics, advance once a step."""
        self._buffers = list(buffers)
        self._core.preserve(self._buffers, self._generators)

    def preserve_generators(self, generators: Iterable[torch.Generator]) -> None:
        """Replays these generators within a step, as the default ones are."""
        self._generators = list(generators)
        self._core.preserve(self._buffers, self._generators)

    def distribute(
        self, group: "torch.distributed.ProcessGroup | None" = None, shard_size: float | None = None
    ) -> None:
        """Trains on the mean of all ranks' losses. Every rank gets the parameters of rank 0.

        A model in `DistributedDataParallel` needs no such call.
        """
        all_reduce = partial(torch.distributed.all_reduce, group=group)
        self._core.distribute(torch.distributed.get_rank(group), all_reduce)
        self._is_distributed = True
        self.set_shard_size(self._shard_size if shard_size is None else shard_size)

    def set_shard_size(self, shard_size: float) -> None:
        """Sets this rank's weight in the mean over ranks, which is 1 at first."""
        self._core.set_shard_size(shard_size)
        self._shard_size = shard_size

    def _find_ddp(self) -> list[DistributedDataParallel]:
        # At the first step, since a model is often wrapped after its optimizer is made.
        if self._ddp_modules is None:
            parameters = [p for group in self.param_groups for p in group["params"]]
            self._ddp_modules = find_ddp_modules(parameters)
            if self._ddp_modules and not self._is_distributed:
                self.distribute(self._ddp_modules[0].process_group)
        return self._ddp_modules

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds a group. It takes the method's shared options from the first group."""
        if self.param_groups:
            shared = self.defaults.keys() - {"lr", "weight_decay"}
            for name in shared & self.param_groups[0].keys():
                param_group.setdefault(name, self.param_groups[0][name])
        super().add_param_group(param_group)
        try:
            if any(map(is_sharded, self.param_groups[-1]["params"])):
                raise ValueError(
                    f"{type(self).__name__} cannot work with FSDP or DTensor parameters: a step "
                    "needs all parameters, and their curvature, on each rank. "
                    "Use DistributedDataParallel."
                )
            _core.make(self._method, self.param_groups)
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """Returns tensors and plain values only, so it loads with `weights_only=True`."""
        # As in torch.optim.LBFGS, the state of the whole method stands under one parameter.
        first = next(p for group in self.param_groups for p in group["params"])
        self.state[first] = self._core.save(self.param_groups)
        try:
            return super().state_dict()
        finally:
            self.state.clear()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Raises, and changes nothing, if the state is for another method or other shapes."""

        # As the last hook, it sees what the user's hooks made, and keeps the state from being cast.
        def load_into_core(_: torch.optim.Optimizer, loaded: dict[str, Any]) -> dict[str, Any]:
            state: dict[str, Any] = next(iter(loaded.get("state", {}).values()), {})
            if "format_version" not in state:
                raise ValueError(
                    f"{type(self).__name__}: the checkpoint was not saved by a cacute optimizer"
                )
            self._core.load(self.param_groups, state, loaded["param_groups"])
            groups = [self.defaults | group for group in loaded["param_groups"]]
            return {"state": {}, "param_groups": groups}

        defaults = dict(self.defaults)
        with self.register_load_state_dict_pre_hook(load_into_core):
            super().load_state_dict(state_dict)
        self.defaults = defaults

    def __getstate__(self) -> dict[str, Any]:
        saved = {"learned": self._core.save(self.param_groups), "buffers": self._buffers}
        return super().__getstate__() | {"cacute": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # `load_state_dict` comes here too, without that key.
        saved = state.get("cacute")
        super().__setstate__({key: value for key, value in state.items() if key != "cacute"})
        if saved is not None:
            self.defaults.pop("differentiable", None)
            self._connect()
            self._core.load(self.param_groups, saved["learned"], self.param_groups)
            self.preserve_buffers(saved["buffers"])
