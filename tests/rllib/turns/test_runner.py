"""What the user's code sees under the turns sampler, and what becomes of an env that fails."""

import pickle
import threading
import warnings
from collections import Counter, defaultdict
from contextlib import contextmanager

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner

from coagent_rllib import CoagentError, Network
from coagent_rllib.errors import CoagentWarning, NonFiniteError
from coagent_rllib.learning.models import ModelOptions
from coagent_rllib.learning.models.critics import Critic
from coagent_rllib.learning.update.batch import CreditOptions, build_batch
from coagent_rllib.network.model import Model
from coagent_rllib.rllib import (
    CoagentEnv,
    CoagentLearner,
    ExecutionMaskCallback,
    TurnsRunner,
    module_spec,
    policy_mapping,
)
from coagent_rllib.rllib.turns.callback import fragments_of
from tests.configs import runner_of, small

HOOKS = ("on_episode_created", "on_episode_start", "on_episode_step", "on_episode_end", "on_sample_end")


def layers(substeps=1, units=None, **options):
    first = {"inputs": ["obs"], "output": 2, "execute": 0.5, "model": "linear", "units": units}
    act = {"inputs": ["obs", "first"], "model": "linear"}
    return Network({"first": first, "act": act}, "act", substeps=substeps, **options)


NETWORK = layers()


class Line(gym.Env):
    """Shows the time and pays 1 a step. Action 2 is always legal, and one of the others. It reuses its info."""

    observation_space, action_space = Box(0, np.inf, (1,), np.float32), Discrete(3)

    def __init__(self, lengths=(10,), watch=lambda env, call: None):
        self.lengths, self.watch, self.info = lengths, watch, {"clock": [0], "handle": threading.Lock()}

    def show(self):
        self.info["clock"][0], self.info["action_mask"] = self.t, np.array([self.t % 2, 1 - self.t % 2, 1])
        return np.array([self.t], np.float32)

    def reset(self, *, seed=None, options=None):
        assert options is None
        super().reset(seed=seed)
        self.t, self.length, self.seed = 0, self.np_random.choice(self.lengths), seed
        self.watch(self, "reset")
        return self.show(), self.info

    def step(self, action):
        self.t, self.action = self.t + 1, action
        self.watch(self, "step")
        return self.show(), 1.0, False, self.t >= self.length, self.info


def configured(network, line, **settings):
    class Env(Line):
        def __init__(self, config=None):
            super().__init__(**line)

    return small(Env, network, "turns", **settings)


def by_hand(network, line, **settings):
    class Env(CoagentEnv):
        def __init__(self, config=None):
            super().__init__(Line(**line), network)

    config = PPOConfig().environment(Env, disable_env_checking=True).callbacks(ExecutionMaskCallback)
    config.multi_agent(policies=set(network.policies), policy_mapping_fn=policy_mapping(network))
    config.rl_module(rl_module_spec=module_spec(Env())).training(learner_class=CoagentLearner, use_kl_loss=False)
    defaults = {"env_runner_cls": TurnsRunner, "num_env_runners": 0, "num_envs_per_env_runner": 4, "seed": 0}
    return config.update_from_dict(defaults | {"train_batch_size_per_learner": 64, "minibatch_size": 32} | settings)


@pytest.fixture(params=[configured, by_hand])
def wire(request):
    return request.param


@contextmanager
def watched(config):
    """A runner, and by hook the arguments of each call."""
    calls = defaultdict(list)
    config.callbacks(**{hook: lambda hook=hook, **given: calls[hook].append(given) for hook in HOOKS})
    with runner_of(config) as runner:
        yield runner, calls


def lengths_of(episodes):
    return [fragment.rollout.env_steps() for fragment in fragments_of(episodes)]


def failing(when, error=OSError):
    """Fails on those calls, counted over all envs and their successors."""
    seen = Counter()

    def watch(env, call):
        seen[call] += 1
        assert seen.total() < 5000, "it hangs"
        if when(call, seen[call]):
            raise error

    return watch


