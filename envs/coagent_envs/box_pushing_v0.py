"""Box Pushing with macro-actions, as a PettingZoo env."""

from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils import parallel_to_aec

from coagent_envs.box_pushing import MACRO_ACTIONS, SIGHTS, STAY, Floor
from coagent_envs.box_pushing_drawing import draw_floor

__all__ = ["env", "parallel_env"]

ByAgent = dict[str, Any]


class BoxPushing(ParallelEnv):
    """A step is one primitive move. An agent looks, and its action counts, only when its info says `acts`."""

    def __init__(self, size: int = 6, max_cycles: int = 100, render_mode: str | None = None) -> None:
        if not isinstance(size, int | np.integer) or size < 6 or size % 2:
            raise ValueError(f"size must be an even number from 6, but is {size!r}.")
        if not isinstance(max_cycles, int | np.integer) or max_cycles < 1:
            raise ValueError(f"max_cycles must be a whole number from 1, but is {max_cycles!r}.")
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be 'rgb_array' or None, but is {render_mode!r}.")
        self.metadata = {"name": "box_pushing_v0", "render_modes": ["rgb_array"], "render_fps": 4}
        self.max_cycles, self.render_mode = max_cycles, render_mode
        self.possible_agents = ["robot_0", "robot_1"]
        self.agents: list[str] = []
        self.observation_spaces = {agent: spaces.MultiBinary(len(SIGHTS)) for agent in self.possible_agents}
        self.action_spaces: ByAgent = {agent: spaces.Discrete(len(MACRO_ACTIONS)) for agent in self.possible_agents}
        self._floor, self._steps = Floor(size), 0
        self._seen: dict[str, list[int]] = {}

    def observation_space(self, agent: str) -> spaces.MultiBinary:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Discrete:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        self._floor, self._steps, self.agents = Floor(self._floor.size), 0, list(self.possible_agents)
        return self._observe()

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        agents, floor = self.agents, self._floor
        if not agents:
            raise RuntimeError("step() was called outside an episode. Call reset() first.")
        robots = zip(agents, floor.robots, strict=True)
        reward = floor.step([_choice(actions, agent) if robot.doing is None else STAY for agent, robot in robots])
        self._steps += 1
        late = self._steps >= self.max_cycles and not floor.delivered
        if floor.delivered or late:
            self.agents = []
        observations, infos = self._observe()
        terminations, truncations = dict.fromkeys(agents, floor.delivered), dict.fromkeys(agents, late)
        return observations, dict.fromkeys(agents, reward), terminations, truncations, infos

    def render(self) -> np.ndarray | None:
        return draw_floor(self._floor) if self.render_mode else None

    def _observe(self) -> tuple[ByAgent, ByAgent]:
        observations, infos = {}, {}
        for index, agent in enumerate(self.possible_agents):
            acts = self._floor.robots[index].doing is None
            if acts:
                self._seen[agent] = self._floor.sight(index)
            observations[agent], infos[agent] = np.array(self._seen[agent], np.int8), {"acts": acts}
        return observations, infos


def _choice(actions: ByAgent, agent: str) -> int:
    action = actions.get(agent)
    if action is None or np.ndim(action) or action not in MACRO_ACTIONS:
        raise ValueError(f"{agent} must choose a macro-action from 0 to {MACRO_ACTIONS[-1]}, but got {action!r}.")
    return int(action)


parallel_env = BoxPushing


def env(**settings: Any) -> AECEnv:
    return parallel_to_aec(BoxPushing(**settings))
