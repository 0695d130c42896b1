"""Latencies and functions in training, on both samplers, and beside the other features."""

from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Text
from ray.rllib.connectors.env_to_module import MeanStdFilter

from coagent_rllib import CoagentError, CoagentPolicy, Network, aec_env, comdp, parallel_env
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.learning.online.actor_critic import ActorCritic
from coagent_rllib.learning.online.settings import ActorCriticSettings
from coagent_rllib.learning.update.deliveries import Deliveries
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.registry import make_vector_env
from tests.configs import runner_of, small, train_once
from tests.learning.update.test_deliveries import Ladder, copier

TINY = {"hidden": [4]}


def leaning(inputs):
    return int(inputs["obs"][2] > 0)


def differ(inputs):
    return inputs["plan"] != inputs["hint"]


def mixed(substeps=1, **plan):
    """Functions come first, between two learners and last."""
    coagents = {
        "hint": {"inputs": ["obs"], "output": 2, "function": leaning, "latency": 2, "execution_cost": 0.25},
        "plan": {"inputs": ["obs", "hint"], "output": 2, "model": TINY, "latency": {"low": 0, "high": 3}, **plan},
        "odd": {"inputs": ["plan", "hint"], "output": 2, "function": differ, "batched": True, "execute": 0.5},
        "pick": {"inputs": ["odd", "plan"], "output": 2, "model": TINY, "execute": {"when": "plan"}},
        "act": {"inputs": ["pick", "hint"], "function": "tests.networks:checksum", "latency": 1},
    }
    return Network(coagents, "act", substeps=substeps)


def answer(seen):
    return int(abs(seen.sum()) * 1000) % 2


@pytest.mark.parametrize("form", [aec_env, parallel_env])
def test_the_pettingzoo_envs_send_the_actions_of_the_engine(form):
    sent = []
    env = gym.wrappers.TransformAction(gym.make("CartPole-v1"), lambda action: sent.append(action) or action, None)
    game = form(env, mixed(2, concurrency=2))
    assert game.possible_agents == ["plan", "pick"]
    first = game.reset(seed=3)
    for _ in game.agent_iter() if form is aec_env else ():
        seen, _, terminated, truncated, _ = game.last()
        game.step(None if terminated or truncated else answer(seen))
    while game.agents:
        first = game.step({name: answer(seen) for name, seen in first[0].items()})

    env, expected = gym.make("CartPole-v1"), []
    stepper = Stepper(game.wiring, 1, np.random.default_rng(np.random.SeedSequence(3, spawn_key=(1,))))
    stepper.restart()
    observation = env.reset(seed=3)[0]
    for _ in sent:
        stepper.observe_one(observation, {})
        stepper.decide(lambda node, inputs, state, rows: (np.full((1, 1, 1), answer(inputs[0])), state))
        expected.append(stepper.action_one())
        observation = env.step(expected[-1])[0]
    assert sent == expected
    assert len(sent) > 8
    assert set(sent) == {0, 1}


def test_a_rollout_tells_which_output_showed_and_when_functions_ran(sampler):
    """That is all that credit needs beyond a network without them, so both samplers give the same gradient."""
    data = mixed(2, concurrency=2).to_dict()
    data["coagents"]["plan"]["output"] = Box(-9, 9, (1,))
    data["coagents"]["pick"]["execute"] = 1
    data["coagents"]["odd"] |= {"function": lambda inputs: inputs["plan"][:, 0] > 0}
    with runner_of(small(network=data, sampler=sampler)) as runner:
        rollouts, wiring = [each for _ in range(2) for each in runner.rollouts(num_timesteps=60)], runner.wiring
    checked = 0
    for rollout in rollouts:
        deliveries, drawn = Deliveries(rollout, wiring.nodes["plan"]), rollout.outputs["plan"][..., 0]
        for source, rows in (("plan", deliveries.now), ("plan@prev", deliveries.before)):
            known, shown = (rows >= 0) & rollout.valid[..., None], rollout.board[..., wiring.places[source]]
            assert shown[known] == pytest.approx(np.take_along_axis(drawn, rows, 0)[known].clip(-9, 9))
            checked += known.sum()
        assert (rollout.executed["hint"][..., 0] == (rollout.step % 2 == 0))[rollout.valid].all()
        odd, plan, old = (rollout.board[..., wiring.places[source]] for source in ("odd", "plan", "odd@prev"))
        assert (odd == np.where(rollout.executed["odd"], np.sign(plan - 1e-30), old))[rollout.valid].all()
    assert checked > 300


