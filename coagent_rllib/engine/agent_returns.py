"""What each agent of a multi-agent env has earned in the last episodes."""

from collections import defaultdict, deque
from collections.abc import Mapping
from functools import partial
from typing import Any

AGENT_RETURN = "agent_return/"  # before an agent's name, in progress.csv and evaluation.csv
_WINDOW = 100  # episodes, as for the team's return


class AgentReturns:
    def __init__(self) -> None:
        self._recent: dict[str, deque[float]] = defaultdict(partial(deque, maxlen=_WINDOW))

    def add(self, episode: Mapping[Any, float]) -> None:
        """Takes the returns of one episode, by agent."""
        for agent, earned in episode.items():
            self._recent[str(agent)].append(float(earned))

    def columns(self) -> dict[str, float]:
        return {AGENT_RETURN + agent: sum(own) / len(own) for agent, own in self._recent.items()}
