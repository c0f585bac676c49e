"""The picture of a `CurveFit`."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from cacute._curve_data import Data, on_host

if TYPE_CHECKING:
    from cacute._curve_result import CurveFit

_FINE_POINTS = 400


def draw(fit: "CurveFit", data: Data, level: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("cacute: plot needs matplotlib; pip install matplotlib") from error
    if data.y.is_complex():
        raise ValueError("plot: the data are complex; draw the parts of predict and band yourself")

    def sets_of(values: Any) -> list[Any]:
        if isinstance(values, list):
            return [on_host(one).ravel() for one in values]
        whole = np.broadcast_to(on_host(values), np.shape(fit.residuals))
        if data.set_sizes:
            return np.split(whole, np.cumsum(data.set_sizes)[:-1])
        return list(whole) if whole.ndim == 2 and len(whole) <= 10 else [whole.ravel()]

    measured = sets_of(data.y)
    is_absolute = data.sigma is not None and fit.loss_name != "poisson"
    errors = sets_of(1.0 if data.sigma is None else data.sigma)
    abscissas = _abscissas(data, measured)
    places = abscissas or [np.arange(len(one)) for one in measured]
    curves = _fine_curve(fit, abscissas, level) or list(
        zip(places, *map(sets_of, (fit.predict(), *fit.band(level=level))), strict=True)
    )

    figure, (top, bottom) = pyplot.subplots(
        2, sharex=True, height_ratios=(3, 1), figsize=(7, 4.5), layout="constrained"
    )
    for number, residuals in enumerate(sets_of(fit.residuals)):
        kept, color = np.isfinite(errors[number]), f"C{number}"
        x, y = places[number][kept], measured[number][kept]
        dots = {"color": "dimgray" if len(measured) == 1 else color, "linewidth": 0.8}
        top.errorbar(x, y, errors[number][kept] if is_absolute else None, fmt=".", **dots)
        order = np.argsort(curves[number][0])
        grid, curve, lower, upper = (one[order] for one in curves[number])
        top.plot(grid, curve, color=color, label="fit")
        top.fill_between(grid, lower, upper, color=color, alpha=0.3, label=f"{100 * level:g}% band")
        bottom.plot(x, -residuals[kept], ".", **dots)
        if number == 0:
            top.legend()
    bottom.axhline(0, color="black", linewidth=0.8)
    is_scaled = is_absolute or fit.loss_name == "poisson"
    bottom.set(
        xlabel="x" if abscissas else "point",
        ylabel="(data - fit) / error" if is_scaled else "data - fit",
    )
    return figure


def _abscissas(data: Data, measured: list[Any]) -> list[Any]:
    """One for each data set. Empty if the points lie along no one variable."""
    arrays = [on_host(one) for one in data.x.arrays]
    if len(arrays) == 1 and len(measured) > 1:
        arrays = list(arrays[0]) if arrays[0].ndim == 2 else arrays * len(measured)
    return arrays if [one.shape for one in arrays] == [one.shape for one in measured] else []


def _fine_curve(fit: "CurveFit", abscissas: list[Any], level: float) -> list[Any]:
    """Between the points too, unless the model's values depend on which points it is given."""
    if len(abscissas) != 1:
        return []
    x = abscissas[0]
    fine = np.concatenate([np.linspace(np.nanmin(x), np.nanmax(x), _FINE_POINTS), x])
    with suppress(Exception):
        curve = on_host(fit.predict(fine))
        if np.allclose(curve[_FINE_POINTS:], on_host(fit.predict()), atol=0):
            return [(fine, curve, *map(on_host, fit.band(fine, level)))]
    return []
