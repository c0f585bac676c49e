"""CaCuLBFGS against other L-BFGS implementations, with the same autograd loss."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable
from functools import partial

import cacute
import torch
from harness import GAP, OPTIMA, Harness
from log_sum_exp import Loss, log_sum_exp
from matplotlib import pyplot
from regression import linear

OURS = "CaCuLBFGS"
ENDLESS = 1_000_000
# The peers ignore pairs with <s, y> under 1e-10, and stall short of the target unless it is scaled.
LOSS_SCALE = 2.0**40
# news20 has no known optimum here, and no optimizer comes near it within its limit.
TIME_LIMITS = dict.fromkeys(OPTIMA, 20.0) | {"news20.bz2": 90.0}

Lows = list[tuple[float, float]]
"""The seconds and the loss of each evaluation that set a new low."""
Race = dict[str, list[Lows]]
Minimize = Callable[[Loss, torch.Tensor], None]
"""Goes on, with a restart if it gives up, until the loss raises an exception."""


def _target(problem: str) -> float:
    return OPTIMA.get(problem, 0.0) + GAP


def _time_to(repeats: list[Lows], loss: float) -> float:
    return statistics.median(
        next((seconds for seconds, low in lows if low <= loss), math.inf) for lows in repeats
    )


def _lowest(repeats: list[Lows]) -> float:
    return max(lows[-1][1] for lows in repeats)


def _report(harness: Harness, name: str, races: dict[str, Race]) -> None:
    """A peer that misses the goal counts with its time limit, so that speed-up is a lower bound."""
    rows: list[list[object]] = []
    ratios: dict[str, float] = {}
    bounded = set()
    for problem, race in races.items():
        limit = TIME_LIMITS[problem]
        # With no optimum, the goal is the lowest loss that we and some peer both reach.
        best_peer = min(_lowest(runs) for optimizer, runs in race.items() if optimizer != OURS)
        goal = _target(problem) if problem in OPTIMA else max(_lowest(race[OURS]), best_peer)
        times = {optimizer: _time_to(runs, goal) for optimizer, runs in race.items()}
        theirs = min(seconds for optimizer, seconds in times.items() if optimizer != OURS)
        if theirs == math.inf:
            bounded.add(problem)
        ratios[problem] = min(theirs, limit) / times[OURS]
        rows.append(
            [
                problem if problem in OPTIMA else f"{problem}, to loss {goal:.4f}",
                *(t if t < math.inf else f"over {limit:g}" for t in times.values()),
                f"over {ratios[problem]:.3g}" if problem in bounded else ratios[problem],
            ]
        )
    for label, chosen in (("all", ratios.keys()), ("no bounds", ratios.keys() - bounded)):
        mean = math.prod(ratios[problem] for problem in chosen) ** (1 / len(chosen))
        rows.append([f"geometric mean, {label}", *[""] * len(times), mean])
    harness.report(name, ["problem", *(f"{optimizer}, s" for optimizer in times), "speed-up"], rows)


def _plot(harness: Harness, races: dict[str, Race]) -> None:
    problems = ["w8a", "a9a", "logsumexp-0.1"]
    figure, axes = pyplot.subplots(1, len(problems), figsize=(11, 3.2), layout="constrained")
    for axis, problem in zip(axes, problems, strict=True):
        for optimizer, repeats in races[problem].items():
            lows = sorted(repeats)[len(repeats) // 2]
            axis.semilogy(
                [t for t, _ in lows], [f - OPTIMA[problem] for _, f in lows], label=optimizer
            )
        axis.set(title=problem, xlabel="seconds")
    axes[0].set_ylabel("loss above the optimum")
    axes[0].legend()
    figure.savefig(harness.out / "lbfgs.png", dpi=90)


def against_libtorch(harness: Harness) -> None:
    races = {
        problem: harness.measure(
            "lbfgs",
            problem if problem.startswith("logsumexp") else harness.data_dir / problem,
            _target(problem),
            limit,
        )
        for problem, limit in TIME_LIMITS.items()
    }
    _report(harness, "lbfgs", races)
    _plot(harness, races)


class _FinishedError(Exception):
    """Ends an optimizer's loop from its closure."""


def _stepping(
    make: Callable[[list[torch.Tensor]], torch.optim.Optimizer],
) -> Minimize:
    def minimize(loss: Loss, x: torch.Tensor) -> None:
        def closure() -> float:
            x.grad = None
            value = loss(x)
            value.backward()
            return value  # type: ignore[return-value]

        optimizer = make([x.requires_grad_()])
        while True:
            optimizer.step(closure)

    return minimize


def _torch_lbfgs(history: int) -> Minimize:
    return _stepping(
        lambda x: torch.optim.LBFGS(
            x,
            max_iter=ENDLESS,
            history_size=history,
            tolerance_grad=0,
            tolerance_change=1e-18,
            line_search_fn="strong_wolfe",
        )
    )


def _torchmin(method: str, loss: Loss, x: torch.Tensor) -> None:
    # It imports torch.jit.script, which recent torch has made private, for one small helper.
    vars(torch.jit).setdefault("script", lambda function: function)
    import torchmin

    while True:
        x = torchmin.minimize(loss, x, method, max_iter=ENDLESS, options={"gtol": 0, "xtol": 0}).x


def _race(minimize: Minimize, loss: Loss, start: torch.Tensor, target: float, limit: float) -> Lows:
    lows: Lows = []
    began = time.perf_counter()

    def watched(x: torch.Tensor) -> torch.Tensor:
        value = loss(x)
        seconds = time.perf_counter() - began
        if not lows or value.item() < lows[-1][1]:
            lows.append((seconds, value.item()))
        if lows[-1][1] <= target or seconds > limit:
            raise _FinishedError
        return value * LOSS_SCALE

    with contextlib.suppress(_FinishedError):
        minimize(watched, start.clone())
    return lows


def against_python_peers(harness: Harness) -> None:
    contenders: dict[str, Minimize] = {
        OURS: _stepping(lambda x: cacute.CaCuLBFGS(x, max_iter=ENDLESS)),
        "LBFGS-10": _torch_lbfgs(10),
        "LBFGS-100": _torch_lbfgs(100),
        "pytorch-minimize": partial(_torchmin, "l-bfgs"),
    }
    for minimize in contenders.values():
        # So that what each imports on first use is not timed.
        _race(minimize, *log_sum_exp(0.5), target=0, limit=0.1)
    races: dict[str, Race] = {}
    for problem, limit in TIME_LIMITS.items():
        kind, _, rho = problem.partition("-")
        loss, start = log_sum_exp(float(rho)) if rho else linear(harness.data_dir / kind)
        race = races[problem] = {name: [] for name in contenders}
        spent = dict.fromkeys(contenders, 0.0)
        for name, minimize in 7 * list(contenders.items()):
            if spent[name] < limit:
                began = time.perf_counter()
                race[name].append(_race(minimize, loss, start, _target(problem), limit))
                spent[name] += time.perf_counter() - began
    _report(harness, "lbfgs-python", races)


def physics_informed(harness: Harness) -> None:
    rows = []
    for seed in range(3):
        lines = harness.run("examples/physics_informed", "cpu", 5, seed).splitlines()
        rows.append([seed, *(float(line.split()[-1]) for line in lines)])
    harness.report("physics", ["seed", "LBFGS loss", "CaCuLBFGS loss"], rows)
