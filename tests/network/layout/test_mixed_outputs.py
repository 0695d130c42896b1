"""One coagent gives a Tuple or a Dict with both discrete and continuous parts."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, Tuple
from pettingzoo.test import api_test
from torch import distributions

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network, aec_env, architectures
from coagent_rllib.learning.models.distributions import distribution_of
from coagent_rllib.network.layout.outputs import Output
from tests.configs import mean_return, small
from tests.policy.test_export import Exported, policy_of

ACTION = Dict(amount=Box(0, 4, (2,)), kind=Tuple([Discrete(3, start=5), MultiBinary(1)]), size=Box(-1, 1, (1,)))


class Throw(gym.Env):
    """Pays most for kind 7 with a first amount of 3."""

    observation_space, action_space = Box(0, 1, (1,)), ACTION

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock = 0
        return np.ones(1, np.float32), {}

    def step(self, action):
        assert ACTION.contains(action), action
        self.clock += 1
        reward = (action["kind"][0] == 7) * (1 - abs(action["amount"][0] - 3) / 3)
        return np.ones(1, np.float32), float(reward), self.clock == 2, False, {}


gym.register("Throw-v0", Throw)


def test_its_distribution_is_the_product_of_torchs():
    mixed, rng = distribution_of(Output(ACTION)), np.random.default_rng(0)
    old, new = (torch.randn(6, 1, 11, generator=torch.Generator().manual_seed(seed)) for seed in (0, 1))

    def parts(logits):
        kind, flag, mean, log_std = logits.split([3, 2, 3, 3], -1)
        gaussian = distributions.Independent(distributions.Normal(mean, log_std.exp()), 1)
        return distributions.Categorical(logits=kind), distributions.Categorical(logits=flag), gaussian

    drawn = mixed.standard(mixed.draw(new.numpy(), rng))
    values = [torch.tensor(drawn[..., columns]) for columns in (2, 3, [0, 1, 4])]
    logits = new.clone().requires_grad_()
    for found, expected in (
        (
            mixed.log_probability(new.numpy(), drawn),
            sum(d.log_prob(x) for d, x in zip(parts(logits), values, strict=True)),
        ),
        (mixed.entropy(new.numpy()), sum(part.entropy() for part in parts(logits))),
        (mixed.divergence(old.numpy(), new.numpy()), sum(map(distributions.kl_divergence, parts(old), parts(logits)))),
    ):
        np.testing.assert_allclose(found.value, expected.detach(), rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(found.gradient, torch.autograd.grad(expected.sum(), logits)[0], rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "sampler"), [(architectures.learned_hold(), "vector"), (architectures.option_critic(2), "turns")]
)
def test_ready_made_architectures_learn_it(build, network, sampler, tmp_path):
    algorithm = build(small(Throw, network, sampler, lr=0.01, gamma=0.3, train_batch_size_per_learner=128))
    first, *_, last = (mean_return(algorithm.train()) for _ in range(6))
    assert last > first + 4 * 0.09  # the standard error of a difference between means of about 100 episodes
    algorithm.save_to_path(tmp_path)
    assert CoagentPolicy.load(tmp_path).act(np.ones(1), greedy=True)["kind"][0] == 7


def test_others_read_it_and_it_passes_pettingzoos_checker():
    seen = []
    note = Coagent(["obs", "act@prev"], 2, lambda inputs, step: seen.append(inputs["act@prev"]) or 1.0)
    start = {"amount": [1, 9], "kind": (6, [1]), "size": [0.5]}
    env = aec_env(Throw(), Network({"act": Coagent(["obs"], execute=0.5), "note": note}, "act"))
    api_test(env, 20)
    env = aec_env(Throw(), Network({"note": note, "act": Coagent(["obs"])}, "act"))
    env.reset(seed=0)
    env.step(0), env.step(start)
    assert env.observe("note").tolist() == [1, 0, 1, 0, 0, 1, 1, 4, 0.5]  # categories first, and the rest clipped
    assert (seen[-1]["kind"][0].tolist(), seen[-1]["amount"].tolist()) == ([6], [[1, 4]])


@pytest.mark.slow
def test_onnx_gives_its_most_likely_action_and_draws_like_it(tmp_path):
    policy = policy_of(
        Network({"act": Coagent(["obs", "act@prev"], initial=[1, 1, 2, 0, 0])}, "act"), Box(0, 1, (1,)), ACTION
    )
    exported = Exported(policy, tmp_path)
    feed = exported.zeros(2000)
    feed["noise"] = np.random.default_rng(0).random(feed["noise"].shape, np.float32)
    feed["greedy"][0] = True
    results, best = exported(feed), policy.act(np.zeros(1), greedy=True)
    np.testing.assert_allclose(results["action.amount"][0], best["amount"], atol=1e-4)
    assert results["action.kind.0"][0] == best["kind"][0]
    drawn = [policy.reset(seed) or policy.act(np.zeros(1)) for seed in range(2000)]
    for found, expected in (
        (results["action.kind.0"], [action["kind"][0] for action in drawn]),
        (results["action.size"][:, 0], [action["size"][0] for action in drawn]),
        (results["action.size"][:, 0] ** 2, [action["size"][0] ** 2 for action in drawn]),
    ):
        assert abs(found.mean() - np.mean(expected)) < 4 * np.std(expected) * (2 / 2000) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["actor_critic", "ppo"])
def test_every_command_takes_it(coagent, algorithm):
    with open("throw.yaml", "w") as file:
        file.write(f"env: Throw-v0\nnetwork: {{architecture: option_critic, model: linear}}\nalgorithm: {algorithm}")
    coagent("train", "throw.yaml", "--out", "run", "--set", "stop.env_steps=100")
    assert 0 < coagent("evaluate", "run", "--json").json["return"] < 2
    coagent("inspect", "run", "--episodes", 2)
    coagent("export", "run")
    if algorithm == "ppo":
        small_batch = [
            "--set",
            "stop.env_steps=32",
            "--set",
            "config={train_batch_size_per_learner: 32, num_epochs: 1}",
        ]
        arms = coagent(
            "compare", "throw.yaml", "--baselines", "ippo", "flat", "--seeds", 1, *small_batch, "--json"
        ).json["arms"]
        assert all(0 < arm["returns"][0] < 2 for arm in arms.values())


def test_a_mask_on_it_is_refused_with_the_way_out():
    with pytest.raises(CoagentError, match="give the discrete part a coagent of its own"):
        aec_env(Throw(), Network({"act": Coagent(["obs"], mask={"info": "legal"})}, "act"))
