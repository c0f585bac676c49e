"""The data of `curve_fit`: read, checked, and without the points that are left out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from cacute._arrays import as_tensor


@dataclass(frozen=True)
class Variables:
    """`xdata`: one variable, or several in a tuple, a list, a dict or a DataFrame."""

    leaves: list[Any]
    container: Any = None
    """None, the type of a sequence, or a list of keys."""
    original: Any = None
    """A Series or a DataFrame, which a lone NumPy model gets as it is."""

    @classmethod
    def read(cls, given: Any, is_batch: bool) -> "Variables":
        original = None if is_batch else given
        if isinstance(given, Mapping) or hasattr(given, "columns"):
            keys = list(given.keys() if isinstance(given, Mapping) else given.columns)
            return cls([_numbers_or_itself(given[key]) for key in keys], keys, original)
        if isinstance(given, list | tuple):
            has_tensor = any(isinstance(item, torch.Tensor) and item.dim() for item in given)
            is_kept = is_batch and isinstance(given, tuple) and given and np.ndim(given[0])
            if has_tensor or is_kept or _is_ragged(given):
                return cls([_numbers(item, "xdata") for item in given], type(given))
            return cls([_numbers(given, "xdata")])
        if isinstance(given, np.ndarray | int | float | np.number):
            return cls([_numbers(given, "xdata")])
        return cls([_numbers_or_itself(given)], None, original if hasattr(given, "iloc") else None)

    @property
    def arrays(self) -> list[Any]:
        """Those that count as data. A table may have columns that the model never reads."""
        return [] if isinstance(self.container, list) else list(filter(is_array, self.leaves))

    def map(self, function: Callable[[Any], Any]) -> "Variables":
        leaves = [function(leaf) if is_array(leaf) else leaf for leaf in self.leaves]
        return Variables(leaves, self.container)

    def replaced(self, places: list[int], values: Any) -> "Variables":
        if not places:
            return self
        new = dict(zip(places, values, strict=True))
        return Variables([new.get(*item) for item in enumerate(self.leaves)], self.container)

    def for_model(self) -> Any:
        if self.original is not None:
            return self.original
        if isinstance(self.container, list):
            return dict(zip(self.container, self.leaves, strict=True))
        return self.leaves[0] if self.container is None else self.container(self.leaves)


@dataclass(frozen=True)
class Data:
    x: Variables
    y: torch.Tensor
    """Data sets of different lengths are joined."""
    set_sizes: list[int] | None
    is_tensor: bool
    """Whether the user gave tensors."""
    sigma: torch.Tensor | None = None
    """Each point's error, which is infinite for one that is left out."""
    whitening: torch.Tensor | None = None
    """L⁻¹, for the covariance LLᵀ of the points."""

    @property
    def weights(self) -> torch.Tensor | None:
        return self.sigma**-2 if self.sigma is not None and self.whitening is None else None

    def failing_below(self, points: int) -> "Data":
        """In a batch, a row that is left with fewer points gets errors of NaN, and so fails."""
        if self.sigma is None or self.whitening is not None or self.sigma.isfinite().all():
            return self
        sigma = self.sigma.expand(self.y.shape)
        counts = sigma.isfinite().flatten(1).sum(1).view(-1, *[1] * (sigma.dim() - 1))
        return replace(self, sigma=sigma.masked_fill(counts < points, torch.nan))

    def requires_grad(self) -> bool:
        tensors = (self.y, self.sigma, *self.x.leaves)
        return any(isinstance(one, torch.Tensor) and one.requires_grad for one in tensors)


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | torch.Tensor)


