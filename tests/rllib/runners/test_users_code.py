"""What the user's code does to learning on the vector sampler, where stock PPO has no answer to compare with."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from ray.rllib.connectors.common.frame_stacking import FrameStacking
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.connectors.env_to_module import FlattenObservations, MeanStdFilter
from ray.rllib.execution.rollout_ops import synchronous_parallel_sample

from coagent_rllib import CoagentError, Network
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.rllib import CoagentPGConfig, CoagentPPO, TurnsRunner, with_coagents
from tests.configs import OPTION_CRITIC, runner_of, small, toy, train_once, weights
from tests.rllib.runners.scripted import Corridor, Everything, pipeline


def ours(config, network=OPTION_CRITIC, **options):
    return with_coagents(config, network, **options)


def test_a_callback_that_only_looks_leaves_the_weights_as_they_were(build):
    plain, watched = (
        train_once(build(ours(pipeline(ragged=True)).callbacks(**hook)))[0]
        for hook in ({}, {"on_episode_step": lambda *, episode, **_: episode.agent_episodes})
    )
    np.testing.assert_equal(watched, plain)


@pytest.mark.parametrize("substeps", [1, 3])
def test_callbacks_can_read_each_coagents_executions(substeps):
    manager = {"inputs": ["obs"], "output": 4, "execute": {"every": 4 * substeps}}
    network = Network({"manager": manager, "act": {"inputs": ["manager"]}}, "act", substeps=substeps)
    found = []

    def end(*, episode, env, env_index, **kwargs):
        assert episode.agent_ids == {"manager", "act"}
        manager, act = episode.agent_episodes["manager"], episode.agent_episodes["act"]
        assert [seen[0] for seen in manager.get_observations()[:-1]] == [0, 4, 8]
        assert manager.get_rewards() == [5, 13, 9.5]
        assert np.ravel(act.get_actions())[substeps - 1 :: substeps].tolist() == episode.get_actions()
        assert act.get_observations(0).argmax() == manager.get_actions(0)
        found.append((len(manager), len(act)))

    with runner_of(ours(pipeline(2), network).callbacks(on_episode_end=end)) as runner:
        runner.sample(num_timesteps=40)
    assert found == [(3, 10 * substeps)] * 4


@pytest.mark.parametrize("where", ["on_episode_end", "on_sample_end", "learner_connector"])
def test_changed_rewards_are_learned_from(build, where):
    def negate(*, episode=None, samples=(), episodes=(), batch=None, **kwargs):
        for each in [episode] if episode else [*samples, *episodes]:
            each.set_rewards(new_data=-np.array(each.get_rewards()))
        return batch

    config = small(Corridor, kind=CoagentPGConfig, optimizer={"type": "sgd"}, critic="none", lr=1e-3)
    plain = train_once(build(config.callbacks(on_episode_start=lambda **_: None)))[0]["act"]
    if where == "learner_connector":
        config.training(
            learner_connector=lambda *_: type("Negate", (ConnectorV2,), {"__call__": staticmethod(negate)})()
        )
    else:
        config.callbacks(**{where: negate})
    assert plain.any()
    np.testing.assert_allclose(train_once(build(config))[0]["act"], -plain, atol=1e-6)


def test_coagents_views_and_the_critic_see_what_the_connectors_give():
    network = Network({"act": {"inputs": ["last"]}}, "act", views={"last": {"indices": [-1]}})
    config = ours(pipeline(nested=True), network)
    with runner_of(
        config.env_runners(env_to_module_connector=lambda *_: [FlattenObservations(), MeanStdFilter()])
    ) as runner:
        (rollout,) = runner.rollouts(num_timesteps=100)
    states = np.concatenate([rollout.board[rollout.valid], rollout.final])[:, runner.wiring.critic_columns]
    assert states.shape[1] == 7
    assert 1 < np.abs(states).max() <= 10  # the env shows over 100
    assert 0 < np.abs(rollout.board[..., runner.wiring.nodes["act"].columns]).max() <= 10


@pytest.mark.slow
def test_a_filter_behind_a_stateless_connector_is_merged_over_runners(build):
    config = ours(pipeline(1, 1, nested=True))
    algorithm = build(config.env_runners(env_to_module_connector=lambda *_: [FlattenObservations(), MeanStdFilter()]))
    algorithm.train()
    assert (
        algorithm.env_runner._env_to_module.get_state()["MeanStdFilter"][None]["running_stats"][0]["num_pushes"] > 120
    )


def test_a_filter_that_cannot_read_the_observation_names_the_way_out(build):
    with pytest.raises(CoagentError, match="Put FlattenObservations before it"):
        build(small("Blackjack-v1").env_runners(env_to_module_connector=lambda *_: MeanStdFilter()))


def test_a_filter_leaves_the_action_mask_alone(build):
    class Taxi(gym.ObservationWrapper):
        def __init__(self, config=None):
            super().__init__(gym.make(toy("Strict")))
            self.observation_space = gym.spaces.Box(0, 500, (1,))

        def observation(self, state):
            return np.float32([state])

    config = small(Taxi, Network({"act": {"inputs": ["obs"]}}, "act", action_mask=True))
    (rollout,) = train_once(build(config.env_runners(env_to_module_connector=lambda *_: MeanStdFilter())))[1]
    assert set(np.unique(rollout.board[..., 1:7])) == {0, 1}


class Screen(Corridor):
    def __init__(self, config=None):
        super().__init__({"base": 30})
        self.observation_space = gym.spaces.Box(0, 200, (6, 6, 1), np.float32)

    def _observation(self):
        return np.full((6, 6, 1), self.t + 1, np.float32)


def stacking(on_the_learner):
    config = ours(pipeline(2).environment(Screen)).training(train_batch_size_per_learner=80)
    config.env_runners(env_to_module_connector=lambda *_: FrameStacking(num_frames=3))
    return config.training(
        learner_connector=lambda *_: FrameStacking(num_frames=on_the_learner, as_learner_connector=True)
    )


def test_frame_stacking(build):
    algorithm = build(stacking(3))
    moved, (rollout,) = train_once(algorithm)
    assert rollout.board[:4, 0, :3].tolist() == [[0, 0, 1], [0, 1, 2], [1, 2, 3], [2, 3, 4]]
    assert moved["act"].any()
    algorithm.train()  # whose first chunks have too short a lookback
    with pytest.raises(CoagentError, match="other 'obs' than the runner had"):
        build(stacking(2)).train()


def test_a_learner_connector_that_changes_observations_is_warned_of(build, sampler):
    class Blind(ConnectorV2):
        def __call__(self, *, batch, episodes, **kwargs):
            for episode in episodes:
                episode.set_observations(new_data=0 * episode.get_observations())
            return batch

    with pytest.warns(CoagentWarning, match="changed observations, to no effect"):
        build(small(sampler=sampler).training(learner_connector=lambda *_: Blind())).train()


@pytest.mark.parametrize("watched", [False, True])
@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_every_autoreset_mode_survives_a_cut_at_any_step(mode, watched):
    def make(config):
        envs = [lambda base=base: Corridor({"base": base}) for base in (3, 5)]
        return SyncVectorEnv(envs, autoreset_mode=mode)

    class Double(ConnectorV2):
        def __call__(self, *, batch, episodes, **kwargs):
            for episode in episodes:
                episode.set_observations(new_data=2 * episode.get_observations(-1), at_indices=-1)
            return batch

    config = small(make, num_envs_per_env_runner=2, train_batch_size_per_learner=2, minibatch_size=2)
    if watched:
        config.callbacks(Everything).env_runners(env_to_module_connector=lambda *_: Double())
    with runner_of(config) as runner:
        rollouts = [rollout for _ in range(20) for rollout in runner.collect()]
    for rollout in rollouts:
        np.testing.assert_equal(rollout.board[rollout.valid][:, 0], (1 + watched) * rollout.step[rollout.valid])
        unfinished = rollout.ends & ~rollout.terminated
        np.testing.assert_equal(rollout.final[:, 0], (1 + watched) * (rollout.step[unfinished] + 1))
    assert {length for rollout in rollouts for length in rollout.episodes[:, 1]} == {3, 5}


class Brittle(gym.Wrapper):
    """Fails at a step that its seed decides."""

    def __init__(self, config):
        super().__init__(gym.make(toy("Script"), rewards=[1] * 6))
        self.chance = config["chance"]

    def step(self, action):
        if self.np_random.random() < self.chance:
            raise OSError("the simulator dropped out")
        return super().step(action)


@pytest.mark.parametrize("amount", [{"num_episodes": 30}, {"num_timesteps": 300}])
def test_envs_that_fail_often_still_give_whole_and_right_episodes(amount):
    config = small(Brittle, env_config={"chance": 0.03}, restart_failed_sub_environments=True)
    with runner_of(config) as runner:
        episodes = runner.sample(**amount)
        assert runner.get_metrics()["num_env_step_failures"].peek() > 1
    assert sum(map(len, episodes)) >= 180
    assert {episode.get_return() for episode in episodes if episode.is_done} == {6}


def test_an_env_that_always_fails_ends_sampling():
    with runner_of(small(Brittle, env_config={"chance": 1}, restart_failed_sub_environments=True)) as runner:
        with pytest.raises(CoagentError, match=r"failed 100 times.*dropped out"):
            runner.collect()
        runner.config.restart_failed_sub_environments = False
        with pytest.raises(OSError, match="dropped out"):
            runner.collect()


@pytest.mark.parametrize(
    "build_filter",
    [lambda *_: MeanStdFilter(multi_agent=True), lambda env, *_: env.num_envs and MeanStdFilter(multi_agent=True)],
)
def test_a_connector_for_several_agents_stays_at_the_level_of_turns(build, build_filter):
    config = small(sampler="auto").env_runners(env_to_module_connector=build_filter)
    algorithm = build(config)
    algorithm.train()
    assert set(algorithm.env_runner._env_to_module.get_state()["MeanStdFilter"]) == {"terminate", "option", "act"}
    with pytest.raises(CoagentError, match="multi_agent=True"):
        build(config.coagents(sampler="vector"))


@pytest.mark.slow
@pytest.mark.contract
def test_a_checkpoint_keeps_the_filter_and_the_level_that_it_ran_at(build, sampler, tmp_path):
    config = small(sampler=sampler).env_runners(env_to_module_connector=lambda *_: MeanStdFilter())
    first = build(config)
    first.train()
    first.save_to_path(tmp_path)
    second = build(config.coagents(sampler="auto"))
    second.restore_from_path(tmp_path)
    for restored in (second, CoagentPPO.from_checkpoint(str(tmp_path))):
        assert isinstance(restored.env_runner, TurnsRunner) == (sampler == "turns")
        assert str(restored.env_runner._env_to_module.get_state()) == str(first.env_runner._env_to_module.get_state())
        np.testing.assert_equal(weights(restored), weights(first))
        restored.train()
    other = build(config.coagents(sampler="turns" if sampler == "vector" else "vector"))
    with pytest.raises(CoagentError, match=f"Set sampler='{sampler}'"):
        other.restore_from_path(tmp_path)


@pytest.mark.slow
def test_a_training_step_of_ones_own(build):
    algorithm = build(small(num_env_runners=1))
    before = weights(algorithm)["act"]
    episodes = synchronous_parallel_sample(
        worker_set=algorithm.env_runner_group, max_env_steps=64, concat=False, _uses_new_env_runners=True
    )
    algorithm.learner_group.update(episodes=[episode for some in episodes for episode in some])
    assert (weights(algorithm)["act"] != before).any()
    with pytest.raises(CoagentError, match="cut, sliced or built by hand"):
        algorithm.learner_group.update(episodes=[episodes[0][0][:1]])


def test_what_only_a_single_policy_has_is_refused_with_the_way_out(build):
    def read(*, episode, **kwargs):
        episode.get_extra_model_outputs("action_logp")

    algorithm = build(small().callbacks(on_episode_step=read))
    with pytest.raises(CoagentError, match="agent_episodes"):
        algorithm.train()
    forward = algorithm.env_runner.module.forward_inference
    for call in (algorithm.get_module, lambda: algorithm.compute_single_action(0), lambda: forward({"obs": 0})):
        with pytest.raises(CoagentError, match="from_algorithm"):
            call()
    with pytest.raises(KeyError, match="under each policy's name"):
        build(small()).train()["learners"]["default_policy"]


def test_weights_can_be_set(build):
    first, second = build(small()), build(small(seed=1))
    second.set_weights(first.get_weights())
    np.testing.assert_equal(weights(second), weights(first))
    np.testing.assert_equal(second.env_runner.module["act"].get_state(), first.get_weights()["act"])
