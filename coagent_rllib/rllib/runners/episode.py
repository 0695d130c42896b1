"""An episode of the user's env, which also knows where its steps lie in a rollout."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ray.rllib.env.single_agent_episode import SingleAgentEpisode

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.errors import CoagentError, warn
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.rllib.runners.connectors import NO_SINGLE_MODULE
from coagent_rllib.rllib.turns.env import turn_space

DREW_THEM = "Coagents learn from what they drew. Change what the env gets in a module-to-env connector."


def copied_as(kind: type[Any], episode: Any) -> Any:
    """Makes a shallow copy of an episode in a subclass, since RLlib's runners and `cut` name their own classes."""
    made = object.__new__(kind)
    for slot in type(episode).__slots__:
        if hasattr(episode, slot):
            setattr(made, slot, getattr(episode, slot))
    return made


@dataclass(frozen=True, eq=False)
class Origin:
    rollout: Rollout
    column: int
    start: int  # the row of its first atomic step

    def __deepcopy__(self, memo: object) -> "Origin":
        return self


class EnvEpisode(SingleAgentEpisode):
    wiring: Wiring
    origin: Origin | None = None  # None until it has a step in a rollout
    reads = 0  # of `agent_episodes`, through which alone user code learns of a hidden output
    steered = False  # whether a runner's connector read them, and so may have let the env depend on one

    def cut(self, len_lookback_buffer: int = 0) -> "EnvEpisode":
        rest = copied_as(EnvEpisode, super().cut(len_lookback_buffer))
        rest.wiring, rest.reads, rest.steered = self.wiring, self.reads, self.steered
        return rest

    @property
    def rows(self) -> np.ndarray:
        """Its atomic steps in the origin's rollout."""
        return np.arange(len(self) * self.wiring.network.substeps) + (self.origin.start if self.origin else 0)

    @property
    def agent_ids(self) -> set[str]:
        return set(self.wiring.learners)

    @property
    def agent_episodes(self) -> dict[str, SingleAgentEpisode]:
        """Each coagent's executions in this chunk: its inputs, its raw outputs, and the env's reward until the next."""
        self.reads += 1
        return {name: self._executions(node) for name, node in self.wiring.learners.items()}

    def module_for(self, agent_id: str) -> str:
        return self.wiring.nodes[agent_id].policy

    def get_extra_model_outputs(self, key: str, *args: Any, **kwargs: Any) -> Any:
        if key not in self.extra_model_outputs:
            raise CoagentError(f"the episode has no model output {key!r}. {NO_SINGLE_MODULE}")
        return super().get_extra_model_outputs(key, *args, **kwargs)

    def set_actions(self, **kwargs: Any) -> None:
        warn(f"a callback or a connector changed an episode's actions, to no effect on learning. {DREW_THEM}")
        super().set_actions(**kwargs)

    def to_numpy(self) -> "EnvEpisode":
        # RLlib compares the structure of every item, which costs more than the step that gave it.
        if len(self):
            for buffer in (self.observations, self.actions, self.rewards):
                if not buffer.finalized and isinstance(buffer.data[0], np.ndarray | np.number):
                    buffer.data = np.array(buffer.data)
                    buffer.finalized = True
        return super().to_numpy()

    def _executions(self, node: Node) -> SingleAgentEpisode:
        space = turn_space(node.output, node.units)
        ids = {"agent_id": node.name, "module_id": node.policy, "multi_agent_episode_id": self.id_}
        if self.origin is None or not len(self):
            return SingleAgentEpisode(action_space=space, **ids)
        rollout, column, rows = self.origin.rollout, self.origin.column, self.rows
        executed = np.flatnonzero(rollout.executed[node.name][rows, column].any(axis=-1))
        shown = np.append(executed, len(rows) - 1)  # an episode has one observation more than actions
        steps = executed // rollout.substeps
        infos = self.get_infos()
        earned = np.append(0, np.cumsum(self.get_rewards()))
        return SingleAgentEpisode(
            observations=list(rollout.board[rows[shown], column][:, node.columns]),
            infos=[*({**infos[step], "executes": True} for step in steps), {**infos[-1], "executes": False}],
            actions=[raw.ravel().astype(space.dtype) for raw in rollout.outputs[node.name][rows[executed], column]],
            action_space=space,
            rewards=np.diff(earned[np.append(steps, len(self))]).tolist(),
            terminated=self.is_terminated,
            truncated=self.is_truncated,
            len_lookback_buffer=0,
            **ids,
        )
