"""One pipeline under stock PPO and under `with_coagents`: the user's code must not be able to tell them apart."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.connectors.env_to_module import FlattenObservations, MeanStdFilter, PrevActionsPrevRewards

from coagent_rllib import Network, architectures
from coagent_rllib.rllib import with_coagents
from tests.rllib.runners.scripted import Ends, Everything, describe, pipeline, plain

NETWORK = Network.from_dict({**architectures.option_critic(2).to_dict(), "substeps": 2})
REPORTED = ("mine", "calls", "num_episodes", "num_env_steps_sampled", "episode_return_mean", "episode_len_max")


def notes(group):
    return group.foreach_env_runner(lambda runner: vars(runner).get("notes", [])) if group else []


def figures(results):
    return plain({key: results[key] for key in REPORTED if results.get(key, np.nan) >= 0})


def twice(algorithm):
    """Our episode figures span the last 100 episodes, and RLlib's one iteration."""
    first, second = (figures(algorithm.train()["env_runners"]) for _ in range(2))
    return first, {key: value for key, value in second.items() if not key.startswith("episode_") or key not in first}


def shield_episodes(algorithm):
    """Stock PPO's local learner adds a step to the very chunks that its runner reports later. A remote one cannot."""
    update = algorithm.learner_group.update
    algorithm.learner_group.update = lambda episodes, **rest: update(episodes=copy.deepcopy(episodes), **rest)


@pytest.fixture
def alike(build):
    """Runs `use(algorithm)` under both, and holds its result and the callbacks' notes equal."""

    def check(config, use=twice):
        found = []
        for each in (config, with_coagents(config, NETWORK)):
            gym.crashed = False
            algorithm = build(each)
            if each is config:
                shield_episodes(algorithm)
            found.append((use(algorithm), notes(algorithm.env_runner_group), notes(algorithm.eval_env_runner_group)))
            algorithm.stop()
        assert found[1] == found[0]
        assert any(found[0])
        return found[1]

    return check


@pytest.mark.slow
@pytest.mark.parametrize("callbacks", [Ends, Everything])
@pytest.mark.parametrize(
    "script",
    [{"ragged": True}, {"base": 55, "ragged": True}, {"base": 1}, {"ragged": True, "box": True, "envs": 1}],
    ids=["short", "longer than a fragment", "one step", "box"],
)
def test_training(alike, callbacks, script):
    assert len(alike(pipeline(**script).callbacks(callbacks))[1][0]) > 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"batch_mode": "complete_episodes"},
        {"episodes_to_numpy": False},
        {"episode_lookback_horizon": 5},
        {"gym_env_vectorize_mode": "async"},
        {"rollout_fragment_length": 8},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_the_runners_settings(alike, settings):
    alike(pipeline(base=14).callbacks(Everything).env_runners(**settings))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("runners", "envs", "episodes"), [(0, 1, 4), pytest.param(0, 2, 6, marks=pytest.mark.contract), (1, 2, 4)]
)
def test_training_and_evaluation(alike, runners, envs, episodes):
    config = pipeline(envs, 2 * runners, ragged=envs == 1).callbacks(Everything)
    config.evaluation(evaluation_interval=1, evaluation_duration=episodes, evaluation_num_env_runners=runners)

    def use(algorithm):
        results = algorithm.train()
        return figures(results["env_runners"]), figures(results["evaluation"]["env_runners"])

    assert alike(config, use)[0][1]["num_episodes"] == episodes


def test_evaluation_on_more_envs_than_episodes_are_left(alike):
    config = pipeline(2).callbacks(Everything).evaluation(evaluation_interval=1, evaluation_duration=3)
    alike(config, lambda algorithm: algorithm.evaluate()["env_runners"]["mine"])


class Seen(ConnectorV2):
    """A learner connector that logs all that the episodes hold, but for the step that stock PPO adds to each."""

    def __call__(self, *, batch, episodes, metrics, **kwargs):
        costs = [info.get("cost", 0) for episode in episodes for info in episode.get_infos()[1:]]
        metrics.log_value("costs", float(sum(set(costs))), reduce="sum")
        return batch