@pytest.mark.parametrize(("network", "turns"), [(NETWORK, 2), (layers(3, units=2), 6)], ids=["plain", "population"])
@pytest.mark.parametrize("count", [0, 1, 7])
@pytest.mark.contract
def test_only_the_episodes_asked_for_are_played_and_each_comes_whole(wire, network, turns, count):
    reached = Counter()
    line = {"lengths": (1, 6, 13), "watch": lambda env, call: reached.update([call])}
    with watched(wire(network, line)) as (runner, calls):
        episodes = runner.sample(num_episodes=count)
        metrics = runner.get_metrics()
    lengths = lengths_of(episodes)
    assert len({episode.id_ for episode in episodes}) == len(episodes) == count
    assert all(episode.is_done and episode.is_numpy for episode in episodes)
    assert [(episode.get_return(), len(episode)) for episode in episodes] == [(n, n * turns) for n in lengths]
    assert [len(calls[hook]) for hook in HOOKS] == [count, count, sum(lengths) * turns, count, 1]
    assert [call["episode"] for call in calls["on_episode_end"]] == calls["on_sample_end"][0]["samples"] == episodes
    assert (reached["reset"], reached["step"]) == (count, sum(lengths))
    assert (metrics["num_episodes"].peek(), metrics["num_env_steps_sampled"].peek()) == (count, sum(lengths))


@pytest.mark.contract
def test_a_callback_reads_the_whole_return_in_training_and_evaluation(build, wire):
    def end(*, episode, metrics_logger, **kwargs):
        metrics_logger.log_value("least", episode.get_return(), reduce="min")
        metrics_logger.log_value("calls", 1, reduce="sum")

    config = wire(NETWORK, {}, batch_mode="complete_episodes", num_epochs=1).callbacks(on_episode_end=end)
    config.env_runners(env_to_module_connector=lambda *_: MeanStdFilter(multi_agent=True))
    results = build(config.evaluation(evaluation_interval=1, evaluation_duration=5)).train()
    for found, count in ((results["env_runners"], 8), (results["evaluation"]["env_runners"], 5)):
        assert (found["least"], found["calls"], found["num_episodes"]) == (10, count, count)


@pytest.mark.parametrize(
    ("amount", "count"), [({"env_steps": 1}, 4), ({"env_steps": 40}, 4), ({"env_steps": 41}, 8), ({"count": 5}, 5)]
)
def test_episodes_begin_until_the_steps_have_passed(amount, count):
    with watched(configured(NETWORK, {})) as (runner, calls):
        assert lengths_of(runner.whole_episodes(**amount)) == [10] * count
        assert len(calls["on_sample_end"]) == 1
        with pytest.raises(CoagentError, match="never end"):
            runner.whole_episodes()


@pytest.mark.parametrize("network", [NETWORK, layers(3, units=2)], ids=["plain", "population"])
@pytest.mark.contract
def test_the_chunks_of_a_cut_episode_add_up(network):
    with watched(configured(network, {"lengths": (1, 4, 7)}, num_envs_per_env_runner=3)) as (runner, calls):
        for amount in [1, 2, 5] * 8:
            runner.sample(num_timesteps=amount)
    assert any(call["prev_episode_chunks"] for call in calls["on_episode_end"])
    for call in calls["on_episode_end"]:
        chunks = [*call["prev_episode_chunks"], call["episode"]]
        assert sum(chunk.get_return() for chunk in chunks) == sum(lengths_of(chunks))


@pytest.mark.contract
def test_an_env_that_rested_is_seeded_when_it_first_plays():
    seeds = []
    with runner_of(configured(NETWORK, {"watch": lambda env, _: env.t or seeds.append(env.seed)})) as runner:
        runner.sample(num_episodes=1)
        runner.sample(num_episodes=4)
    assert [seed is None for seed in seeds] == [False, True, False, False, False]


@pytest.mark.contract
def test_force_reset_begins_new_episodes_and_nothing_else_does(wire):
    with runner_of(wire(NETWORK, {})) as runner:
        firsts = [runner.rollouts(num_timesteps=8, force_reset=reset)[0].step[0, 0] for reset in (False, False, True)]
    assert firsts == [0, 2, 0]


