"""The tables of docs/performance.md."""

import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial

from tasks import HELD_OUT, TUNING

from untuned.runs import Results
from untuned.scores import LEAST_RATIO, LEAST_STRONG_RATIO, mean_ratio, ratio
from untuned.sweep import best_of

Table = tuple[list[str], list[list[str]]]

TITLES = {
    "ordinary": "CaCuAdamW",
    "prodigy": "Prodigy",
    "prodigy-safeguarded": "Prodigy, safeguarded",
    "schedule-free": "Schedule-Free",
    "schedule-free-swept": "Schedule-Free, swept",
    "cacusgd": "CaCuSGD",
    "sgd": "SGD, swept",
}
# For each column: the contender, and the AdamW that it is measured against.
_STRONG_COLUMNS = {
    "CaCuSOAP": ("cacusoap", "adamw"),
    "CaCuAdamW, averaged": ("averaged", "adamw"),
    "Muon, swept": ("muon", "adamw"),
    "SOAP, swept": ("soap", "adamw"),
    "Schedule-Free, swept": ("schedule-free-three-seeds", "adamw"),
    "CaCuSOAP at a quarter": ("cacusoap-quarter", "adamw-quarter"),
    "At a half": ("cacusoap-half", "adamw-half"),
    "Without `eval`": ("cacusoap-without-eval", "adamw"),
}
_AVERAGED_ROWS = {
    "cacusoap": "CaCuSOAP",
    "averaged": "CaCuAdamW, averaged",
    "scheduled": "CaCuSOAP, cosine schedule",
}
_DISTURBED_COLUMNS = _AVERAGED_ROWS | {"ordinary": "CaCuAdamW, linear schedule"}


def _text(figure: float) -> str:
    if math.isinf(figure):
        return "diverged"
    return f"{figure:.3f}" if figure < 10 else f"{figure:.3g}"


def _best_adamw(results: Results, task: str) -> str:
    """Its loss, the standard deviation between seeds, and its rate."""
    losses = results[task, "adamw"]
    mean, best = best_of(losses)
    scatter = statistics.stdev(loss for (rate, _), loss in losses.items() if rate == best)
    return f"{mean:.3g} ± {scatter / mean:.1%} ({best:g})"


def against_adamw(results: Results, tasks: Sequence[str]) -> Table:
    columns = {
        title: [ratio(results, task, name) for task in tasks]
        for name, title in TITLES.items()
        if (tasks[0], name) in results
    }
    return _beside_best_adamw(results, tasks, columns, LEAST_RATIO)


def _beside_best_adamw(
    results: Results, tasks: Sequence[str], columns: dict[str, list[float]], least: float
) -> Table:
    rows = [
        [task, _best_adamw(results, task), *map(_text, ratios)]
        for task, *ratios in zip(tasks, *columns.values(), strict=True)
    ]
    rows.append(["**Mean**", "", *(_text(mean_ratio(own, least)) for own in columns.values())])
    rows.append(["**Worst**", "", *(_text(max(ratios)) for ratios in columns.values())])
    return ["Task", "Best AdamW (rate)", *columns], rows


def with_averaging(results: Results, tasks: Sequence[str]) -> Table:
    """A mean stands only in the columns that have all its tasks."""
    columns: dict[str, dict[str, float]] = {}
    for title, names in _STRONG_COLUMNS.items():
        if own := [task for task in tasks if all((task, name) in results for name in names)]:
            columns[title] = {task: ratio(results, task, *names) for task in own}

    def row(title: str, chosen: Sequence[str], sum_up: Callable[[list[float]], float]) -> list[str]:
        return [title] + [
            _text(sum_up([own[task] for task in chosen])) if own.keys() >= set(chosen) else ""
            for own in columns.values()
        ]

    mean = partial(mean_ratio, least=LEAST_STRONG_RATIO)
    rows = [row(task, [task], max) for task in tasks]
    rows += [row("**Mean**", tasks, mean), row("**Worst**", tasks, max)]
    shared = [task for task in tasks if all(task in own for own in columns.values())]
    if len(shared) < len(tasks):
        rows.append(row(f"Mean of the {len(shared)} that all ran", shared, mean))
    return ["Task", *columns], rows


def when_disturbed(results: Results, tasks: Sequence[str]) -> Table:
    columns = {
        title: [ratio(results, task, name) for task in tasks]
        for name, title in _DISTURBED_COLUMNS.items()
    }
    return _beside_best_adamw(results, tasks, columns, LEAST_STRONG_RATIO)


def eval_beside_none(results: Results, tasks: Sequence[str]) -> Table:
    """The loss with `eval` over that without."""
    rows = []
    for name, title in _AVERAGED_ROWS.items():
        at_end = [ratio(results, task, name, f"{name}-without-eval") for task in tasks]
        worst, where = max(
            (best_of(results[task, f"{name}-worst-eval"])[0], task) for task in tasks
        )
        rows.append([title, _text(mean_ratio(at_end, least=0)), f"{_text(worst)} ({where})"])
    return ["Optimizer", "At the end, in the mean", "The worst at any tenth"], rows


def from_misleading_starts(results: Results, tasks: Sequence[str]) -> Table:
    names = ("ordinary", "decayed", "untouched")
    rows = [
        [task, _best_adamw(results, task)]
        + [_text(ratio(results, task, name)) if (task, name) in results else "" for name in names]
        for task in tasks
    ]
    ratios = [ratio(results, task, "ordinary") for task in tasks]
    rows.append(["**Mean**", "", _text(mean_ratio(ratios)), "", ""])
    rows.append(["**Worst**", "", _text(max(ratios)), "", ""])
    return ["Task", "Best AdamW (rate)", "CaCuAdamW", "With its decay", "Untouched"], rows


def without_schedule(results: Results) -> Table:
    rows = []
    for half, tasks in {"Held out": HELD_OUT, "Tuning": TUNING}.items():
        ratios = {task: ratio(results, task, "constant", "adamw-constant") for task in tasks}
        worst = max(ratios, key=ratios.__getitem__)
        rows.append(
            [
                half,
                _text(mean_ratio(ratios.values())),
                f"{_text(ratios[worst])} ({worst})",
                f"{sum(one < 1 for one in ratios.values())} of {len(tasks)}",
                str(sum(math.isinf(best_of(results[task, "constant"])[0]) for task in tasks)),
            ]
        )
    return ["Tasks", "Mean", "Worst", "Ahead on", "Diverged"], rows
