"""CaCuLBFGS against other L-BFGS implementations, with the same autograd loss."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable
from functools import partial

import cacute
import torch
from fits.solvers import ENDLESS, LOSS_SCALE, Finished, endless_torch_lbfgs
from harness import GAP, OPTIMA, Harness
from log_sum_exp import Loss, log_sum_exp
from matplotlib import pyplot
from regression import linear

OURS = "CaCuLBFGS"
# news20 has no known optimum here, and no optimizer comes near it within its limit.
TIME_LIMITS = dict.fromkeys(OPTIMA, 20.0) | {"news20.bz2": 90.0}
SHARPEST = {"logsumexp-0.1", "logsumexp-0.05"}
# The closures of closures.cpp. A first race finds the optimum of each regression.
REGRESSIONS = ["least-squares", "poisson", "huber", "softmax"]
NETWORKS = ["tanh-regressor", "classifier", "autoencoder"]
CLOSURE_LIMIT = 3.0
# The optimizer was profiled on seed 0.
SEED = 1

Lows = list[tuple[float, float]]
"""The seconds and the loss of each evaluation that set a new low."""
Race = dict[str, list[Lows]]
Minimize = Callable[[Loss, torch.Tensor], None]
"""Goes on, with a restart if it gives up, until the loss raises an exception."""


def _target(problem: str, optima: dict[str, float]) -> float:
    return optima.get(problem, 0.0) + GAP


def _time_to(repeats: list[Lows], loss: float) -> float:
    return statistics.median(
        next((seconds for seconds, low in lows if low <= loss), math.inf) for lows in repeats
    )


def _lowest(repeats: list[Lows]) -> float:
    return max(lows[-1][1] for lows in repeats)


def _shared_goal(race: Race) -> float:
    """The lowest loss that we and some peer both reach."""
    best_peer = min(_lowest(runs) for optimizer, runs in race.items() if optimizer != OURS)
    return max(_lowest(race[OURS]), best_peer)


def _best_peers_time(race: Race, goal: float) -> float:
    return min(_time_to(runs, goal) for optimizer, runs in race.items() if optimizer != OURS)


def _speed_up(race: Race, goal: float, limit: float) -> float:
    """A peer that misses the goal counts with its time limit, so that this is a lower bound."""
    return min(_best_peers_time(race, goal), limit) / _time_to(race[OURS], goal)


def _report(harness: Harness, name: str, races: dict[str, Race], optima: dict[str, float]) -> None:
    rows: list[list[object]] = []
    ratios: dict[str, float] = {}
    for problem, race in races.items():
        limit = TIME_LIMITS.get(problem, CLOSURE_LIMIT)
        goal = optima[problem] + GAP if problem in optima else _shared_goal(race)
        times = {optimizer: _time_to(runs, goal) for optimizer, runs in race.items()}
        ratios[problem] = _speed_up(race, goal, limit)
        is_bound = _best_peers_time(race, goal) == math.inf
        rows.append(
            [
                problem if problem in optima else f"{problem}, to loss {goal:.3g}",
                *(t if t < math.inf else f"over {limit:g}" for t in times.values()),
                f"over {ratios[problem]:.3g}" if is_bound else ratios[problem],
            ]
        )
    for label, left_out in ("all", set()), ("without the two sharpest", SHARPEST):
        mean = statistics.geometric_mean(ratios[problem] for problem in ratios.keys() - left_out)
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
    optima = dict(OPTIMA)
    races: dict[str, Race] = {}
    for problem, limit in TIME_LIMITS.items():
        source = problem if problem.startswith("logsumexp") else harness.data_dir / problem
        races[problem] = harness.measure("lbfgs", source, 0, _target(problem, optima), limit)
    for problem in REGRESSIONS:
        first_race = harness.measure("lbfgs", problem, SEED, -math.inf, CLOSURE_LIMIT)
        optima[problem] = min(map(_lowest, first_race.values()))
        races[problem] = harness.measure(
            "lbfgs", problem, SEED, _target(problem, optima), CLOSURE_LIMIT
        )
    for problem in NETWORKS:
        seeded = [
            harness.measure("lbfgs", problem, SEED + offset, 0, CLOSURE_LIMIT)
            for offset in range(5)
        ]
        # Runs end in different local minima, so the seed with the median speed-up counts.
        seeded.sort(key=lambda race: _speed_up(race, _shared_goal(race), CLOSURE_LIMIT))
        races[problem] = seeded[len(seeded) // 2]
    _report(harness, "lbfgs", races, optima)
    _plot(harness, races)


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
    return _stepping(partial(endless_torch_lbfgs, history=history))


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
            raise Finished
        return value * LOSS_SCALE

    with contextlib.suppress(Finished):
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
                race[name].append(_race(minimize, loss, start, _target(problem, OPTIMA), limit))
                spent[name] += time.perf_counter() - began
    _report(harness, "lbfgs-python", races, OPTIMA)
