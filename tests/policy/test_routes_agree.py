"""One random network gives the same actions on every route, with chunks, ages, expiry and corrections in the mix."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from coagent_rllib import Network, aec_env, parallel_env
from coagent_rllib.learning.models import chooser
from coagent_rllib.rllib import CoagentPPOConfig
from tests.policy.clocks import clocked
from tests.policy.test_export import Exported, policy_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::coagent_rllib.errors.CoagentWarning")]
LENGTH, EPISODES = 12, 2


class Script(gym.Env):
    """Shows the same whatever is done, and notes the actions."""

    observation_space, action_space = Box(-3, 3, (4,)), Box(-2, 2, (2,))

    def __init__(self, config=None):
        self.actions = []

    def reset(self, *, seed=None, options=None):
        self._rng, self._left = np.random.default_rng(0), LENGTH
        return self._shown()

    def step(self, action):
        self.actions.append(np.array(action))
        self._left -= 1
        observation, info = self._shown()
        return observation, 0.0, False, not self._left, info

    def _shown(self):
        info = {"delay": int(self._rng.integers(2, 6)), "go": bool(self._rng.random() < 0.6)}
        return self._rng.uniform(-3, 3, 4).astype(np.float32), info


class Mixer:
    """A function that depends on every number of its inputs."""

    def __init__(self, shape, discrete):
        self.shape, self.discrete = shape, discrete

    def __call__(self, inputs):
        flat = np.concatenate([[1.0], *(np.ravel(value) for value in inputs.values())])
        waves = np.sin(0.3 * flat @ np.cos(np.arange(len(flat))) + np.arange(np.prod(self.shape))).reshape(self.shape)
        return (waves > 0).astype(int) if self.discrete else waves


@st.composite
def networks(draw, random):
    """With `random`, rules, latencies and initial values are drawn as the network runs."""
    pick = lambda *options: draw(st.sampled_from(options))
    coagents, substeps = {}, pick(1, 1, 2)
    for name in ("gate", "plan", "act"):
        sources = ["obs", f"{name}@age", *(f"{other}@prev" for other in ("gate", "plan", "act"))]
        sources += [other + suffix for other in coagents for suffix in ("", "@age", "@ahead")]
        rules = [1.0, {"every": 3}, {"flag": {"info": "go"}}, *[{"when": "gate"}] * bool(coagents), *[0.6] * random]
        latencies = [
            0,
            2,
            3,
            {"info": "delay"},
            *[{"low": 2, "high": 5}, {"low": 2, "high": 5, "per": "episode"}] * random,
        ]
        coagents[name] = own = {
            "inputs": ["obs", *draw(st.lists(st.sampled_from(sources[1:]), max_size=3, unique=True))],
            "execute": pick(*rules),
            "latency": pick(*latencies),
            "concurrency": pick(1, 2),
            "chunk": pick(1, 4),
            "max_age": pick(None, 3, 6),
        }
        shape = (own["chunk"], *([] if name == "gate" else [2]))
        own |= pick(
            {},
            {"model": {"kind": "gru", "cell": 3}},
            *[{"function": Mixer(shape, name == "gate")}] * 2 * (name != "act"),
        )
    coagents["gate"] |= {"output": Discrete(2), "initial": "uniform" if random else 1}
    coagents["plan"] |= {"output": Script.action_space, "initial": [0.5, -1]}
    if "function" not in coagents["plan"] and pick(False, True):
        coagents["plan"]["units"], coagents["act"]["inputs"] = 2, list({*coagents["act"]["inputs"], "plan@ahead"})
        coagents["act"]["inputs"].sort()
    else:
        coagents["act"] |= {"adds_to": "plan", "scale": pick(0.2, 1.0)}
    if coagents["act"]["chunk"] == 1:
        coagents["act"]["idle"] = pick(None, [0, 1])
    return Network(coagents, "act", substeps=substeps)


def by_acting(actor):
    env = Script()
    for seed in range(EPISODES):
        actor.reset(seed)
        observation, info = env.reset()
        for _ in range(LENGTH):
            observation, *_, info = env.step(actor.act(observation, info, greedy=True))
    return env.actions


def by_pettingzoo(policy, parallel):
    script, choose = Script(), chooser(policy.models, None)
    env = (parallel_env if parallel else aec_env)(script, policy.network)
    game = env.unwrapped

    def answer(agent, observation, info):
        if not info["executes"]:
            return None
        node, unit = game.seats[agent]
        state = states.get(agent, policy.wiring.blueprints[node.policy].initial_state(1))
        raw, states[agent] = choose(node, observation[None], state, slice(None))
        return raw[0, unit].reshape(node.output.shape)

    for seed in range(EPISODES):
        states = {}
        if parallel:
            observations, infos = env.reset(seed=seed)
            while env.agents:
                observations, *_, infos = env.step({a: answer(a, observations[a], infos[a]) for a in env.agents})
        else:
            env.reset(seed=seed)
            for agent in env.agent_iter():
                observation, _, terminated, truncated, info = env.last()
                env.step(None if terminated or truncated else answer(agent, observation, info))
    return script.actions


def by_sampler(policy, sampler):
    made = []
    config = CoagentPPOConfig().environment(type("Noted", (Script,), {"__init__": lambda own, _: made.append(own)}))
    config.coagents(network=policy.network, sampler=sampler).env_runners(num_envs_per_env_runner=1)
    algorithm = config.rl_module(model_config={"fcnet_hiddens": [8, 6]}).build_algo()
    try:
        for name, model in policy.models.items():
            algorithm.env_runner.module[name].model.load_state_dict(model.state_dict())
        actions = []
        for env in made:
            env.actions = actions
        algorithm.env_runner.sample(num_episodes=EPISODES, explore=False)
        return actions
    finally:
        algorithm.stop()


def by_onnx(policy, folder):
    """Follows export_onnx's docstring."""
    exported, env = Exported(policy, folder), Script()
    for _ in range(EPISODES):
        observation, info = env.reset()
        feed = exported.zeros(1) | {"greedy": np.array([True])}
        for _ in range(LENGTH):
            feed["observation"][:] = observation
            for key in [key for key in info if f"info.{key}" in feed]:
                feed[f"info.{key}"][:] = info[key]
            results, later = exported(feed), []
            for name, sources in exported.description.get("functions", {}).items():
                if results[f"call.{name}"][0]:
                    answer = policy.network.coagents[name].function(
                        {s: results[f"input.{name}.{s}"][0] for s in sources}
                    )
                    if (slot := results.get(f"slot.{name}", [-1])[0]) < 0:
                        feed[f"answer.{name}"][:] = answer
                        results = exported(feed)
                    else:
                        later.append((name, slot, answer))
            for name, slot, answer in later:
                feed[f"answers.{name}"][0, slot], feed[f"answered.{name}"][0, slot] = answer.squeeze(), True
            feed |= {name.removeprefix("next_"): value for name, value in results.items() if name.startswith("next_")}
            observation, *_, info = env.step(results["action"][0])
    return env.actions


@pytest.mark.exact_streams
@pytest.mark.parametrize("random", [False, True])
@settings(
    max_examples=16,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(data=st.data())
def test_every_route_gives_the_same_actions(random, local_ray, tmp_path_factory, data):
    """Only `act`, the clock and the turn-based env draw the same random numbers in the same order."""
    policy = policy_of(data.draw(networks(random)), Script.observation_space, Script.action_space)
    expected = by_acting(policy)
    with clocked(policy) as running:
        found = {"clock": by_acting(running), "aec": by_pettingzoo(policy, parallel=False)}
    if not random:
        found |= {sampler: by_sampler(policy, sampler) for sampler in ("vector", "turns")}
        found["parallel"] = by_pettingzoo(policy, parallel=True)
        if policy.network.substeps == 1 or not policy.wiring.fixed:
            found["onnx"] = by_onnx(policy, tmp_path_factory.mktemp("routes"))
    for route, actions in found.items():
        np.testing.assert_allclose(actions, expected, atol=2e-4, err_msg=route)
