"""How CaCuSOAP's step grows with its matrices, and how even its steps are."""

import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor

import cacute
import torch
from harness import Harness, megabytes_of, seconds_of, using_threads

# From the fifth step on, two whole intervals between refreshes.
_FIRST_STEPS = 4
_TIMED_STEPS = 10
_CASES = {
    "4 matrices of 640 x 640": [(640, 640)] * 4,
    "40 of them": [(640, 640)] * 40,
    "One of 1,296 x 1,296": [(1296, 1296)],
    "One of 4,097 x 4,097": [(4097, 4097)],
}


def _optimizer_for(shapes: list[tuple[int, int]]) -> cacute.CaCuSOAP:
    torch.manual_seed(0)
    tensors = [torch.randn(shape) for shape in shapes]
    for tensor in tensors:
        tensor.grad = torch.randn_like(tensor)
    return cacute.CaCuSOAP(tensors)


@using_threads(1)
def _figures_of(shapes: list[tuple[int, int]]) -> list[float]:
    # This loads the code that a step needs, which is no memory of the optimizer's.
    _optimizer_for([(300, 300)]).step()
    optimizer = _optimizer_for(shapes)
    times: list[float] = []
    steps = range(_FIRST_STEPS + _TIMED_STEPS)
    peak = megabytes_of(lambda: times.extend(seconds_of(optimizer.step) for _ in steps))
    values = (value for entry in optimizer.state.values() for value in entry.values())
    state = sum(value.nbytes for value in values if isinstance(value, torch.Tensor)) / 1e6
    mean = statistics.mean(times[_FIRST_STEPS:])
    return [1000 * mean, max(times[_FIRST_STEPS:]) / mean, state, peak - state]


def growth(harness: Harness) -> None:
    rows: list[list[object]] = []
    for title, shapes in _CASES.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows.append([title, *process.submit(_figures_of, shapes).result()])
    titles = ["", "Mean step, ms", "The slowest over it", "State, MB", "Temporaries, MB"]
    harness.report("soap-scaling", titles, rows)