def read_data(
    xdata: Any,
    ydata: Any,
    sigma: Any,
    is_batch: bool,
    nan_policy: str | None,
    check_finite: bool | None,
) -> Data:
    if nan_policy == "propagate":
        raise ValueError("curve_fit: `nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError("curve_fit: nan_policy must be one of {None, 'raise', 'omit'}")
    x = Variables.read(xdata, is_batch)
    sizes = [int(np.prod(np.shape(one))) for one in ydata] if _is_ragged(ydata) else None
    y = _joined(ydata, "ydata", sizes)
    if y.numel() == 0:
        raise ValueError("curve_fit: `ydata` must not be empty")
    if is_batch and (sizes or y.dim() < 2):
        raise ValueError("curve_fit: in a batch, ydata must have a row of one length for each fit")
    pieces = ydata[:1] if isinstance(ydata, list | tuple) else [ydata]
    is_tensor = any(isinstance(one, torch.Tensor) for one in (*pieces, *x.leaves))
    data = Data(x, y, sizes, is_tensor)

    errors = None if sigma is None else _joined(sigma, "sigma", sizes).cpu().double()
    is_matrix = errors is not None and _is_covariance(errors, y, is_batch)
    omits = nan_policy == "omit" or _has_only_masked_nans(xdata, ydata)
    if omits and (omitted := _nan_points(data)).any():
        data, errors = _without(omitted, data, errors, is_matrix)
    if check_finite is not False or nan_policy == "raise":
        _check_finite(data)
    if errors is None:
        return data
    if is_matrix:
        return replace(data, sigma=errors.diagonal().sqrt(), whitening=_whitening(errors))
    if not (errors > 0).all():
        raise ValueError(f"curve_fit: sigma must be positive, got {errors.min().item()}")
    return replace(data, sigma=errors.reshape(()) if errors.numel() == 1 else errors)


def _is_ragged(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value or np.ndim(value[0]) == 0:
        return False
    return len({tuple(np.shape(item)) for item in value}) > 1


def _numbers(value: Any, name: str) -> Any:
    """A tensor stays one. Anything else becomes an array of float64, with NaN under a mask."""
    if isinstance(value, torch.Tensor):
        return value
    try:
        dtype = complex if np.iscomplexobj(value) else float
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(dtype), np.nan)
        # A copy, since a result draws and refits its data later.
        return np.array(value, dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"curve_fit: {name} must hold numbers: {error}") from None


def _numbers_or_itself(value: Any) -> Any:
    kind = getattr(getattr(value, "dtype", None), "kind", "O")
    return _numbers(value, "xdata") if kind in "iufc" else value


def _joined(value: Any, name: str, set_sizes: list[int] | None) -> torch.Tensor:
    """A list with an item for each data set becomes one vector."""
    if set_sizes and isinstance(value, list | tuple) and len(value) == len(set_sizes):
        pieces = [_joined(item, name, None).reshape(-1) for item in value]
        if any(len(one) not in (1, size) for one, size in zip(pieces, set_sizes, strict=True)):
            raise ValueError(f"curve_fit: {name} must fit the data sets' lengths {set_sizes}")
        return torch.cat([one.expand(size) for one, size in zip(pieces, set_sizes, strict=True)])
    if isinstance(value, list | tuple) and value and isinstance(value[0], torch.Tensor):
        value = torch.stack(value)
    tensor = as_tensor(_numbers(value, name), name)
    return tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.double()


def _is_covariance(sigma: torch.Tensor, y: torch.Tensor, is_batch: bool) -> bool:
    points = y.shape[is_batch:]
    is_square = len(points) == 1 and sigma.shape == (*points, *points) and sigma.numel() > 1
    ends = zip(reversed(sigma.shape), reversed(y.shape), strict=False)
    spreads = sigma.dim() <= y.dim() and all(size in (1, own) for size, own in ends)
    if is_square and spreads:
        if torch.allclose(sigma, sigma.T, atol=0) and not torch.linalg.cholesky_ex(sigma).info:
            raise ValueError(
                "curve_fit: with as many fits as points, sigma can be a covariance or each point's "
                "error. Add or drop a fit"
            )
        return False
    if not (is_square or spreads or sigma.numel() == 1):
        raise ValueError(
            f"curve_fit: `sigma` has incorrect shape {tuple(sigma.shape)}. It must be a number, "
            f"fit ydata's shape {tuple(y.shape)}, or be the points' covariance"
        )
    return is_square


def _whitening(covariance: torch.Tensor) -> torch.Tensor:
    sizes = covariance.diagonal().sqrt()
    factor, failure = torch.linalg.cholesky_ex(covariance)
    if failure or not ((covariance - covariance.T).abs() <= 1e-6 * sizes.outer(sizes)).all():
        raise ValueError("curve_fit: `sigma` must be positive definite and symmetric")
    identity = torch.eye(len(factor), dtype=factor.dtype)
    whitening: torch.Tensor = torch.linalg.solve_triangular(factor, identity, upper=False)
    return whitening


def on_host(value: Any) -> Any:
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)


