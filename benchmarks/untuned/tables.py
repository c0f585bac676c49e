"""The tables of docs/performance.md."""

import math
import statistics
from collections.abc import Sequence

from untuned.runs import WITHOUT_EVAL, Results
from untuned.scores import mean_ratio, ratio
from untuned.sweep import best_of

Table = tuple[list[str], list[list[str]]]

TITLES = {
    "cacusoap": "CaCuSOAP",
    "averaged": "CaCuAdamW, averaged",
    "muon": "Muon, swept",
    "schedule-free": "Schedule-Free, swept",
    "prodigy": "Prodigy",
}
_PAIRS = {
    "CaCuSOAP, without `eval` over with": ("cacusoap" + WITHOUT_EVAL, "cacusoap"),
    "CaCuAdamW, the same": ("averaged" + WITHOUT_EVAL, "averaged"),
    "CaCuSGD over swept SGD": ("cacusgd", "sgd"),
}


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


def _ratios(
    results: Results,
    tasks: Sequence[str],
    pairs: dict[str, tuple[str, str]],
    parts: dict[str, list[str]],
) -> Table:
    """A column for each pair that ran on all the tasks, and a mean for each part of them."""
    columns = {
        title: {task: ratio(results, task, *names) for task in tasks}
        for title, names in pairs.items()
        if all((task, name) in results for task in tasks for name in names)
    }
    rows = [[task, *(_text(own[task]) for own in columns.values())] for task in tasks]
    for title, chosen in ({"Mean": list(tasks)} | parts).items():
        means = (mean_ratio(own[task] for task in chosen) for own in columns.values())
        rows.append([f"**{title}**", *map(_text, means)])
    rows.append(["**Worst**", *(_text(max(own.values())) for own in columns.values())])
    return ["Task", *columns], rows


def over_adamw(results: Results, tasks: Sequence[str], parts: dict[str, list[str]]) -> Table:
    pairs = {title: (name, "adamw") for name, title in TITLES.items()}
    header, rows = _ratios(results, tasks, pairs, parts)
    header.insert(1, "Best AdamW (rate)")
    for row in rows:
        row.insert(1, _best_adamw(results, row[0]) if row[0] in tasks else "")
    return header, rows


def over_own_peers(results: Results, tasks: Sequence[str]) -> Table:
    return _ratios(results, tasks, _PAIRS, {})