@pytest.mark.parametrize("amount", [{"num_timesteps": 60}, {"num_episodes": 6}])
@pytest.mark.contract
def test_random_actions_do_not_ask_the_modules(wire, amount):
    with runner_of(wire(layers(units=2), {})) as runner:
        runner.module.forward_exploration = None
        fragments = fragments_of(runner.sample(random_actions=True, **amount))
        del runner.module.forward_exploration
        assert runner.rollouts(num_timesteps=8)[0].env_steps() == 8
    actions = [int(action) for fragment in fragments for action in fragment.actions]
    assert (len(actions), set(actions)) == (60, {0, 1, 2})


class Shift(ConnectorV2):
    """Writes into the batch, and leaves the episodes alone."""

    def __call__(self, *, batch, episodes, **kwargs):
        for episode in self.single_agent_episode_iterator(episodes):
            self.add_batch_item(batch, "obs", episode.get_observations(-1) - 3, episode)
        return batch


@pytest.mark.parametrize("connector", [Shift, lambda: MeanStdFilter(multi_agent=True)], ids=["batch", "episode"])
@pytest.mark.contract
def test_connectors_change_what_policies_read_but_not_masks_or_critics(wire, connector):
    config = wire(layers(action_mask=True), {}).env_runners(env_to_module_connector=lambda *_: connector())
    with runner_of(config) as runner:
        module, read = runner.module["act"], []
        forward = module._forward_train
        module._forward_train = lambda batch: read.extend(batch["obs"].tolist()) or forward(batch)
        (rollout,), wiring = runner.rollouts(num_episodes=6), runner.wiring
    critic = Critic(wiring, "local", Model.read("linear"), ModelOptions())
    batch = build_batch([rollout], wiring, critic, CreditOptions(1))
    scored, time = batch.policies["act"], list(range(10)) * 6
    assert sorted(scored.inputs.tolist()) == sorted(read)
    assert scored.inputs[:, 0].tolist() != time
    assert scored.inputs[:, -3:].tolist() == [[t % 2, 1 - t % 2, 1] for t in time]
    assert [set(scored.outputs.ravel()[start::2]) for start in (0, 1)] == [{1, 2}, {0, 2}]
    assert batch.critics["act"].inputs[:, 0].tolist() == time


@pytest.mark.contract
def test_a_filter_merges_the_statistics_of_coagents_whose_inputs_differ(wire):
    config = wire(NETWORK, {}).env_runners(env_to_module_connector=lambda *_: MeanStdFilter(multi_agent=True))
    with runner_of(config) as remote, runner_of(config) as local:
        remote.sample(num_episodes=1)
        merged = local._env_to_module.merge_states([remote._env_to_module.get_state()] * 2)["MeanStdFilter"]
    found = {name: state["running_stats"][0] for name, state in merged.items()}
    assert {name: stats["num_pushes"] for name, stats in found.items()} == {"first": 22, "act": 22}


@pytest.mark.contract
def test_the_mask_callback_also_serves_rllibs_own_runner():
    with runner_of(by_hand(NETWORK, {}, env_runner_cls=MultiAgentEnvRunner, num_envs_per_env_runner=1)) as runner:
        assert runner.rollouts(num_episodes=1)[0].seen["act"][:, 0, 0].tolist() == list(range(10))


@pytest.mark.parametrize("amount", [{"num_episodes": 6}, {}], ids=["count", "steps"])
@pytest.mark.parametrize("fault", [("step", 5), ("step", 45), ("reset", 2), ("reset", 6)], ids=str)
@pytest.mark.contract
def test_episodes_lost_in_a_restart_are_replaced(wire, amount, fault):
    line = {"watch": failing(lambda *call: call == fault)}
    config = wire(NETWORK, line, restart_failed_sub_environments=True, batch_mode="complete_episodes")
    with watched(config) as (runner, calls):
        episodes = runner.sample(**amount)
        assert runner.get_metrics()["num_env_steps_sampled"].peek() == 10 * len(episodes)
    assert len(calls["on_episode_end"]) == len(episodes) == amount.get("num_episodes", 8)
    assert all(part.rollout.seen["act"][:, 0, 0].tolist() == list(range(10)) for part in fragments_of(episodes))


@pytest.mark.contract
def test_rllibs_env_check_does_not_spoil_a_restart():
    line = {"watch": failing(lambda call, n: call == "reset" and n in (2, 3))}  # the first is the check's
    config = by_hand(NETWORK, line, restart_failed_sub_environments=True, num_envs_per_env_runner=1)
    with runner_of(config.environment(disable_env_checking=False)) as runner:
        assert lengths_of(runner.sample(num_episodes=1)) == [10]


