"""The interval of a fitted parameter, which the core takes from the profile of the loss."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cacute import _core

_REMARKS = {
    "open": "is open, since the loss never rises far enough",
    "bound": "ends at a bound",
    "edge": "ends at the edge of the function's domain",
    "unknown": "is unknown, since the fit is not at the lowest loss",
}


@dataclass(frozen=True)
class Interval:
    """It unpacks as `lower, upper`. In a batch, each field has a row for each fit.

    Example::

        t = torch.linspace(0, 1, 20)
        fit = cacute.curve_fit(lambda t, a, b: a * t + b, t, t + torch.randn(20) / 10)
        lower, upper = fit.interval("a", level=0.9)
    """

    lower: Any
    """The least value."""
    upper: Any
    """The greatest."""
    lower_end: Any
    """One of "closed", "open" (the side is infinite), "bound", "edge" of the domain, "unknown"."""
    upper_end: Any
    """The same for the other side."""

    def __iter__(self) -> Iterator[Any]:
        return iter((self.lower, self.upper))

    def __getitem__(self, index: Any) -> Any:
        return (self.lower, self.upper)[index]

    def __len__(self) -> int:
        return 2

    def remark(self) -> str:
        """What is not closed, in words."""
        remarks = []
        for side, ends in (("lower", self.lower_end), ("upper", self.upper_end)):
            for end, words in _REMARKS.items():
                if count := np.count_nonzero(np.asarray(ends) == end):
                    share = f", for {count} of {np.size(ends)}" if np.ndim(ends) else ""
                    remarks.append(f"the {side} side {words}{share}")
        return "; ".join(remarks)


@dataclass(frozen=True)
class Profile:
    core: _core.Profile
    models: object
    """The core refers to them, and does not keep them alive."""

    def interval(
        self, entries: range, level: float, shape: tuple[int, ...], convert: Callable[[Any], Any]
    ) -> Interval:
        """`convert` takes the values of a side as an array, unless that is one number."""
        with np.errstate(all="ignore"):
            table = np.array([_core.intervals(self.core, j, level) for j in entries], object)
        lower, upper, lower_end, upper_end = table.T.reshape(4, *shape)
        if not shape:
            return Interval(lower, upper, lower_end, upper_end)
        sides = convert(lower.astype(float)), convert(upper.astype(float))
        return Interval(*sides, lower_end.astype(str), upper_end.astype(str))
