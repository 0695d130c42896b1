"""Writes a loop's steps into a rollout."""

import math
from typing import Any

import numpy as np

from coagent_rllib.engine.groups import Group
from coagent_rllib.engine.loop import Loop, Observer
from coagent_rllib.engine.rollout import Rollout
from coagent_rllib.network.layout.wiring import Node, Wiring


class Recorder(Observer):
    """Fills a preallocated rollout, and doubles it if it runs out."""

    def __init__(self, wiring: Wiring, envs: int) -> None:
        self._wiring, self._envs = wiring, envs
        self.begin(0)

    def begin(self, env_steps: int) -> None:
        rounds = math.ceil(1.125 * env_steps / self._envs) + 1  # room for the steps that resets take
        self.rollout, self._length = Rollout.blank(self._wiring, rounds * self._wiring.network.substeps, self._envs), 0
        self._final, self._episodes = [self.rollout.final], [self.rollout.episodes.T]
        self._agent_returns: list[np.ndarray] = []
        self._agents: list[Any] = []

    def note_logits(self, node: Node, logits: np.ndarray, envs: np.ndarray | slice) -> None:
        """Keeps the logits behind a draw, which spares the learner a pass over the batch. A chooser calls it."""
        # Those of a population or a group cost more to store than to compute again.
        if node.units == 1 and not isinstance(node, Group):
            row = self._next_row()
            kept = self.rollout.logits = self.rollout.logits or {}
            if node.name not in kept:
                kept[node.name] = np.zeros((*self.rollout.step.shape, *logits.shape[1:]), logits.dtype)
            kept[node.name][row][envs] = logits

    def on_atomic_step(self, loop: Loop) -> None:
        rollout, stepper, row = self.rollout, loop.stepper, self._next_row()
        rollout.board[row], rollout.step[row], rollout.valid[row] = stepper.board, stepper.step, loop.valid
        if rollout.time is not None:
            rollout.time[row] = stepper.time
        for name, drawn in stepper.drawn.items():
            rollout.outputs[name][row] = drawn
            rollout.executed[name][row] = stepper.executed[name]
        if rollout.latency is not None:
            for name, latency in rollout.latency.items():
                latency[row] = stepper.under_way[name].latency
        self._length += 1

    def on_env_step(self, loop: Loop) -> None:
        rollout, row = self.rollout, self._length - 1
        rollout.reward[row] = loop.reward
        if rollout.duration is not None:
            rollout.duration[row] = loop.stepper.duration
        if rollout.own_rewards is not None:
            rollout.own_rewards[row] = loop.stepper.rewards.own
        if np.count_nonzero(loop.ends):
            rollout.terminated[row], rollout.ends[row] = loop.terminated, loop.ends
            self._episodes.append(np.array([loop.returns[loop.done], loop.lengths[loop.done]]))
            if loop.agent_returns is not None:
                self._agents = loop.stepper.rewards.agents
                self._agent_returns.append(loop.agent_returns[loop.done])
            if np.count_nonzero(loop.unfinished):
                self._final.append(loop.stepper.board[loop.unfinished])

    def finish(self) -> Rollout:
        self.rollout.resize(self._length)
        self.rollout.final, self.rollout.episodes = np.concatenate(self._final), np.hstack(self._episodes).T.copy()
        if self._agents:
            self.rollout.agent_returns = dict(zip(self._agents, np.concatenate(self._agent_returns).T, strict=True))
        return self.rollout

    def salvage(self) -> Rollout:
        """Returns only the episodes that had ended before an error."""
        rollout = self.finish()
        rollout.valid &= np.logical_or.accumulate(rollout.ends[::-1])[::-1]
        return rollout

    def _next_row(self) -> int:
        if self._length == len(self.rollout.step):
            self.rollout.resize(2 * self._length)
        return self._length
