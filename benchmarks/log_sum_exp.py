"""The paper's log-sum-exp instance as a PyTorch loss."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import torch

Loss = Callable[[torch.Tensor], torch.Tensor]


def _split_mix() -> Iterator[float]:
    state, mask = 0, 2**64 - 1
    while True:
        state = z = (state + 0x9E3779B97F4A7C15) & mask
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            z = ((z ^ z >> shift) * factor) & mask
        yield ((z ^ z >> 31) >> 11) / 2**53


def log_sum_exp(rho: float) -> tuple[Loss, torch.Tensor]:
    """Returns the loss and the start of the instance that the program builds."""
    draws = torch.tensor(list(islice(_split_mix(), 101_000)), dtype=torch.float64)
    a = (2 * draws[:100_000] - 1).view(500, 200)
    b = -1 + (-2 * (1 - draws[100_000::2]).log()).sqrt() * (2 * math.pi * draws[100_001::2]).cos()
    a -= torch.softmax(-b / rho, 0) @ a
    return lambda x: rho * torch.logsumexp((a @ x - b) / rho, 0), torch.ones(200).double()
