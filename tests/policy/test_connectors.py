"""A policy acts as it was trained: it is held against what the Algorithm's own runner does."""

import copy
import json
import subprocess
import sys
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.connectors.env_to_module import FlattenObservations, MeanStdFilter, PrevActionsPrevRewards
from ray.rllib.connectors.env_to_module.frame_stacking import FrameStackingEnvToModule

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network, comdp, export_onnx
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.parsing.spaces import leaves, reach
from tests.configs import small
from tests.engine.driving import logits_of
from tests.policy.test_export import Exported

STEPS = 24
FAR = Box(1000, 1001, (3,))
SPACES = {
    "far": FAR,
    "image": Box(-1, 1, (2, 2, 1)),
    "nested": Dict([("z", FAR), ("a", Tuple([Discrete(2), MultiDiscrete([2, 3]), MultiBinary(2)]))]),
}


class Script(gym.Env):
    """Every episode shows the same observations. `played` has the actions of the last whole one."""

    played = None

    def __init__(self, space="far", box=False):
        self.observation_space = copy.deepcopy(SPACES[space])
        self.action_space = Box(0, 10, (1,)) if box else Discrete(4)

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(0)
        self.actions = []
        return self._shown()

    def step(self, action):
        self.actions.append(np.asarray(action).item())
        if over := len(self.actions) == STEPS:
            Script.played = self.actions
        observation, info = self._shown()
        return observation, float(np.sin(len(self.actions) + round(self.actions[-1]))), over, False, info

    def _shown(self):
        # The last action is always legal, so a filter would turn its flag into 0.
        return self.observation_space.sample(), {"action_mask": np.int8(np.arange(4) != len(self.actions) % 3)}


gym.register("Replay-v0", Script)


