"""Reads the team's reward, each agent's, and those that coagents learn from in its place."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from coagent_rllib.engine.signals import MISSING, Bundle
from coagent_rllib.errors import CoagentError, NonFiniteError, brief, suggest, warn
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.signal import AGENT_REWARD
from coagent_rllib.simulators.infos import Infos, by_env

_CANCELLATIONS = 20  # steps with rewards that add up to 0, and none with others, before the user is told


class RewardReader:
    """After `read`, `by_agent` is [N, agents] and `own` [N, channels], or None where there are no such rewards."""

    def __init__(self, wiring: Wiring, size: int) -> None:
        self._wiring, self._size = wiring, size
        self._own = Bundle(wiring.rewards, [(1, 1)] * len(wiring.rewards))
        self.agents: list[Any] = []
        self.by_agent: np.ndarray | None = None
        self.own: np.ndarray | None = None
        self._listed: list[int] = []
        self._cancelled: float = 0 if any(node.channel == 0 for node in wiring.nodes.values()) else -np.inf
        self.wanted = self._looking = True  # until a step has shown that the env has no rewards by agent

    def read(self, reward: np.ndarray, observation: Any, info: Infos, counted: np.ndarray) -> np.ndarray:
        """Takes an env step, and returns the team's reward. Only the `counted` envs need to give any."""
        if self._wiring.rewards:
            self._read_own(observation, info, counted)
        if not self._looking or not counted.any():
            self.by_agent = None
            return reward
        if (by_agent := self._by_agent(by_env(info, self._size), counted)) is None:
            return reward
        self.by_agent = by_agent
        kind = self._wiring.network.team_reward
        total = by_agent.sum(axis=1)
        # A wrapper around the joint env may have scaled or shaped its mean.
        changed = counted & (np.abs(reward * len(self.agents) - total) > 1e-6 * np.abs(by_agent).sum(axis=1))
        if (isinstance(kind, tuple) or self._wiring.rewards) and changed.any():
            warn(
                f"the env's reward is not the mean of each agent's {AGENT_REWARD!r}, from which alone "
                "rewards by agent are read. If a wrapper changes the reward, put it inside the multi-agent env."
            )
        if isinstance(kind, tuple):
            return by_agent[:, self._listed].sum(axis=1)
        self._watch_for_cancelling(by_agent, total)
        return reward if kind == "mean" else np.where(changed, reward * len(self.agents), total)

    def read_one(self, reward: float, observation: Any, info: Mapping[str, Any]) -> float:
        """Does `read` for a single env that is not a vector env."""
        return float(self.read(np.array([reward]), [observation], [info], np.ones(1, bool))[0])

    def _by_agent(self, given: list[Any], counted: np.ndarray) -> np.ndarray | None:
        kind = self._wiring.network.team_reward
        first = given[int(counted.argmax())]
        if not self.agents and isinstance(first, Mapping):
            self.agents = [key for key, own in first.items() if isinstance(own, Mapping) and AGENT_REWARD in own]
            number = {str(agent): index for index, agent in enumerate(self.agents)}
            if isinstance(kind, tuple) and self.agents:
                for name in kind:
                    if name not in number:
                        raise CoagentError(f"team_reward names no agent: {brief(name)}. {suggest(name, number)}")
                    self._listed.append(number[name])
        nothing = [0.0] * len(self.agents)
        try:
            rows = [
                [own[agent][AGENT_REWARD] for agent in self.agents] if due else nothing
                for own, due in zip(given, counted, strict=True)
            ]
            if self.agents:
                return np.array(rows, float).reshape(self._size, len(self.agents))
        except (LookupError, TypeError, ValueError):
            pass
        if kind != "mean":
            raise CoagentError(
                f"team_reward needs a number in info[agent][{AGENT_REWARD!r}] on every step, but the env gave "
                f"{brief(first)}. Use a multi-agent env, let yours give that, or leave team_reward out."
            )
        self._looking = False
        self.agents = []
        self.by_agent = None
        self.wanted = bool(self._wiring.rewards)
        return None

    def _read_own(self, observation: Any, info: Infos, counted: np.ndarray) -> None:
        self.own, problems = self._own.read(observation, info, self._size)
        for index, by_row in problems.items():
            for row, problem in by_row.items():
                if counted[row]:
                    name = next(name for name, node in self._wiring.nodes.items() if node.channel == index + 1)
                    fix = " Let the env give it on every step, or correct the path." if problem == MISSING else ""
                    error = NonFiniteError if "nan" in problem or "inf" in problem else CoagentError
                    raise error(f"coagent {name!r}: its reward {self._wiring.rewards[index]} {problem}.{fix}")
        self.own = np.where(counted[:, None], self.own, 0.0)

    def _watch_for_cancelling(self, by_agent: np.ndarray, total: np.ndarray) -> None:
        if self._cancelled < 0:
            return
        size = np.abs(by_agent).sum(axis=1)
        self._cancelled += -np.inf if (np.abs(total) > 1e-9 * size).any() else np.count_nonzero(size)
        if self._cancelled >= _CANCELLATIONS:
            self._cancelled = -np.inf
            warn(
                "the agents' rewards cancel, so the team's reward is always 0 and there is nothing to learn. Give each "
                "agent its own with team(reward='own'), or list the agents whose rewards count."
            )
