"""The peer for physics-informed networks: SciPy's BFGS loop with the self-scaled Broyden update."""

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2
from scipy.optimize._optimize import MemoizeJac, _line_search_wolfe12, _LineSearchError

from fits.solvers import Problem, Vector


def _updated(matrix: Vector, s: Vector, y: Vector, hy: Vector, b: float) -> Vector:
    """In place, on the upper triangle."""
    ys, yhy = float(y @ s), float(y @ hy)
    h = yhy / ys
    a = max(b * h - 1, 1e-14)
    r = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((r - 1) / a, min(1 / r, (1 - b) / b))
    sigma = 1 + a * theta
    q = abs(sigma) ** (1 / (1 - len(s)))
    p = min(1, 1 / b)
    tau = min(p * q, sigma) if theta <= 0 else p * min(q, 1 / theta)
    v = s / ys - hy / yhy
    matrix /= tau
    # The formula's three terms, written in s and v.
    along_s = (1 - h / tau) / ys / 2 * s + h / tau * v
    matrix = dsyr2(1.0, s, along_s, a=matrix, overwrite_a=True)
    matrix = dsyr2(((1 - theta) / sigma - 1) * yhy / tau / 2, v, v, a=matrix, overwrite_a=True)
    return matrix


def self_scaled_broyden(problem: Problem, unit_first_trial: bool) -> None:
    """Each search starts from the unit step, or from SciPy's guess. A failed one restarts H."""
    function = MemoizeJac(problem.function)
    x = problem.start
    while True:
        loss, gradient = function(x), function.derivative(x)
        last_loss = loss + np.linalg.norm(gradient) / 2
        matrix = np.eye(len(x), order="F")
        product = gradient
        origin = x
        while True:
            guide = None if unit_first_trial else last_loss
            try:
                step, _, _, loss, last_loss, _ = _line_search_wolfe12(
                    function, function.derivative, x, -product, gradient, loss, guide, amax=1e100
                )
            except _LineSearchError:
                break
            s = -step * product
            x = x + s
            y = function.derivative(x) - gradient
            if not y @ s > 0:
                break
            b = -step * (s @ gradient) / (y @ s)
            matrix = _updated(matrix, s, y, dsymv(1.0, matrix, y), b)
            gradient = function.derivative(x)
            product = dsymv(1.0, matrix, gradient)
        if x is origin:
            return
