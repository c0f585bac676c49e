"""A million small fits in one batch, and `curve_fit` against a loop over SciPy's."""

from functools import partial

import cacute
import torch
from fits.batches import FITS, MODELS, Model
from fits.curves import SPEED_HEADER, speed_rows
from harness import print_table

from gpu.meters import peak_megabytes_on, seconds_on


class _Batch:
    def __init__(self, model: Model, fits: int, device: torch.device) -> None:
        self._model = model
        self._points = torch.tensor(model.points, device=device)
        self._data = torch.tensor(model.data(fits), device=device)
        self._start = torch.tensor(model.start(), device=device).repeat(fits, 1)
        self.converged = 0.0

    def _residuals(self, x: torch.Tensor, data: torch.Tensor) -> torch.Tensor:
        curves: torch.Tensor = self._model.curve(torch, self._points, *x.T[:, :, None])
        return curves - data

    def fit(self, covariance: bool) -> None:
        result = cacute.least_squares(
            self._residuals, self._start, args=(self._data,), batched=True, covariance=covariance
        )
        self.converged = torch.as_tensor(result.converged).double().mean().item()


def time_batches(device: torch.device) -> None:
    fits = 1000 if device.type == "cpu" else 1_000_000
    rows = []
    for name, model in MODELS.items():
        _Batch(model, 100, device).fit(covariance=True)
        batch = _Batch(model, fits, device)
        peak = peak_megabytes_on(device, partial(batch.fit, covariance=True))
        times = [seconds_on(device, partial(batch.fit, errors)) for errors in (False, True)]
        rows.append([name, *times, f"{batch.converged:.2%}", round(peak)])
    header = ["model", "seconds", "with the errors", "converged", "peak, MB"]
    print_table(f"{fits:,} fits", header, rows)


def time_curves(device: torch.device) -> None:
    fits = 100 if device.type == "cpu" else FITS
    speed_rows(10, device)
    print_table(f"{fits:,} fits by curve_fit", SPEED_HEADER, speed_rows(fits, device))