@pytest.mark.slow
@pytest.mark.parametrize("runners", [pytest.param(0, marks=pytest.mark.contract), 2])
def test_connectors_with_state_and_a_changed_space(alike, runners):
    config = pipeline(2, runners, ragged=True, nested=not runners).callbacks(Everything)
    config.env_runners(
        env_to_module_connector=lambda *_: [MeanStdFilter()] if runners else [FlattenObservations(), MeanStdFilter()]
    )

    def use(algorithm):
        sampled = figures(algorithm.train()["env_runners"])
        (stats,) = algorithm.env_runner._env_to_module.get_state()["MeanStdFilter"][None]["running_stats"]
        return sampled, stats["num_pushes"], algorithm.env_runner._env_to_module.observation_space

    assert alike(config, use)[0][1] > 120


def test_a_connector_that_reads_rewards(alike):
    config = pipeline(ragged=True).callbacks(Everything)
    config.env_runners(
        env_to_module_connector=lambda *_: [
            PrevActionsPrevRewards(n_prev_actions=0, n_prev_rewards=2),
            FlattenObservations(),
        ]
    )
    alike(config)


def test_a_learner_connector_gets_the_infos(alike):
    config = pipeline(ragged=True).training(learner_connector=lambda *_: Seen())
    assert alike(config, lambda algorithm: algorithm.train()["learners"]["costs"])[0] > 100


class Fixed(ConnectorV2):
    def __call__(self, *, batch, episodes, **kwargs):
        self.foreach_batch_item_change_in_place(batch, "actions", lambda action, *_: np.full_like(action, 0.5))
        return batch


@pytest.mark.contract
def test_a_module_to_env_connector_works_on_stock_ppos_scale(alike):
    def use(algorithm):
        episodes = algorithm.env_runner.sample(num_timesteps=12)
        return plain([episodes[0].get_actions(), algorithm.env_runner.env.unwrapped.envs[0].unwrapped.received])

    config = pipeline(box=True).env_runners(module_to_env_connector=lambda *_: Fixed())
    assert alike(config, use)[0] == [[[0.5]] * 4, [[5.0]] * 4]


def test_a_callback_that_changes_rewards_changes_the_reported_return(alike):
    def bonus(*, episode, **kwargs):
        episode.set_rewards(new_data=100.0, at_indices=-1)

    found = alike(pipeline(base=50).callbacks(on_episode_step=bonus))
    assert found[0][1]["episode_return_mean"] == 5000


def test_curricula_reach_the_envs(alike):
    def longer(*, env, env_index, **kwargs):
        env.envs[env_index].unwrapped.base += 1

    def harder(*, algorithm, **kwargs):
        def remake(runner):
            runner.config.environment(env_config={"base": 20})
            runner.make_env()

        algorithm.env_runner_group.foreach_env_runner(remake)

    found = alike(pipeline().callbacks(Everything, on_episode_end=longer, on_train_result=harder))
    assert {entry[2][2] for entry in found[1][0] if entry[0] == "end"} == {10, 11, 12, 20}


def test_a_custom_evaluation_function_and_a_callers_samples(alike):
    def evaluate(algorithm, group):
        runner = group.local_env_runner
        _, infos = runner.env.reset()
        episodes = runner.sample(num_episodes=2) + runner.sample(num_timesteps=7) + runner.sample(num_timesteps=7)
        episodes += runner.sample(num_timesteps=5, random_actions=True, force_reset=True)
        algorithm.metrics.aggregate([runner.get_metrics()], key=("evaluation", "env_runners"))
        algorithm.seen = plain(infos), list(map(describe, episodes)), len({episode.id_ for episode in episodes})
        return {}, sum(e.env_steps() for e in episodes), sum(e.agent_steps() for e in episodes)

    config = pipeline(2).evaluation(evaluation_interval=1, custom_evaluation_function=evaluate)
    alike(config, lambda algorithm: (figures(algorithm.evaluate()["env_runners"]), algorithm.seen))


def test_a_caller_may_take_over_the_episodes_that_training_began(alike):
    def use(algorithm):
        algorithm.train()
        return list(map(describe, algorithm.env_runner.sample(num_timesteps=30)))

    assert alike(pipeline(base=47), use)[0][0][1] == 40


@pytest.mark.contract
def test_a_sub_env_that_fails_is_made_again(alike):
    config = pipeline(1, crash=(3, 5)).callbacks(Everything).fault_tolerance(restart_failed_sub_environments=True)
    found = alike(config, lambda algorithm: algorithm.train()["env_runners"]["num_env_step_failures"])
    assert [entry[0] for entry in found[1][0]].count("env") == 2
