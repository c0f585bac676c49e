"""The sweep that tunes the benchmark's peers: a fault in it would flatter our methods."""

import math

import pytest
from untuned.sweep import best_of, sweep


@pytest.mark.parametrize("best", [3e-7, 1e-3, 1e-2, 30.0])
def test_walks_to_the_best_rate_and_past_it(best):
    def run(rate, seed):
        return math.inf if rate > 20 * best else abs(math.log(rate / best)) + seed

    losses = sweep(run, 1e-2, [0, 1, 2])
    assert best_of(losses) == (1, best)
    assert min(losses)[0] < best < max(losses)[0]


def test_goes_on_when_the_runner_up_wins_at_the_edge():
    first_seed = {1e-3: 9, 3e-3: 5, 1e-2: 1, 3e-2: 2, 1e-1: 7}

    def run(rate, seed):
        return 8 if (rate, seed) == (1e-2, 1) else first_seed[rate]

    losses = sweep(run, 1e-2, [0, 1])
    assert best_of(losses) == (2, 3e-2)
    assert (1e-1, 0) in losses


def test_walks_down_past_a_finite_loss_among_rates_that_diverge():
    finite = {1.0: 80, 3e-2: 100, 1e-2: 20, 3e-3: 17, 1e-3: 18}
    losses = sweep(lambda rate, seed: finite.get(rate, math.inf), 0.3, [0])
    assert best_of(losses) == (17, 3e-3)


def test_refuses_a_best_rate_beyond_the_grid():
    with pytest.raises(RuntimeError, match="lies beyond"):
        sweep(lambda rate, seed: rate, 1e-2, [0])
