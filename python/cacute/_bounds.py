"""The bounds of a fit: our `(lower, upper)`, or SciPy's pair for each parameter."""

from typing import Any, NamedTuple

import torch

from cacute._arrays import as_bound


class _Box(NamedTuple):
    lower: torch.Tensor
    upper: torch.Tensor

    def on_host(self) -> "_Box":
        return _Box(self.lower.cpu().double(), self.upper.cpu().double())

    def holds(self, start: torch.Tensor) -> bool:
        return bool(((self.lower <= start) & (start <= self.upper)).all())

    def suits(self, start: torch.Tensor) -> bool:
        return self.holds(start) and bool((self.lower < self.upper).all())

    def __str__(self) -> str:
        ends = zip(self.lower.flatten().tolist(), self.upper.flatten().tolist(), strict=True)
        return " and ".join(f"{low:g} <= x[{j}] <= {high:g}" for j, (low, high) in enumerate(ends))


def read_bounds(caller: str, bounds: Any, start: torch.Tensor) -> _Box | tuple[None, None]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb"):
        # SciPy's Bounds makes a vector of a lone number.
        ends = _box_of(bounds.lb, bounds.ub)
        return _Box(*(end.reshape(()) if end.numel() == 1 else end for end in ends))
    return _read(caller, bounds, start)


def _box_of(lower: Any, upper: Any) -> _Box:
    return _Box(as_bound(lower, "lower_bound"), as_bound(upper, "upper_bound"))


def _is_pair(item: Any) -> bool:
    is_sequence = isinstance(item, list | tuple) or getattr(item, "ndim", 0) == 1
    return is_sequence and len(item) == 2 and not any(isinstance(end, list | tuple) for end in item)


def _read(caller: str, bounds: Any, start: torch.Tensor) -> _Box:
    items = [] if not hasattr(bounds, "__iter__") else [_plain(item) for item in bounds]
    ours = _box_of(*items) if len(items) == 2 else None
    pairs = None
    if len(items) in (1, start.numel()) and all(map(_is_pair, items)):
        ends = _box_of(*zip(*items, strict=True))
        pairs = _Box(*(end.reshape(start.shape if len(items) > 1 else ()) for end in ends))
    if ours and pairs and start.shape == (2,) and not start.is_complex():
        return _choose(caller, ours.on_host(), pairs.on_host(), start.detach().cpu())
    if box := ours or (pairs if caller == "minimize" else None):
        return box
    other = (
        ". tuple(zip(*bounds)) makes that of a pair for each parameter"
        if caller != "minimize"
        else f", or a pair for each of the {start.numel()} parameters"
    )
    raise ValueError(f"{caller}: bounds must be a pair (lower, upper){other}. Got {bounds!r}")


def _plain(item: Any) -> Any:
    """An array that holds None has no tensor."""
    return item.tolist() if getattr(item, "dtype", None) == "object" else item


def _choose(caller: str, ours: _Box, pairs: _Box, start: torch.Tensor) -> _Box:
    """Two pairs for two parameters can be read both ways."""
    suits_ours, suits_pairs = ours.suits(start), pairs.suits(start)
    if caller != "minimize":
        # SciPy reads them our way here, but it does not let equal bounds fix a parameter.
        is_fixed_elsewhere = (ours.lower == ours.upper) & (ours.lower != start)
        if not (suits_pairs and is_fixed_elsewhere.any()):
            return ours
    elif suits_ours != suits_pairs:
        return ours if suits_ours else pairs
    elif (ours.upper[0] == pairs.upper[0] and ours.lower[1] == pairs.lower[1]) or (
        ours.holds(start) and (pairs.lower > pairs.upper).any()
    ):
        # They are the same, or a parameter is fixed and SciPy's reading has no meaning.
        return ours
    raise ValueError(
        f"{caller}: these bounds can be (lower, upper), which means {ours}, or SciPy's pair for "
        f"each parameter, which means {pairs}. To say which, pass "
        "scipy.optimize.Bounds(lower, upper), or any object with the attributes lb and ub."
    )
