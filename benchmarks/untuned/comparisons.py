"""The commands. The peers' losses are kept in peers.csv, and ours are measured each time."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from harness import Harness
from tasks import HELD_OUT, LANGUAGE_MODELS, TUNING, disturbed, misleading

from untuned import figure, tables
from untuned.contenders import PEERS
from untuned.runs import Results, complete

_PEERS_FILE = Path(__file__).with_name("peers.csv")
_AVERAGED = ("cacusoap", "averaged")


def _beside_peers(
    harness: Harness,
    title: str,
    tasks: Sequence[str],
    peers: Iterable[str],
    ours: Iterable[str],
    seeds: int,
) -> Results:
    # Only a task that is new to the file runs its peers.
    results = complete(_PEERS_FILE, tasks, peers, harness.data_dir)
    path = harness.out / f"{title}.csv"
    path.unlink(missing_ok=True)
    return results | complete(path, tasks, ours, harness.data_dir, seeds)


def held_out(harness: Harness) -> None:
    results = _beside_peers(harness, "held-out", HELD_OUT, PEERS, [*_AVERAGED, "cacusgd"], seeds=3)
    parts = {"Language models from scratch": LANGUAGE_MODELS}
    harness.report("held-out", *tables.over_adamw(results, HELD_OUT, parts))
    harness.report("held-out-ours", *tables.over_own_peers(results, HELD_OUT))
    figure.draw(results, harness.out / "held-out.png")


def _on_one_seed(harness: Harness, title: str, tasks: Sequence[str]) -> None:
    results = _beside_peers(harness, title, tasks, ["adamw"], _AVERAGED, seeds=1)
    harness.report(title, *tables.over_adamw(results, tasks, {}))
    harness.report(f"{title}-ours", *tables.over_own_peers(results, tasks))


def tuning(harness: Harness) -> None:
    _on_one_seed(harness, "tuning", TUNING)


def from_misleading_starts(harness: Harness) -> None:
    _on_one_seed(harness, "misleading", list(misleading.TASKS))


def when_disturbed(harness: Harness) -> None:
    _on_one_seed(harness, "disturbed", list(disturbed.TASKS))


def try_sgd(harness: Harness) -> None:
    results = _beside_peers(harness, "sgd-tuning", TUNING, ["adamw", "sgd"], ["cacusgd"], seeds=1)
    harness.report("sgd-tuning", *tables.over_own_peers(results, TUNING))
