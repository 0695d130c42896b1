"""Estimates how long the runs of a comparison take, before any has begun."""

import time
from typing import Any, NamedTuple

import gymnasium as gym

from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.periodic_evaluation import EVALUATIONS
from coagent_rllib.pettingzoo.parallel import parallel_env
from coagent_rllib.simulators.registry import maker, spec_of
from coagent_rllib.simulators.vector_envs import ASYNC, name_of, one_copy

_PROBE_SECONDS, _PROBE_STEPS = 2.0, 200


class EnvSpeed(NamedTuple):
    step: float  # seconds
    reset: float
    length: float | None  # of an episode, if one ended or the env has a time limit


class _Timed(gym.Wrapper):
    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.steps, self.resets = list[float](), list[float]()

    def reset(self, **arguments: Any) -> Any:
        start = time.perf_counter()
        answer = self.env.reset(**arguments)
        self.resets.append(time.perf_counter() - start)
        return answer

    def step(self, action: Any) -> Any:
        start = time.perf_counter()
        answer = self.env.step(action)
        self.steps.append(time.perf_counter() - start)
        return answer


def probe(experiment: Experiment) -> EnvSpeed:
    """Times one copy of the env for a moment, under random actions that obey its masks."""
    name = name_of(experiment.env)
    with _Timed(one_copy(maker(experiment.env, experiment.env_config), name, experiment.copies.apart(name))) as env:
        game = parallel_env(env, experiment.network)
        for index, space in enumerate(game.action_spaces.values()):
            space.seed(index)
        infos = game.reset(seed=experiment.seed)[1]
        ends = list[int]()
        deadline = time.perf_counter() + _PROBE_SECONDS
        while not env.steps or (len(env.steps) < _PROBE_STEPS and time.perf_counter() < deadline):
            if not game.agents:
                infos = game.reset()[1]
            infos = game.step({a: game.action_space(a).sample(infos[a].get("action_mask")) for a in game.agents})[4]
            ends += [] if game.agents else [len(env.steps)]
        spec = env.spec or spec_of(experiment.env)  # a copy in another process shows none
    limit = experiment.env_config.get("max_episode_steps", spec and spec.max_episode_steps)
    length = ends[-1] / len(ends) if ends else limit if isinstance(limit, int) and limit > 0 else None
    return EnvSpeed(sum(env.steps) / len(env.steps), sum(env.resets) / len(env.resets), length)


def forecast(experiment: Experiment, runs: int, env_steps: int, episodes: int, jobs: int) -> str:
    """Says what is to do, and how long the env alone needs for it. `env_steps` are those left in all `runs`."""
    speed = probe(experiment)
    evaluated = round((EVALUATIONS * env_steps / experiment.stop["env_steps"] + runs) * episodes)
    each_step = speed.step + (speed.reset / speed.length if speed.length else 0)
    training = env_steps * each_step
    evaluation = evaluated * (speed.length * each_step if speed.length else speed.reset)
    apart = experiment.copies.mode == ASYNC or experiment.config.get("num_env_runners")
    return (
        f"To do: {runs:,} run(s), with {env_steps:,} env steps of training and {evaluated:,} episodes of evaluation. "
        f"An env step takes {speed.step * 1000:.3g} ms, so the estimated time in the env is "
        f"{spoken((training + evaluation) / min(jobs, runs))}"
        + (f", {evaluation / (training + evaluation):.0%} of it for --episodes." if speed.length else ".")
        + ("" if speed.length else " That leaves out the steps of evaluation, since no episode's length is known.")
        + (" Copies in processes of their own share that." if apart else "")
        + " Learning adds to it."
    )


def spoken(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}" if seconds >= 10 * size else f"{seconds / size:.1f} {unit}"
    return f"{max(1, seconds):.0f} s"
