"""The closed-form methods against LIBLINEAR and scikit-learn, on the same objective."""

import math
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from harness import BINARY_SETS, GAP, L2, OPTIMA, Harness, seconds_of
from liblinear import liblinearutil
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

REPEATS = 3


def _best_time(fit: Callable[[float], Any], is_close: Callable[[Any], bool]) -> float:
    """Times a solver at the loosest tolerance that reaches the gap, which only hindsight knows."""
    for exponent in np.arange(3, 10, 0.5):
        if is_close(fit(10**-exponent)):
            return statistics.median(
                seconds_of(partial(fit, 10**-exponent)) for _ in range(REPEATS)
            )
    return math.inf


def _peer_times(harness: Harness, name: str) -> dict[str, float]:
    matrix, labels = load_svmlight_file(str(harness.data_dir / name))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    signs = np.where(labels == labels.max(), 1.0, -1.0)
    cost = 1 / (L2 * len(signs))
    prepared = liblinearutil.problem(signs, matrix)

    def is_close(weights: Any) -> bool:
        loss = np.logaddexp(0, -signs * (matrix @ weights)).mean() + L2 / 2 * weights @ weights
        return bool(loss <= OPTIMA[name] + GAP)

    def fit_liblinear(tolerance: float) -> Any:
        model = liblinearutil.train(prepared, f"-s 0 -c {cost} -e {tolerance} -q")
        return np.array(model.get_decfun()[0]) * model.get_labels()[0]

    def fit_sklearn(solver: str, tolerance: float) -> Any:
        model = LogisticRegression(
            C=cost, fit_intercept=False, solver=solver, tol=tolerance, max_iter=5000
        )
        return model.fit(matrix, signs).coef_[0]

    return {"LIBLINEAR": _best_time(fit_liblinear, is_close)} | {
        solver: _best_time(partial(fit_sklearn, solver), is_close)
        for solver in ("newton-cholesky", "newton-cg", "lbfgs")
    }


def _our_time(harness: Harness, name: str, optimizer: str) -> float:
    flags = ["--data", harness.data_dir / name, "--l2", L2, "--stop-at-loss", OPTIMA[name] + GAP]
    runs = [
        harness.run_json("cacute", "train", "--json", "--optimizer", optimizer, *flags)
        for _ in range(REPEATS)
    ]
    return statistics.median(
        float(run["seconds"]) if run["stop_reason"] == "target_reached" else math.inf
        for run in runs
    )


def compare(harness: Harness) -> None:
    warnings.filterwarnings("ignore", module="sklearn")
    rows = []
    for name in BINARY_SETS:
        ours = {method: _our_time(harness, name, method) for method in ("caculbfgs", "cacuadan+")}
        peers = _peer_times(harness, name)
        rows.append([name, *(ours | peers).values(), min(peers.values()) / min(ours.values())])
    harness.report(
        "linear", ["set", *(f"{solver}, s" for solver in ours | peers), "speed-up"], rows
    )