def test_a_fragment_fills_though_the_env_fails_more_often_than_that():
    line = {"lengths": (3,), "watch": failing(lambda call, n: call == "step" and n % 20 == 0)}
    with runner_of(configured(NETWORK, line, restart_failed_sub_environments=True)) as runner:
        for _ in range(3):
            (rollout,) = runner.rollouts(num_timesteps=40)
            assert rollout.env_steps() == 40
            assert rollout.seen["act"][:, 0, 0].tolist() == rollout.step.ravel().tolist()


@pytest.mark.parametrize("call", ["reset", "step"])
def test_a_remade_env_does_not_replay_its_failure(call):
    draws = []

    def watch(env, now):
        if now == call and len(draws) < 4:
            draws.append((env.np_random.random(), runner.module["act"].rng.random()))
            raise OSError

    config = configured(NETWORK, {"watch": watch}, restart_failed_sub_environments=True, num_envs_per_env_runner=1)
    with runner_of(config) as runner:
        assert lengths_of(runner.sample(num_episodes=1)) == [10]
    assert len(np.unique(draws)) == 8


@pytest.mark.parametrize("call", ["reset", "step"])
def test_an_env_that_always_fails_is_given_up(call, monkeypatch):
    monkeypatch.setattr("coagent_rllib.rllib.turns.runner._MOST_RESTARTS", 3)
    config = configured(NETWORK, {"watch": failing(lambda now, _: now == call)}, restart_failed_sub_environments=True)
    with runner_of(config) as runner, pytest.raises(CoagentError, match=r"restarted 3 times.*OSError"):
        runner.sample()


@pytest.mark.parametrize("call", ["reset", "step"])
def test_our_own_errors_are_not_restarted_away(wire, call):
    def watch(env, now):
        env.t = np.nan if now == call else env.t

    config = wire(NETWORK, {"watch": watch}, restart_failed_sub_environments=True)
    with runner_of(config) as runner, pytest.raises(NonFiniteError, match="observation is not finite"):
        runner.sample()


@pytest.mark.contract
def test_without_restarts_the_envs_own_error_is_raised_and_the_runner_can_go_on():
    with runner_of(configured(NETWORK, {"watch": failing(lambda *call: call == ("step", 11))})) as runner:
        runner.sample(num_timesteps=8)
        with pytest.raises(OSError, match=r"^$"):
            runner.sample(num_timesteps=8)
        assert runner.rollouts(num_timesteps=8)[0].step.ravel().tolist() == [0, 1] * 4


@pytest.mark.parametrize("substeps", [1, 3])
def test_a_fragment_gives_the_wrapped_envs_episode_with_its_infos(substeps):
    with runner_of(configured(layers(substeps), {"lengths": (5,)}, num_envs_per_env_runner=1)) as runner:
        fragments = [part for amount in (3, 2) for part in fragments_of(runner.sample(num_timesteps=amount))]
    first, second = (part.episode(runner.wiring) for part in pickle.loads(pickle.dumps(fragments)))
    assert first.id_ == second.id_
    for episode, times in ((first, [0, 1, 2, 3]), (second, [3, 4, 5])):
        assert episode.get_observations()[:, 0].tolist() == [info["clock"][0] for info in episode.get_infos()] == times
        assert (episode.t_started, episode.get_rewards().tolist()) == (times[0], [1] * (len(times) - 1))
    assert (first.is_done, second.is_truncated, second.is_terminated) == (False, True, False)


def test_a_reward_that_a_callback_changes_is_pointed_out():
    def bonus(*, episode, **_):
        episode.agent_episodes["act"].set_rewards(new_data=9.0, at_indices=-1)

    with runner_of(small(sampler="turns")) as runner, warnings.catch_warnings(action="error", category=CoagentWarning):
        runner.sample(num_episodes=2)
    config = small(sampler="turns").callbacks(on_episode_end=bonus)
    with runner_of(config) as runner, pytest.warns(CoagentWarning, match="coagents do not learn from"):
        runner.sample(num_episodes=2)