@pytest.mark.parametrize("features", ["hindsight", "recurrent"])
def test_it_trains_saves_and_acts_beside_other_features(build, sampler, features, tmp_path):
    episodes = []
    if features == "hindsight":
        network, settings = mixed(concurrency=2), {"credit": "hindsight", "max_kl": 0.01, "critic": "local"}
        settings["callbacks_on_episode_end"] = lambda episode, **_: episodes.append(set(episode.agent_episodes))
    else:
        network, settings = mixed(2, model={"kind": "gru", "cell": 3}), {"normalize_observations": True}
        settings["_env_to_module_connector"] = lambda *_, **__: MeanStdFilter(multi_agent=sampler == "turns")
    data = network.to_dict()
    data["coagents"]["mood"] = {"inputs": ["obs"], "output": 3, "model": TINY, "latency": 3}  # which hindsight serves
    data["coagents"]["pick"] |= {"inputs": ["odd", "plan", "mood"], "execution_budget": 0.2}
    network = Network.from_dict(data)
    algorithm = build(small(network=network, sampler=sampler, train_batch_size_per_learner=128, **settings))
    moved, rollouts = train_once(algorithm)
    assert {name: bool(move.any()) for name, move in moved.items()} == {"plan": True, "mood": True, "pick": True}
    assert 0.4 < np.concatenate([rollout.executed["hint"][rollout.valid] for rollout in rollouts]).mean() < 0.6
    assert features != "hindsight" or episodes[0] == {"plan", "mood", "pick"}

    algorithm.save_to_path(tmp_path)
    algorithm.restore_from_path(tmp_path)
    policies = CoagentPolicy.from_algorithm(algorithm), CoagentPolicy.load(tmp_path, network=network)
    observations, actions = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32), []
    for policy in policies:
        policy.reset(0)
        actions.append([policy.act(observation) for observation in observations])
    assert actions[0] == actions[1]


def test_a_function_never_sees_the_observation_that_ends_an_episode(sampler):
    seen, data = [], mixed().to_dict()
    data["coagents"]["hint"] |= {"function": lambda inputs: seen.append(inputs["obs"][2]) or 0, "latency": 0}
    with runner_of(small(network=data, sampler=sampler)) as runner:
        assert sum(rollout.terminated.sum() for rollout in runner.rollouts(num_timesteps=200)) > 4
    assert 0.15 < np.abs(seen).max() <= np.radians(12)


def test_an_error_in_a_function_is_not_restarted_away(sampler):
    data = mixed().to_dict()
    data["coagents"]["hint"]["function"] = lambda inputs: 1 / 0
    config = small(network=data, sampler=sampler, restart_failed_sub_environments=True)
    with (
        pytest.raises(CoagentError, match="'hint': its function raised ZeroDivisionError"),
        runner_of(config) as runner,
    ):
        runner.sample()


@pytest.mark.parametrize(("latency", "expected"), [(2, 3.24 + 5.832), ({"probabilities": [1]}, 1 + 1.8 + 3.24 + 5.832)])
def test_the_comdp_of_a_slow_coagent_has_the_networks_return(latency, expected):
    env = comdp(Ladder(), copier(latency=latency), "slow", 0.9)
    env.reset(seed=0)
    total, weight, over = 0.0, 1.0, False
    while not over:
        _, reward, over, _, info = env.step(1)
        total, weight = total + weight * reward, weight * info["discount"]
    assert total == pytest.approx(expected)
    with pytest.raises(CoagentError, match="'hint' is a function"):
        comdp("CartPole-v1", mixed(), "hint")


def test_the_online_actor_critic_warns_of_a_trace_that_fades_before_the_delivery():
    with closing(make_vector_env("FrozenLake-v1", {}, 2)) as env:
        network = Network({"act": {"inputs": ["obs"], "model": "tabular", "latency": 5}}, "act")
        wiring = Wiring(network, env.single_observation_space, env.single_action_space)
        with pytest.warns(CoagentWarning, match="trace of coagent 'act' fades to 0.031"):
            ActorCritic(env, wiring, ActorCriticSettings(lambda_=0.5))


class Orders(gym.Env):
    """Pays for the action that its text names. Its camera's frame is over the limit of features."""

    action_space = Discrete(2)

    def __init__(self, config):
        self.parts = {"order": Text(5), "level": Box(0, 1), "camera": Box(0, 1, (1001, 1000), bool)}
        self.parts = {key: self.parts[key] for key in config["keys"]}
        self.observation_space = Dict(self.parts)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.right = int(self.np_random.integers(2))
        seen = {"order": ("left", "right")[self.right], "level": np.zeros(1, np.float32)}
        self.seen = {key: seen[key] if key in seen else np.full((1001, 1000), self.right, bool) for key in self.parts}
        return self.seen, {}

    def step(self, action):
        return self.seen, float(action == self.right), True, False, {}


@pytest.mark.parametrize(
    ("keys", "source", "batched", "function"),
    [
        (["order"], "obs", False, lambda inputs: inputs["obs"]["order"] == "right"),
        (["order", "level"], "order", True, lambda inputs: [text == "right" for text in inputs["order"]]),
        (["camera"], "camera", False, lambda inputs: inputs["camera"][-1, -1]),
    ],
    ids=["text", "batched text", "large frame"],
)
def test_a_function_reads_what_no_model_can(build, sampler, keys, source, batched, function, tmp_path):
    reader = {"inputs": [source], "output": 2, "function": function, "batched": batched}
    coagents = {"reader": reader, "act": {"inputs": ["reader"], "model": "tabular"}}
    views = {key: {"key": key} for key in keys}
    network, env = Network(coagents, "act", views), Orders({"keys": keys})
    (algorithm := build(small(Orders, network, sampler, env_config={"keys": keys}, lr=0.1))).train()
    CoagentPolicy.from_algorithm(algorithm).save(tmp_path)
    policy = CoagentPolicy.load(tmp_path, network)
    assert [env.step(policy.act(env.reset(seed=seed)[0], greedy=True))[1] for seed in range(8)] == [1] * 8
    with pytest.raises(CoagentError, match=r"no model can read|observation features"):
        aec_env(env, Network({"act": {"inputs": [source]}}, "act", views))
