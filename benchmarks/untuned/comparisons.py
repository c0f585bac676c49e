"""The commands. The peers' losses are kept in peers.csv, and ours are measured each time."""

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from harness import Harness
from tasks import HELD_OUT, RACE, TUNING, disturbed, misleading

from untuned import figure, race, tables
from untuned.contenders import PEERS, RACE_PEERS, STRONG_PEERS
from untuned.runs import Results, complete, read_results

_PEERS_FILE = Path(__file__).with_name("peers.csv")
_AVERAGED = ("cacusoap", "averaged", "scheduled")


def _run_afresh(harness: Harness, tasks: Sequence[str], contenders: Iterable[str]) -> Path:
    path = harness.out / "losses.csv"
    path.unlink(missing_ok=True)
    complete(path, tasks, contenders, harness.data_dir)
    return path


def _beside_peers(harness: Harness, tasks: Sequence[str], contenders: Iterable[str]) -> Results:
    # Only a task that is new to the file runs its peers.
    peers = complete(_PEERS_FILE, tasks, PEERS, harness.data_dir)
    return peers | read_results(_run_afresh(harness, tasks, contenders))


def remake_peers(harness: Harness) -> None:
    path = _run_afresh(harness, TUNING + HELD_OUT, PEERS)
    for kind in (misleading, disturbed):
        complete(path, [*kind.TUNING, *kind.HELD_OUT], ["adamw"], harness.data_dir)
    complete(path, HELD_OUT, STRONG_PEERS, harness.data_dir)
    complete(path, [RACE], RACE_PEERS, harness.data_dir)
    shutil.copy(path, _PEERS_FILE)


def _report_misleading(harness: Harness, title: str, tasks: Sequence[str]) -> None:
    peers = complete(_PEERS_FILE, tasks, ["adamw"], harness.data_dir)
    path = _run_afresh(harness, tasks, ["ordinary", "untouched"])
    in_units = [task for task in tasks if task in misleading.IN_UNITS]
    ours = complete(path, in_units, ["decayed"], harness.data_dir)
    harness.report(title, *tables.from_misleading_starts(peers | ours, tasks))


def misleading_starts(harness: Harness) -> None:
    _report_misleading(harness, "misleading-held-out", list(misleading.HELD_OUT))


def try_rule_on_misleading_starts(harness: Harness) -> None:
    _report_misleading(harness, "misleading-tuning", list(misleading.TUNING))


def try_rule(harness: Harness) -> None:
    """For picking constants: it shows nothing of the held-out tasks."""
    results = _beside_peers(harness, TUNING, ["ordinary"])
    harness.report("adam-tuning", *tables.against_adamw(results, TUNING))


def against_tuned_peers(harness: Harness) -> None:
    results = _beside_peers(harness, TUNING + HELD_OUT, ["ordinary", "cacusgd"])
    harness.report("adam-held-out", *tables.against_adamw(results, HELD_OUT))
    harness.report("adam-tuning", *tables.against_adamw(results, TUNING))
    figure.draw(results, harness.out / "adam.png")


def without_schedule(harness: Harness) -> None:
    results = _beside_peers(harness, TUNING + HELD_OUT, ["constant"])
    harness.report("adam-stability", *tables.without_schedule(results))


def with_averaging(harness: Harness) -> None:
    peers = complete(_PEERS_FILE, HELD_OUT, ["adamw", *STRONG_PEERS], harness.data_dir)
    results = peers | read_results(_run_afresh(harness, HELD_OUT, _AVERAGED))
    harness.report("averaging", *tables.with_averaging(results, HELD_OUT))
    harness.report("eval", *tables.eval_beside_none(results, HELD_OUT))


def _report_disturbed(harness: Harness, title: str, tasks: Sequence[str]) -> None:
    peers = complete(_PEERS_FILE, tasks, ["adamw"], harness.data_dir)
    results = peers | read_results(_run_afresh(harness, tasks, [*_AVERAGED, "ordinary"]))
    harness.report(title, *tables.when_disturbed(results, tasks))
    harness.report(f"{title}-eval", *tables.eval_beside_none(results, tasks))


def when_disturbed(harness: Harness) -> None:
    _report_disturbed(harness, "disturbed", list(disturbed.HELD_OUT))


def try_rule_when_disturbed(harness: Harness) -> None:
    _report_disturbed(harness, "disturbed-tuning", list(disturbed.TUNING))


def _report_averaging(harness: Harness, title: str, tasks: Sequence[str], *ours: str) -> None:
    peers = complete(_PEERS_FILE, tasks, ["adamw"], harness.data_dir)
    results = peers | read_results(_run_afresh(harness, tasks, ours))
    harness.report(title, *tables.with_averaging(results, tasks))


def averaging_from_misleading_starts(harness: Harness) -> None:
    _report_averaging(harness, "averaging-misleading", list(misleading.HELD_OUT), "cacusoap")


def try_averaging(harness: Harness) -> None:
    tasks = [*TUNING, *misleading.TUNING]
    _report_averaging(harness, "averaging-tuning", tasks, "cacusoap", "averaged")


def against_the_clock(harness: Harness) -> None:
    race.run(harness, complete(_PEERS_FILE, [RACE], RACE_PEERS, harness.data_dir))
