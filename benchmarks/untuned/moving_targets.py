"""Runs with no fixed loss to compare: a GAN, PPO, DQN, and preference tuning.

Nobody sweeps a rate here, so the peer is Adam at its usual one. Ours are never put in eval mode.
"""

import copy
import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cacute
import stable_baselines3
import torch
from harness import Harness
from stable_baselines3.common.env_util import make_vec_env
from tasks import pretrained
from tasks.data import all_sayings
from tasks.language import next_token_loss
from tasks.task import perceptron
from torch import Tensor, nn

from untuned.runs import process_pool

_Make = Callable[..., Any]
"""Takes the parameters."""
_SEEDS = range(5)


def gan(make: _Make, seed: int) -> list[float]:
    """Eight Gaussians on a ring: how many it finds, and the share of its points that hit one."""
    torch.manual_seed(seed)
    angles = torch.arange(8) * math.pi / 4
    centres, spread = 2 * torch.stack([angles.cos(), angles.sin()], 1), 0.05
    generator, critic = perceptron(8, 64, 64, 2), perceptron(2, 64, 64, 1)
    for_generator, for_critic = make(generator.parameters()), make(critic.parameters())
    softplus = nn.functional.softplus
    for _ in range(3000):
        real = centres[torch.randint(8, (128,))] + spread * torch.randn(128, 2)
        fake = generator(torch.randn(128, 8))
        for_critic.zero_grad()
        (softplus(-critic(real)) + softplus(critic(fake.detach()))).mean().backward()
        for_critic.step()
        for_generator.zero_grad()
        softplus(-critic(fake)).mean().backward()
        for_generator.step()
    hits = (torch.cdist(generator(torch.randn(4000, 8)), centres) < 3 * spread).float().mean(0)
    return [int((hits > 0.02).sum()), float(hits.sum())]


def _cart_pole(algorithm: Any, steps: int, make: _Make, seed: int, **options: Any) -> list[float]:
    """The mean return of the last 20 episodes of training. The most is 500."""
    agent = algorithm(
        "MlpPolicy",
        make_vec_env("CartPole-v1", n_envs=8, seed=seed),
        policy_kwargs={"optimizer_class": lambda parameters, **_: make(parameters)},
        stats_window_size=20,
        seed=seed,
        **options,
    )
    # The trainer writes its rate into the optimizer before each update.
    agent.lr_schedule = lambda _: agent.policy.optimizer.defaults["lr"]
    agent.learn(steps)
    return [statistics.mean(episode["r"] for episode in agent.ep_info_buffer)]


ppo = partial(_cart_pole, stable_baselines3.PPO, 30_000, n_steps=256, batch_size=256)
dqn = partial(
    _cart_pole,
    stable_baselines3.DQN,
    40_000,
    train_freq=1,
    batch_size=64,
    target_update_interval=500,
    exploration_fraction=0.3,
)


def dpo(make: _Make, seed: int) -> list[float]:
    """pythia-14m with LoRA learns to prefer a saying's own ending to another's.

    Returns its held-out loss, and how many times its perplexity has risen.
    """
    torch.manual_seed(seed)
    reference, windows = pretrained.pythia_on(all_sayings())
    model = pretrained.with_lora(copy.deepcopy(reference), ["query_key_value"])
    optimizer = make([one for one in model.parameters() if one.requires_grad])
    held_out, windows = windows[:64, :17], windows[64:, :17]

    def likelihood(of: nn.Module, tokens: Tensor) -> Tensor:
        scores = of(tokens[:, :-1], logits_to_keep=8).logits
        return -nn.functional.cross_entropy(scores.mT, tokens[:, -8:], reduction="none").sum(1)

    def loss(chosen: Tensor) -> Tensor:
        both = torch.cat([chosen, torch.cat([chosen[:, :-8], chosen.roll(1, 0)[:, -8:]], 1)])
        with torch.no_grad():
            before = likelihood(reference, both)
        gained, lost = (likelihood(model, both) - before).chunk(2)
        return nn.functional.softplus((lost - gained) / 10).mean()

    for _ in range(60):
        optimizer.zero_grad()
        loss(windows[torch.randint(len(windows), (4,))]).backward()
        optimizer.step()
    with torch.no_grad():
        rise = next_token_loss(model, held_out) - next_token_loss(reference, held_out)
        return [float(loss(held_out)), float(rise.exp())]


class _Case(NamedTuple):
    run: Callable[[_Make, int], list[float]]
    figures: tuple[str, ...]
    rate: float
    betas: tuple[float, float] = (0.9, 0.999)

    def contenders(self) -> list[_Make]:
        return [
            partial(torch.optim.Adam, lr=self.rate, betas=self.betas),
            cacute.CaCuSOAP,
            partial(cacute.CaCuAdamW, averaging=True),
            partial(cacute.CaCuSOAP, max_rate=self.rate),
        ]


_TITLES = ["Adam", "CaCuSOAP", "CaCuAdamW, averaged", "CaCuSOAP with that `max_rate`"]
_CASES = [
    _Case(gan, ("GAN: modes, of 8", "GAN: share of good points"), 1e-3, (0.5, 0.999)),
    _Case(ppo, ("PPO: return",), 3e-4),
    _Case(dqn, ("DQN: return",), 1e-3),
    _Case(dpo, ("DPO: its loss", "DPO: rise of the perplexity"), 1e-4),
]


def _cell(figures: list[float]) -> str:
    """The mean, and its standard error."""
    error = statistics.stdev(figures) / math.sqrt(len(figures))
    return f"{statistics.mean(figures):.3g} ± {error:.2g}"


def compare(harness: Harness) -> None:
    rows = []
    with process_pool() as pool:
        for case in _CASES:
            jobs = [[pool.submit(case.run, m, seed) for seed in _SEEDS] for m in case.contenders()]
            for i, figure in enumerate(case.figures):
                cells = [_cell([job.result()[i] for job in own]) for own in jobs]
                rows.append([figure, f"{case.rate:g}", *cells])
    harness.report("moving-targets", ["Figure", "Adam's rate", *_TITLES], rows)
