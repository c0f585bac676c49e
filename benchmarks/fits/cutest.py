"""Small CUTEst problems, in the S2MPJ translation that optiprofiler ships."""

import cProfile
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from harness import Harness
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_collect_info, s2mpj_load

from fits.solvers import OURS, SCIPY, Problem, evaluations_to, losses_of

BUDGET = 2000
# The translation is slow. Unlike a time, a count of calls picks the same problems on any machine.
MAX_CALLS = 6000
SOLVERS = OURS | SCIPY
Runs = dict[str, list[float]]


def names_of(kind: str) -> list[str]:
    return [
        row["problem_name"]
        for row in s2mpj_collect_info()
        if row["ptype"] == kind and 2 <= int(row["dim"]) <= 50 and not row["isfeasibility"]
    ]


def load(name: str) -> Problem | None:
    """None if it is too slow to evaluate."""
    source = s2mpj_load(name)
    bounds = list(zip(source.xl, source.xu, strict=True)) if source.mb else None
    start = source.x0.clip(source.xl, source.xu)
    problem = Problem(lambda x: (source.fun(x), source.grad(x)), start, bounds)
    with cProfile.Profile() as profile:
        problem.function(start)
    return problem if sum(entry.callcount for entry in profile.getstats()) <= MAX_CALLS else None


def _runs(contenders: list[str], name: str) -> Runs:
    problem = load(name)
    return {key: losses_of(SOLVERS[key], problem, BUDGET) for key in contenders} if problem else {}


def evaluations_of(runs: Runs) -> dict[str, int | None]:
    """Each contender's evaluations to come near the lowest loss that any of them found."""
    first = next(iter(runs.values()))[0]
    best = min(map(min, runs.values()))
    goal = best + 1e-6 * min(first - best, max(1, abs(best)))
    return {key: evaluations_to(losses, goal) for key, losses in runs.items()}


def _compare(harness: Harness, title: str, kind: str, contenders: list[str]) -> None:
    """The first contender is ours. Its evaluations are compared where both solve a problem."""
    names = names_of(kind)
    rows: list[list[object]] = []
    for half, chosen in ("held out", names[1::2]), ("tuned on", names[::2]):
        with ProcessPoolExecutor() as pool:
            results = list(pool.map(partial(_runs, contenders), chosen))
        counts = [evaluations_of(runs) for runs in results if runs]
        for key in contenders:
            pairs = [(count[contenders[0]], count[key]) for count in counts]
            solved = sum(theirs is not None for _, theirs in pairs)
            ratio = statistics.geometric_mean(a / b for a, b in pairs if a and b)
            rows.append([f"{len(counts)} {half}", key, solved, ratio])
    harness.report(
        title, ["problems", "", "solved", f"{contenders[0]}'s evaluations over its"], rows
    )


def unconstrained(harness: Harness) -> None:
    _compare(harness, "cutest", "u", list(SOLVERS))


def bounded(harness: Harness) -> None:
    _compare(harness, "cutest-bounds", "b", ["CaCuLBFGS", "L-BFGS-B"])
