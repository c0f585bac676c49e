"""Trainers that own the learning rate, with `unit_lr`."""

import copy
import warnings

import cacute
import pytest
import torch
from conftest import flat, network, ordinary_steps
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim.lr_scheduler import LambdaLR

pytestmark = pytest.mark.filterwarnings("error:CaCu")
METHODS = [cacute.CaCuAdamW, cacute.CaCuSOAP]
# A power of two, so that dividing by it rounds nothing.
UNIT = 2.0**-12


def test_a_schedule_in_the_unit_is_that_schedule_of_the_whole_step(ordinary, data):
    plain = network()
    model = copy.deepcopy(plain)
    for own, options in ((plain, {}), (model, {"unit_lr": UNIT})):
        groups = [{"params": own[0].parameters()}, {"params": own[2].parameters()}]
        optimizer = ordinary(groups, **options)
        scheduler = LambdaLR(optimizer, [lambda step: 1 - step / 40, lambda _: 0.5])
        for _ in range(30):
            ordinary_steps(optimizer, lambda own=own: cross_entropy(own(data[0]), data[1]), 1)
            scheduler.step()
    assert optimizer.param_groups[1]["lr"] == UNIT / 2
    assert torch.equal(flat(model), flat(plain))


def test_a_rate_of_adamw_is_taken_as_the_unit_once(ordinary, data):
    def made(model, **options):
        groups = [{"params": model[0].parameters()}, {"params": model[2].weight}]
        groups[1]["lr"] = options.get("lr", 1) / 2
        return ordinary(groups, **options)

    plain = network()
    model = copy.deepcopy(plain)
    with pytest.warns(UserWarning, match="taken as unit_lr") as seen:
        optimizer = made(model, lr=UNIT)
    assert len(seen) == 1
    model, optimizer = copy.deepcopy((model, optimizer))
    for own, its in ((plain, made(plain)), (model, optimizer)):
        its.add_param_group({"params": own[2].bias})
        scheduler = LambdaLR(its, lambda step: min((step + 1) / 500, 1 - step / 32))
        for _ in range(30):
            ordinary_steps(its, lambda own=own: cross_entropy(own(data[0]), data[1]), 1)
            scheduler.step()
    assert torch.equal(flat(model), flat(plain))


def test_a_small_multiplier_keeps_its_meaning_where_it_is_asked_for_or_was_saved(data):
    model = network()
    optimizer = cacute.CaCuAdamW(model.parameters(), lr=UNIT, unit_lr=0)
    with pytest.warns(UserWarning, match="unit_lr"):
        resumed = cacute.CaCuAdamW(model.parameters(), lr=UNIT)
        resumed.load_state_dict(optimizer.state_dict())
    for one in (optimizer, resumed):
        ordinary_steps(one, lambda: cross_entropy(model(data[0]), data[1]), 30)
        assert one.last_step.step_size < UNIT / 10


def test_max_rate_is_a_ceiling_for_each_group(ordinary, data):
    model = network()
    groups = [
        {"params": model[0].parameters(), "max_rate": 1e-5},
        {"params": model[2].parameters()},
    ]
    optimizer = ordinary(groups, max_rate=1e-4)
    ordinary_steps(optimizer, lambda: cross_entropy(model(data[0]), data[1]), 30)
    inherited = 1e-5 if isinstance(optimizer, cacute.CaCuAdam) else 1e-4
    assert optimizer.last_step.effective_rates == pytest.approx([1e-5, inherited])


def test_a_multiplier_beside_a_unit_is_refused(ordinary):
    with pytest.raises(ValueError, match="Give lr in those units"):
        ordinary(network().parameters(), lr=1, unit_lr=3e-4)


def test_a_checkpoint_keeps_the_units_that_it_was_saved_in():
    model = network()
    optimizer = cacute.CaCuAdamW(model.parameters(), unit_lr=3e-4)
    with pytest.warns(UserWarning, match="saved without unit_lr"):
        optimizer.load_state_dict(cacute.CaCuAdamW(model.parameters()).state_dict())
    assert optimizer.param_groups[0]["lr"] == 1 and not optimizer.param_groups[0]["unit_lr"]


def test_a_rate_that_a_schedule_takes_below_zero_counts_as_zero(make, data):
    model = network()
    with pytest.raises(ValueError, match="lr must be"):
        make(model.parameters(), lr=-0.1)
    optimizer, before = make(model.parameters()), flat(model)
    optimizer.param_groups[0]["lr"] = -0.024
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.step(lambda: cross_entropy(model(data[0]), data[1]))
    assert torch.equal(flat(model), before)


@pytest.mark.parametrize("method", METHODS)
def test_skorch_keeps_its_rate_and_its_schedule(method, data):
    skorch = pytest.importorskip("skorch")
    classifier = skorch.NeuralNetClassifier(
        network(),
        criterion=nn.CrossEntropyLoss,
        optimizer=method,
        lr=3e-4,
        optimizer__unit_lr=3e-4,
        callbacks=[skorch.callbacks.LRScheduler("CosineAnnealingLR", T_max=200)],
        max_epochs=200,
        train_split=None,
        verbose=0,
    )
    assert classifier.fit(*data).score(*data) > 0.9


def agent_of(algorithm, method, environment, **settings):
    baselines = pytest.importorskip("stable_baselines3")
    policy = {
        "optimizer_class": method,
        "optimizer_kwargs": {"unit_lr": 3e-4},
        "net_arch": [32, 32],
    }
    return getattr(baselines, algorithm)(
        "MlpPolicy", environment, policy_kwargs=policy, seed=0, device="cpu", **settings
    )


def mean_reward(agent):
    from stable_baselines3.common.evaluation import evaluate_policy

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return evaluate_policy(agent, agent.get_env(), n_eval_episodes=5)[0]


@pytest.mark.parametrize("method", METHODS)
def test_ppo_learns_under_a_schedule_that_ends_below_zero(method, tmp_path):
    agent = agent_of(
        "PPO", method, "CartPole-v1", learning_rate=lambda left: 3e-4 * left, n_steps=512
    )
    agent.learn(5000)
    assert agent.policy.optimizer.param_groups[0]["lr"] < 0
    assert mean_reward(agent) > 100
    agent.save(tmp_path / "agent")
    loaded = type(agent).load(tmp_path / "agent")
    assert loaded.policy.optimizer.param_groups[0]["unit_lr"] == 3e-4


@pytest.mark.parametrize("method", METHODS)
def test_sac_keeps_its_own_rate_for_the_entropy(method):
    agent = agent_of("SAC", method, "Pendulum-v1", learning_rate=3e-4, batch_size=64)
    agent.learn(400)
    # Its Adam has taken 300 steps of 3e-4 from a coefficient of 1.
    assert 0.9 < agent.log_ent_coef.exp().item() < 1
    for part in (agent.actor, agent.critic):
        assert part.optimizer.last_step.effective_rates[0] > 1e-3
