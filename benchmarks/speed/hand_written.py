"""Option-critic as one would write it for RLlib without this library: a turn-based env under stock PPO."""

from typing import Any

import gymnasium as gym
import numpy as np
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from benchmarks import arms
from benchmarks.measure import Work

OPTIONS = 4
AGENTS = ("terminate", "option", "act")


class OptionTurns(MultiAgentEnv):
    env_steps = 0  # of all instances

    def __init__(self, config: Any = None) -> None:
        super().__init__()
        self.env, self.option = gym.make(arms.ENV), 0
        self.agents = self.possible_agents = list(AGENTS)
        widths, choices = (4 + OPTIONS, 4, 4 + OPTIONS), (2, OPTIONS, 2)
        self.observation_spaces = {
            a: gym.spaces.Box(-np.inf, np.inf, (w,)) for a, w in zip(AGENTS, widths, strict=True)
        }
        self.action_spaces = {a: gym.spaces.Discrete(n) for a, n in zip(AGENTS, choices, strict=True)}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        self.observation, _ = self.env.reset(seed=seed)
        self.begun = {"option"}
        return self._show("option"), {}

    def step(self, actions: dict[str, int]) -> tuple[dict, dict, dict, dict, dict]:
        ((agent, choice),) = actions.items()
        if agent != "act":
            self.option = choice if agent == "option" else self.option
            shown = self._show("option" if agent == "terminate" and choice else "act")
            return shown, {}, {"__all__": False}, {"__all__": False}, {}
        self.observation, reward, terminated, truncated, _ = self.env.step(choice)
        OptionTurns.env_steps += 1
        rewards = dict.fromkeys(self.begun, reward)
        shown = self._show(*self.begun) if terminated or truncated else self._show("terminate")
        return shown, rewards, {"__all__": terminated}, {"__all__": truncated}, {}

    def _show(self, *agents: str) -> dict[str, np.ndarray]:
        self.begun |= set(agents)
        both = np.concatenate([self.observation, np.eye(OPTIONS, dtype=np.float32)[self.option]])
        return {agent: self.observation if agent == "option" else both for agent in agents}


def hand_written() -> Work:
    config = arms.stock_config().environment(OptionTurns, disable_env_checking=True)
    config.multi_agent(policies=set(AGENTS), policy_mapping_fn=lambda agent, *_, **__: agent)
    # RLlib counts turns, of which an env step has two and a half while options end half of the time.
    algorithm = config.training(train_batch_size_per_learner=arms.BATCH * 5 // 2).build_algo()

    def work() -> int:
        before = OptionTurns.env_steps
        algorithm.train()
        return OptionTurns.env_steps - before

    return work
