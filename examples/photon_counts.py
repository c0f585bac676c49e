"""Maps the lifetime of a dye from a simulated image of photon counts, with one fit for each pixel.

Most time bins hold a few photons or none, so the fits go by the Poisson likelihood.

Usage: photon_counts.py [PICTURE]
"""

import sys
from typing import Any

import cacute
import numpy as np
from matplotlib import pyplot

SIDE = 96
times = np.linspace(0, 12, 48)


def decay(t: Any, brightness: Any, lifetime: Any, background: Any) -> Any:
    return brightness * np.exp(-t / lifetime) + background


x, y = np.meshgrid(np.linspace(-1, 1, SIDE), np.linspace(-1, 1, SIDE))
true_lifetime = np.where((x - 0.2) ** 2 + (y + 0.2) ** 2 < 0.15, 2.6, 1.4 + 0.3 * y)
brightness = 15 + 30 * np.exp(-(x**2) - y**2)
means = decay(times, brightness[..., None], true_lifetime[..., None], 0.3)
counts = np.random.default_rng(0).poisson(means)

fits = cacute.curve_fit(
    decay,
    times,
    counts.reshape(-1, len(times)),
    p0={"brightness": 20, "lifetime": 2, "background": 1},
    bounds={"lifetime": (0.1, 10), "background": (0, None)},
    loss="poisson",
    batched=True,
)
print(fits)
lifetime = fits.x["lifetime"].reshape(SIDE, SIDE)
print(f"\nmedian relative error of the lifetime {np.median(abs(lifetime / true_lifetime - 1)):.3f}")

maps = {
    "photons": counts.sum(-1),
    "true lifetime, ns": true_lifetime,
    "fitted lifetime, ns": lifetime,
    "its standard error, ns": fits.standard_errors["lifetime"].reshape(SIDE, SIDE),
}
figure, axes = pyplot.subplots(1, len(maps), figsize=(11, 2.5), layout="constrained")
for axis, (title, image) in zip(axes, maps.items(), strict=True):
    figure.colorbar(axis.imshow(image, clim=(1, 3) if "lifetime" in title else None))
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "photon_counts.png", dpi=90)