def _check_finite(data: Data) -> None:
    for name, values in [("ydata", data.y), *(("xdata", one) for one in data.x.arrays)]:
        on_device = isinstance(values, torch.Tensor) and not values.is_cpu
        if not (values.isfinite() if on_device else np.isfinite(on_host(values))).all():
            place = np.argwhere(~np.isfinite(on_host(values)))[0].tolist()
            raise ValueError(
                f"curve_fit: The input contains nan or inf, first in {name} at {place}. "
                "nan_policy='omit' leaves out the points that are NaN"
            )


def _has_only_masked_nans(*given: Any) -> bool:
    arrays = [one for one in given if isinstance(one, np.ndarray)]
    return any(map(np.ma.is_masked, arrays)) and not any(
        np.ma.filled(one != one, False).any() for one in arrays
    )


def _nan_points(data: Data) -> torch.Tensor:
    """A mark for each entry of y."""
    marks = np.isnan(on_host(data.y))
    per_array = [np.isnan(on_host(one)) for one in data.x.arrays]
    if data.set_sizes and [one.size for one in per_array] == data.set_sizes:
        per_array = [np.concatenate([one.ravel() for one in per_array])]
    for nans in filter(np.any, per_array):
        # Dimensions before those of y count the variables.
        nans = nans.any(tuple(range(max(nans.ndim - marks.ndim, 0))))
        if nans.shape != marks.shape[marks.ndim - nans.ndim :]:
            raise ValueError("curve_fit: xdata has a NaN, and no last dimension of ydata's length")
        marks = marks | nans
    return torch.as_tensor(marks)


def _without(
    omitted: torch.Tensor, data: Data, sigma: torch.Tensor | None, is_matrix: bool
) -> tuple[Data, torch.Tensor | None]:
    kept, arrays = ~omitted, data.x.arrays
    if not kept.any():
        raise ValueError("curve_fit: every point of xdata or ydata is NaN")
    if arrays and data.y.dim() == 1 and all(one.shape[-1:] == kept.shape for one in arrays):
        if sigma is not None and sigma.numel() > 1:
            sigma = sigma[kept][:, kept] if is_matrix else sigma[kept]
        x = data.x.map(lambda one: one[..., kept.numpy()])
        return replace(data, x=x, y=data.y[kept.to(data.y.device)]), sigma
    if is_matrix:
        raise ValueError("curve_fit: with a covariance as sigma, these data must have no NaN")
    # The model must see the whole shape, so these points get a weight of 0.
    x = data.x.map(_filled) if arrays else data.x
    errors = torch.ones((), dtype=torch.float64) if sigma is None else sigma
    y = data.y.masked_fill(omitted.to(data.y.device), 0)
    return replace(data, x=x, y=y), errors.where(kept, torch.inf)


def _filled(values: Any) -> Any:
    """With a valid value for each NaN, whose derivatives would be NaN too."""
    valid = values[values == values].reshape(-1)
    if isinstance(values, torch.Tensor):
        return values.where(values == values, valid[0].detach())
    return np.where(values == values, values, valid[0])