class Counted(ConnectorV2):
    """Shifts observations by the number of calls when its state was last set. It holds what cannot be copied."""

    def __init__(self, kind=np.array):
        super().__init__()
        self.calls, self.lock, self.kind = 0, threading.Lock(), kind

    def __call__(self, *, batch, episodes, explore, **kwargs):
        self.calls += 1
        for episode in self.single_agent_episode_iterator(episodes):
            shown = episode.get_observations(-1)
            episode.set_observations(at_indices=-1, new_data=np.sin(shown * 9 + self.calls // 10))
        return batch

    def get_state(self, *args, **kwargs):
        return {"calls": self.kind([self.calls])}

    def set_state(self, state):
        (self.calls,) = state["calls"]


class Smoothed(ConnectorV2):
    """Reads the episode's past, with its rewards, at either level."""

    def __call__(self, *, batch, episodes, **kwargs):
        for episode in self.single_agent_episode_iterator(episodes):
            past = sum(episode.observations.data[-2:]) * 7 + episode.get_rewards(-1, fill=0.0)
            self.add_batch_item(batch, "obs", np.sin(past).astype(np.float32), episode)
        return batch


class Changed(ConnectorV2):
    def __call__(self, *, batch, episodes, **kwargs):
        def change(action, *_):
            return action / 2 - 0.25 if np.asarray(action).dtype.kind == "f" else (action + 1) % 3

        self.foreach_batch_item_change_in_place(batch, "actions", change)
        return batch


def configured(before, after=None, sampler="vector", mask=False, **env_config):
    model = {"hidden": [8]}
    coagents = {
        "slow": Coagent(["obs"], output=Discrete(3), execute={"every": 2}, model=model),
        "act": Coagent(["obs", "slow"], model=model),
    }
    network = Network(coagents, action="act", action_mask=mask)
    config = small(f"{__name__}:Replay-v0", network, sampler, num_envs_per_env_runner=1, env_config=env_config, lr=0.0)
    config.env_runners(env_to_module_connector=lambda env, spaces, device: before())
    return config.env_runners(module_to_env_connector=lambda env, spaces: after()) if after else config


def trained(build, config):
    """With weights so large that every input matters."""
    algorithm = build(config)
    algorithm.train()
    torch.manual_seed(1)
    for model in algorithm.learner_group._learner.models.values():
        for parameter in model.parameters():
            parameter.data = torch.randn_like(parameter) * (0.7 if parameter.dim() > 1 else 0.1)
    algorithm._send_weights()
    return algorithm


def by_runner(algorithm):
    runner = algorithm.env_runner
    for piece in runner._env_to_module.connectors:
        piece._update_stats = False
    runner.sample(num_episodes=1, explore=False)
    assert len(set(Script.played)) > 1
    return pytest.approx(Script.played, abs=1e-3)


def by_policy(policy, config, rewards=True):
    env, reward = Script(**config.env_config), None
    observation, info = env.reset()
    policy.reset()
    for _ in range(STEPS):
        action = policy.act(observation, info, greedy=True, reward=reward if rewards else None)
        observation, reward, _, _, info = env.step(action)
    return env.actions


def by_onnx(policy, config, folder):
    model, env = Exported(policy, folder), Script(**config.env_config)
    feed, (observation, info) = model.zeros(1), env.reset()
    feed["greedy"][:] = True
    for _ in range(STEPS):
        for path, _ in leaves(env.observation_space):
            feed[".".join(map(str, ("observation", *path)))][0] = reach(observation, path)
        if "action_mask" in feed:
            feed["action_mask"][0] = info["action_mask"]
        results = model(feed)
        feed |= {name.removeprefix("next_"): value for name, value in results.items() if name.startswith("next_")}
        observation, _, _, _, info = env.step(results["action"][0])
    return env.actions


def quietly_loaded(path, **arguments):
    with warnings.catch_warnings(action="error", category=CoagentWarning):
        return CoagentPolicy.load(path, **arguments)


FILTERS = {
    "env": lambda: configured(MeanStdFilter, mask=True),
    "turns": lambda: configured(MeanStdFilter, sampler="turns", mask=True),
    "clipped": lambda: configured(lambda: MeanStdFilter(clip_by_value=0.5), box=True),
    "centred": lambda: configured(lambda: MeanStdFilter(de_std_to_one=False), box=True),
    "scaled": lambda: configured(lambda: MeanStdFilter(de_mean_to_zero=False), space="image", box=True),
    "nested": lambda: configured(lambda: [FlattenObservations(), MeanStdFilter()], space="nested", box=True),
}


@pytest.mark.parametrize("case", FILTERS)
def test_filters_go_into_the_files_and_into_onnx(case, build, tmp_path):
    algorithm = trained(build, config := FILTERS[case]())
    policy, expected = quietly_loaded(algorithm.save_to_path(tmp_path)), by_runner(algorithm)
    assert by_policy(policy, config, rewards=False) == expected
    assert by_onnx(policy, config, tmp_path) == expected


@pytest.mark.slow
def test_the_commands_and_comdp_use_the_filters(sampler, build, coagent, tmp_path):
    algorithm = trained(build, config := configured(MeanStdFilter, sampler=sampler))
    policy = CoagentPolicy.from_algorithm(algorithm)
    for model in policy.models.values():  # so that a draw is the likeliest output
        for parameter in model.body.layers[-1].parameters():
            parameter.data *= 1e5
    policy.save("saved")
    actions = by_policy(policy, config)
    assert actions == by_runner(algorithm)
    algorithm.stop()  # beside its one copy, each command would start an interpreter for another
    earned = pytest.approx([np.sin(np.arange(1, STEPS + 1) + actions).sum()], abs=1e-4)
    for command in ("evaluate", "inspect"):
        assert coagent(command, "saved", "--episodes", 1, "--json").json["returns"] == earned

    env, over = comdp(Script(), policy, "slow"), False
    inputs, _ = env.reset(seed=0)
    while not over:
        seen = policy.connectors.filters.inputs("slow", inputs[None])
        inputs, _, over, _, _ = env.step(int(logits_of(policy.models["slow"], seen).argmax()))
    assert Script.played == actions

    if sampler == "vector":
        program = "import sys, coagent_rllib as c; c.CoagentPolicy.load('saved').act([1000] * 3)"
        subprocess.run([sys.executable, "-c", f"{program}; assert 'ray' not in sys.modules"], check=True)


CODE = {
    "frames": lambda: configured(lambda: FrameStackingEnvToModule(num_frames=3), space="image"),
    "history": lambda: configured(lambda: [MeanStdFilter(), PrevActionsPrevRewards(), FlattenObservations()]),
    "actions": lambda: configured(list, Changed, space="image", box=True),
    "both ways": lambda: configured(Smoothed, Changed, box=True),
    "turns": lambda: configured(lambda: [MeanStdFilter(), Smoothed()], Changed, sampler="turns"),
}


@pytest.mark.parametrize("case", CODE)
@pytest.mark.contract
def test_other_connectors_are_carried_or_built_again(case, build, tmp_path):
    algorithm = trained(build, config := CODE[case]())
    live, loaded = CoagentPolicy.from_algorithm(algorithm), algorithm.save_to_path(tmp_path)
    expected = by_runner(algorithm)
    for policy in (live, quietly_loaded(loaded, config=config)):
        assert by_policy(policy, config) == expected
        if case not in ("frames", "actions"):
            with pytest.raises(CoagentError, match="reward=reward"):
                by_policy(policy, config, rewards=False)
        assert by_policy(policy, config, rewards=case not in ("frames", "actions")) == expected


def test_state_is_saved_and_frozen_and_the_algorithm_is_left_alone(build, tmp_path):
    algorithm = trained(build, config := configured(Counted, box=True))
    original = algorithm.env_runner._env_to_module.connectors[0]
    policy, calls = CoagentPolicy.from_algorithm(algorithm), original.calls
    first = by_policy(policy, config)
    assert original.calls == calls > STEPS
    policy.save(tmp_path)
    original.calls += 20
    assert by_policy(policy, config) == by_policy(quietly_loaded(tmp_path, config=config), config) == first
    assert by_policy(CoagentPolicy.from_algorithm(algorithm), config) != first

    original.kind = set
    with pytest.warns(CoagentWarning, match="Counted was not plain data"):
        CoagentPolicy.load(algorithm.save_to_path(tmp_path / "later"), config=config)


@pytest.mark.filterwarnings("always::coagent_rllib.errors.CoagentWarning")
def test_nothing_is_silent_about_connectors_that_it_lacks(build, coagent):
    (algorithm := build(configured(lambda: [MeanStdFilter(), Smoothed()]))).save_to_path("saved")
    algorithm.stop()
    with pytest.warns(CoagentWarning, match=r"MeanStdFilter, Smoothed.*load\(path, config=config\)"):
        policy = CoagentPolicy.load("saved")
    with pytest.warns(CoagentWarning, match="the network alone"):
        export_onnx(policy, "policy.onnx")
    with pytest.raises(CoagentError, match=r"only CoagentPolicy\.act"):
        comdp(Script(), policy, "act")
    for command in ("evaluate", "inspect"):
        assert "only CoagentPolicy.act" in coagent(command, "saved", code=2).err
    with pytest.raises(CoagentError, match=r"builds the connectors \['Smoothed'\]"):
        CoagentPolicy.load("saved", config=configured(Smoothed))
    with pytest.raises(CoagentError, match="must be the RLlib config"):
        CoagentPolicy.load("saved", config={})


@pytest.mark.contract
def test_a_flattening_that_drops_keys_is_not_taken_for_a_plain_one(build, tmp_path):
    plain = build(configured(FlattenObservations, space="nested"))
    assert CoagentPolicy.from_algorithm(plain).connectors.filters.flatten
    spaces = SPACES["nested"], Discrete(4)
    dropping = build(configured(lambda: FlattenObservations(*spaces, keys_to_remove=["z"]), space="nested"))
    with pytest.warns(CoagentWarning, match="FlattenObservations"):
        CoagentPolicy.load(dropping.save_to_path(tmp_path))


def test_a_file_never_holds_the_text_that_rllib_unpickles(build, tmp_path):
    algorithm = build(configured(lambda: [MeanStdFilter(), Smoothed()]))
    CoagentPolicy.from_algorithm(algorithm).save(tmp_path)
    packed = algorithm.env_runner._env_to_module.connectors[0].get_state()[None]["running_stats"][0]["mean_array"]
    assert json.dumps(packed) not in (tmp_path / "policy.json").read_text()


@pytest.mark.slow
@pytest.mark.contract
def test_the_statistics_of_remote_runners_reach_the_policy(sampler, build):
    algorithm = build(configured(MeanStdFilter, sampler=sampler).env_runners(num_env_runners=1))
    algorithm.train()
    filters = CoagentPolicy.from_algorithm(algorithm).connectors.filters
    (step,) = filters.of_env or filters.of_coagents["slow"]
    np.testing.assert_allclose(step.shift, 1000.5, atol=0.2)
    np.testing.assert_allclose(step.scale, 12**-0.5, atol=0.1)
