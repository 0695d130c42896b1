"""What a decision costs in a large shared team, and how much of the bare env's speed is left on foraging."""

from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from benchmarks.arms import ONE_COAGENT, iterations, ours
from benchmarks.measure import Work, held, seconds_per_step
from benchmarks.runs import HAND_TUNED
from coagent_rllib import architectures
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.trainers import plan

ROWS, MINIBATCHES, ENVS = 16_384, 8, 8  # decisions in a batch; the team's envs
SEEN, CHOICE = gym.spaces.Box(-1, 1, (4,)), gym.spaces.Discrete(2)


class Crowd(ParallelEnv):
    """Trivial agents with CartPole's spaces, whose ids are ints."""

    def __init__(self, config: Any) -> None:
        self.possible_agents, self._rng = list(range(config["agents"])), np.random.default_rng(0)

    def observation_space(self, agent: int) -> gym.Space:
        return SEEN

    def action_space(self, agent: int) -> gym.Space:
        return CHOICE

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        self.agents, self._left = list(self.possible_agents), 50
        return self._show(), {}

    def step(self, actions: dict[int, int]) -> tuple[dict, dict, dict, dict, dict]:
        self._left -= 1
        ends = dict.fromkeys(self.agents, self._left == 0)
        self.agents = self.agents if self._left else []
        return self._show(), actions, ends, dict.fromkeys(ends, False), {}

    def _show(self) -> dict[int, np.ndarray]:
        return dict(enumerate(self._rng.random((len(self.possible_agents), 4), np.float32)))


def sizes(envs: int, env_steps: int) -> dict[str, int]:
    return {
        "num_envs_per_env_runner": envs,
        "train_batch_size_per_learner": env_steps,
        "minibatch_size": env_steps // MINIBATCHES,
    }


def crowd(agents: int) -> Work:
    """Every size takes as many env steps as the team of 128 needs for `ROWS` decisions."""
    team = architectures.team(list(range(agents)), masks=True, shared=True)
    work = iterations(
        ours(team, Crowd, env_config={"agents": agents}, **sizes(ENVS, ROWS // 128)), max(1, 512 // agents)
    )
    return lambda: agents * work()


def foraging() -> tuple[Work, Work]:
    experiment = Experiment.load("foraging-coop", [HAND_TUNED])
    env, trainer, steps = gym.make(str(experiment.env)), plan(experiment).start(None), 0
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(4096)]

    def bare() -> int:
        env.reset()
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()
        return len(actions)

    def training() -> int:
        nonlocal steps
        before, steps = steps, trainer.iterate()[0]
        return steps - before

    return bare, training


def main() -> int:
    arms = {"single": iterations(ours(ONE_COAGENT, **sizes(128 * ENVS, ROWS)), 4), 128: crowd(128), 1280: crowd(1280)}
    single, small, large = (1e6 * cost for cost in seconds_per_step(arms, rounds=7).values())
    bare, training = (1 / cost for cost in seconds_per_step(dict(enumerate(foraging())), rounds=9).values())
    bars = [
        held(f"a decision among 128, {small:.1f} µs / of one coagent, {single:.1f} µs", small / single, at_most=3),
        held(f"a decision among 1,280, {large:.1f} µs / among 128", large / small, at_most=1.25),
        held(f"foraging: training, {training:,.0f} steps/s / the bare env, {bare:,.0f}", training / bare, at_least=0.6),
    ]
    return int(not all(bars))
