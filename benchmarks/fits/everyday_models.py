"""Thirty models as people write them, with data in raw units. Every other one is held out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fits.solvers import Vector

Formula = Callable[..., Any]
"""Takes NumPy or torch, the points, and each parameter."""


@dataclass(frozen=True)
class Curve:
    """Fitted by least squares."""

    formula: Formula
    points: Vector
    truth: list[float]
    guess: list[float]
    """What one might read off a plot."""
    noise: float

    def data(self, random: np.random.Generator) -> Vector:
        clean: Vector = self.formula(np, self.points, *self.truth)
        return clean + self.noise * random.normal(size=clean.shape)


@dataclass(frozen=True)
class Likelihood:
    """Fitted by `minimize`. The formula takes the data after the points, and gives -log p."""

    formula: Formula
    points: Vector
    truth: list[float]
    guess: list[float]
    draw: Callable[..., Any]

    def data(self, random: np.random.Generator) -> Vector:
        return np.asarray(self.draw(random, self.points, *self.truth), float)


def _span(first: float, last: float, count: int) -> Vector:
    return np.linspace(first, last, count)


def _bell(xp: Any, x: Any, centre: Any, width: Any) -> Any:
    return xp.exp(-(((x - centre) / width) ** 2) / 2)


def _gumbel(xp: Any, _: Any, y: Any, mode: Any, scale: Any) -> Any:
    z = (y - mode) / scale
    return xp.log(scale) + z + xp.exp(-z)


def _weibull(xp: Any, _: Any, y: Any, shape: Any, life: Any) -> Any:
    return (y / life) ** shape - xp.log(shape / life) - (shape - 1) * xp.log(y / life)


def _counts_of_decay(xp: Any, t: Any, y: Any, size: Any, life: Any, floor: Any) -> Any:
    mean = size * xp.exp(-t / life) + floor
    return mean - y * xp.log(mean)


MODELS: dict[str, Curve | Likelihood] = {
    "decay by rate": Curve(
        lambda xp, t, a, k, c: a * xp.exp(-k * t) + c,
        _span(0, 4, 20),
        [300, 0.7, 50],
        [100, 3, 0],
        5,
    ),
    "fluorescence, in seconds": Curve(
        lambda xp, t, a, tau, c: a * xp.exp(-t / tau) + c,
        _span(0, 8e-6, 60),
        [4000, 1e-6, 120],
        [1000, 1e-5, 0],
        30,
    ),
    "cooling, in seconds": Curve(
        lambda xp, t, room, rise, k: room + rise * xp.exp(-k * t),
        _span(0, 3600, 40),
        [294, 70, 1.1e-3],
        [300, 50, 0.01],
        0.3,
    ),
    "two decays": Curve(
        lambda xp, t, a, k, b, q: a * xp.exp(-k * t) + b * xp.exp(-q * t),
        _span(0, 24, 50),
        [80, 1.3, 25, 0.09],
        [50, 1, 50, 0.3],
        0.5,
    ),
    "population": Curve(
        lambda xp, t, a, b: a * xp.exp(b * t), *(_span(0, 49, 50), [200, 0.03], [100, 0.1], 4)
    ),
    "logistic growth, in years": Curve(
        lambda xp, t, top, rate, middle: top / (1 + xp.exp(-rate * (t - middle))),
        _span(1900, 2020, 25),
        [3.3e8, 0.03, 1965],
        [1e8, 0.1, 1950],
        2e6,
    ),
    "Gompertz": Curve(
        lambda xp, t, a, b, c: a * xp.exp(-b * xp.exp(-c * t)),
        _span(0, 60, 30),
        [2500, 6, 0.09],
        [2000, 1, 0.3],
        30,
    ),
    "charging": Curve(
        lambda xp, t, top, tau: top * (1 - xp.exp(-t / tau)),
        _span(0, 0.05, 40),
        [12, 0.008],
        [10, 0.1],
        0.05,
    ),
    "line in a spectrum, in nm": Curve(
        lambda xp, x, a, mu, s, c: a * _bell(xp, x, mu, s) + c,
        _span(640, 670, 120),
        [900, 656.3, 1.2, 200],
        [500, 655, 3, 0],
        15,
    ),
    "peak near zero": Curve(
        lambda xp, x, a, mu, s: a * _bell(xp, x, mu, s),
        _span(-10, 10, 60),
        [450, 2.5, 1.8],
        [100, 0, 5],
        8,
    ),
    "two peaks": Curve(
        lambda xp, x, a, m, s, b, n, w: a * _bell(xp, x, m, s) + b * _bell(xp, x, n, w),
        _span(0, 20, 100),
        [120, 6, 1.1, 70, 11, 2],
        [100, 5, 1, 100, 12, 1],
        3,
    ),
    "dip, in hertz": Curve(
        lambda xp, f, c, a, f0, w: c - a / (1 + ((f - f0) / w) ** 2),
        1.7e9 + _span(-500, 500, 101),
        [1, 0.4, 1.7e9 + 25, 60],
        [1, 1, 1.7e9, 100],
        0.005,
    ),
    "Michaelis-Menten": Curve(
        lambda _, s, top, half: top * s / (half + s),
        np.geomspace(5, 2000, 12),
        [3400, 180],
        [1000, 10],
        50,
    ),
    "Hill": Curve(
        lambda _, d, low, high, half, n: low + (high - low) / (1 + (d / half) ** n),
        np.geomspace(0.1, 3000, 20),
        [8, 97, 35, 1.4],
        [0, 100, 100, 1],
        2,
    ),
    "dose and response, in log molar": Curve(
        lambda _, x, low, high, mid, n: low + (high - low) / (1 + 10 ** (n * (mid - x))),
        _span(-10, -4, 19),
        [150, 5200, -7.2, 0.9],
        [0, 5000, -6, 1],
        80,
    ),
    "binding, in molar": Curve(
        lambda _, c, top, kd, slope: top * c / (kd + c) + slope * c,
        np.geomspace(1e-9, 1e-6, 16),
        [1500, 3e-8, 4e8],
        [1000, 1e-7, 0],
        20,
    ),
    "power law": Curve(
        lambda _, m, a, b: a * m**b, np.geomspace(0.02, 4000, 30), [70, 0.75], [10, 1], 150
    ),
    "learning curve": Curve(
        lambda _, n, a, b, c: a * n ** (-b) + c,
        np.geomspace(1e3, 1e8, 25),
        [40, 0.28, 1.7],
        [10, 0.5, 0],
        0.02,
    ),
    "Arrhenius": Curve(
        lambda xp, t, a, e: a * xp.exp(-e / (8.314 * t)),
        _span(300, 400, 15),
        [2e7, 5e4],
        [1e6, 4e4],
        0.03,
    ),
    "stretched decay": Curve(
        lambda xp, t, a, tau, beta: a * xp.exp(-((t / tau) ** beta)),
        np.geomspace(0.1, 500, 40),
        [850, 42, 0.6],
        [1000, 10, 1],
        6,
    ),
    "driven oscillator": Curve(
        lambda xp, f, a, f0, g: a / xp.sqrt((f0**2 - f**2) ** 2 + (g * f) ** 2),
        _span(300, 600, 80),
        [5e4, 440, 25],
        [1e4, 420, 10],
        0.05,
    ),
    "ringing": Curve(
        lambda xp, t, a, k, w, phase: a * xp.exp(-k * t) * xp.cos(w * t + phase),
        _span(0, 8, 80),
        [35, 0.4, 2.1, 0.5],
        [10, 0.1, 2, 0],
        0.8,
    ),
    "Poisson regression": Likelihood(
        lambda xp, age, y, a, b: xp.exp(a + b * age) - y * (a + b * age),
        _span(20, 80, 200),
        [-0.5, 0.04],
        [0, 0],
        lambda random, age, a, b: random.poisson(np.exp(a + b * age)),
    ),
    "logistic regression": Likelihood(
        lambda xp, pay, y, a, b: xp.logaddexp(0 * y, a + b * pay) - y * (a + b * pay),
        _span(2e4, 1.2e5, 300),
        [-3, 5e-5],
        [0, 0],
        lambda random, pay, a, b: random.random(len(pay)) < 1 / (1 + np.exp(-a - b * pay)),
    ),
    "Gumbel": Likelihood(
        _gumbel,
        np.zeros(100),
        [100, 15],
        [150, 1],
        lambda random, x, mode, scale: random.gumbel(mode, scale, len(x)),
    ),
    "Weibull, in hours": Likelihood(
        _weibull,
        np.zeros(150),
        [1.8, 12_000],
        [1, 1000],
        lambda random, x, shape, life: life * random.weibull(shape, len(x)),
    ),
    "normal, in pascal": Likelihood(
        lambda xp, _, y, mean, sigma: xp.log(sigma) + ((y - mean) / sigma) ** 2 / 2,
        np.zeros(200),
        [101_325, 800],
        [1e5, 100],
        lambda random, x, mean, sigma: random.normal(mean, sigma, len(x)),
    ),
    "Cauchy line": Likelihood(
        lambda xp, _, y, mass, w: xp.log(math.pi * w * (1 + ((y - mass) / w) ** 2)),
        np.zeros(300),
        [91.2, 1.25],
        [80, 5],
        lambda random, x, mass, w: mass + w * random.standard_cauchy(len(x)),
    ),
    "lifetimes, in seconds": Likelihood(
        lambda xp, _, y, life: xp.log(life) + y / life,
        np.zeros(400),
        [2.2e-6],
        [1e-5],
        lambda random, x, life: random.exponential(life, len(x)),
    ),
    "counts of a decay": Likelihood(
        _counts_of_decay,
        _span(0, 300, 60),
        [500, 45, 12],
        [100, 100, 1],
        lambda random, t, size, life, floor: random.poisson(size * np.exp(-t / life) + floor),
    ),
}
