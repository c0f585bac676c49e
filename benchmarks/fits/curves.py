"""`curve_fit`: a batch against a loop over SciPy's, and how often its intervals hold the truth."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import cacute
import numpy as np
import scipy.optimize
import torch
from harness import Harness, median_seconds

from fits.batches import FITS, MARGIN, MODELS, Model
from fits.solvers import Vector

# Each model's parameters are scaled and shifted so, for some ten to a thousand counts a point.
AS_COUNTS = {
    "decay": ([1, 1, 1], [0, 0, 10]),
    "peak": ([100, 1, 1, 100], [0, 0, 0, 10]),
    "ringing": ([100, 1, 1, 1, 100, 100], [0, 0, 0, 0, 300, 0]),
    "resonance, held out": ([100, 1, 1, 100, 100], [0, 0, 0, 60, 0]),
}
SPEED_HEADER = [
    *("model", "SciPy, s", "cacute, s", "speed-up", "in torch", "worse"),
    *("counts, s", "over least squares", "converged"),
]
REPEATS = 2000


def _counts_of(name: str, fits: int) -> tuple[Vector, Vector]:
    """The counts, and a start."""
    model, (scales, shifts) = MODELS[name], AS_COUNTS[name]
    random = np.random.default_rng(1)
    truths = random.uniform(model.lowest, model.highest, (fits, len(scales))) * scales + shifts
    means = model.curve(np, model.points, *truths.T[:, :, None])
    return np.array(random.poisson(means), float), model.start() * scales + shifts


def _speed_row(name: str, model: Model, fits: int, device: torch.device) -> list[object]:
    in_numpy = partial(model.curve, np)
    data, (counts, count_start) = model.data(fits), _counts_of(name, fits)
    theirs: list[Vector] = []
    results: dict[str, Any] = {}

    def loop() -> None:
        theirs[:] = [
            scipy.optimize.curve_fit(in_numpy, model.points, y, model.start())[0] for y in data
        ]

    def batch(key: str, f: Any, y: Any, start: Vector, loss: str = "linear") -> None:
        fit = cacute.curve_fit(f, model.points, y, start, loss=loss, batched=True, progress=False)
        results[key] = torch.as_tensor(fit.loss).cpu().numpy(), float(fit.converged.sum()) / fits

    def placed(values: Vector) -> Any:
        return values if device.type == "cpu" else torch.tensor(values, device=device)

    scipys, ours, in_torch, poisson, plain = median_seconds(
        [
            loop,
            partial(batch, "data", in_numpy, placed(data), model.start()),
            partial(batch, "torch", partial(model.curve, torch), placed(data), model.start()),
            partial(batch, "counts", in_numpy, placed(counts), count_start, "poisson"),
            partial(batch, "plain", in_numpy, placed(counts), count_start),
        ],
        3,
    )
    their_losses = ((in_numpy(model.points, *np.transpose(theirs)[:, :, None]) - data) ** 2).sum(
        1
    ) / 2
    worse = int((results["data"][0] > their_losses * (1 + MARGIN)).sum())
    converged = min(results["data"][1], results["counts"][1])
    return [
        name,
        scipys,
        ours,
        scipys / ours,
        scipys / in_torch,
        worse,
        poisson,
        poisson / plain,
        f"{converged:.2%}",
    ]


def speed_rows(fits: int, device: torch.device) -> Sequence[Sequence[object]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [_speed_row(name, model, fits, device) for name, model in MODELS.items()]


def speed(harness: Harness) -> None:
    harness.report("curve-batches", SPEED_HEADER, speed_rows(FITS, torch.device("cpu")))


def _coverage_row(name: str, noise: str) -> list[object]:
    model, (scales, shifts) = MODELS[name], AS_COUNTS[name]
    random = np.random.default_rng(2)
    f = partial(model.curve, np)
    truth = model.start()
    given: dict[str, Any] = {}
    data: Any
    if noise.endswith("counts"):
        dimming: Any = np.where(np.equal(scales, 1), 1, 0.1 if noise == "few counts" else 1)
        dimming = [0.02, 1, 0.02] if name == "decay" and noise == "few counts" else dimming
        truth, given = (truth * scales + shifts) * dimming, {"loss": "poisson"}
        data = random.poisson(f(model.points, *truth), (REPEATS, len(model.points)))
    else:
        sigma = 3 * model.noise
        given = {"sigma": sigma, "absolute_sigma": True} if noise == "known" else {}
        data = random.normal(f(model.points, *truth), sigma, (REPEATS, len(model.points)))
    fits = cacute.curve_fit(
        f, model.points, data, 1.1 * truth, batched=True, progress=False, **given
    )

    def share_holding(ends: Any, values: Any) -> Any:
        """A fit that fails counts as a miss."""
        lower, upper = ends
        return 100 * ((lower <= values) & (values <= upper)).mean(0)

    intervals = [share_holding(fits.interval(j), value) for j, value in enumerate(truth)]
    band = share_holding(fits.band(), f(model.points, *truth))
    return [
        name,
        noise,
        int(fits.converged.sum()),
        min(intervals),
        max(intervals),
        band.min(),
        band.max(),
    ]


def coverage(harness: Harness) -> None:
    noises = ("estimated", "known", "counts", "few counts")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [_coverage_row(name, noise) for name in MODELS for noise in noises]
    header = ["model", "errors", f"converged of {REPEATS}", "intervals, least %", "most %"]
    harness.report("coverage", [*header, "band, least %", "most %"], rows)
