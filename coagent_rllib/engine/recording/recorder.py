"""Writes steps into a rollout, for both samplers."""

import math
from typing import Any

import numpy as np

from coagent_rllib.engine.groups import Group
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.engine.transition import AtomicStep, Observer, Transition
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring


class Recorder(Observer):
    """Fills a preallocated rollout, and doubles it if it runs out."""

    def __init__(self, wiring: Wiring, envs: int, env_steps: int = 0, all_logits: bool = False) -> None:
        self._all_logits = all_logits
        self._wiring = wiring
        self._envs = envs
        self.begin(env_steps)

    def begin(self, env_steps: int) -> None:
        rounds = math.ceil(1.125 * env_steps / self._envs) + 1  # room for the steps that resets take
        self.rollout = Rollout.blank(self._wiring, rounds * self._wiring.network.substeps, self._envs)
        self.length = 0  # atomic steps so far
        self._final = [self.rollout.final]
        self._episodes = [self.rollout.episodes.T]
        self._agent_returns: list[np.ndarray] = []
        self._agents: list[Any] = []

    def note_logits(self, node: Node, logits: np.ndarray, envs: np.ndarray | slice) -> None:
        """Keeps the logits behind a draw, which spares the learner a pass over the batch. A chooser calls it."""
        # Those of a population or a group cost more to store than to compute again.
        if self._all_logits or (node.units == 1 and not isinstance(node, Group)):
            row = self._next_row()
            kept = self.rollout.logits = self.rollout.logits or {}
            if node.name not in kept:
                kept[node.name] = np.zeros((*self.rollout.step.shape, *logits.shape[1:]), logits.dtype)
            kept[node.name][row][envs] = logits

    def on_atomic_step(self, step: AtomicStep) -> None:
        row = self._next_row()
        rollout = self.rollout
        rollout.board[row] = step.board
        rollout.step[row] = step.step
        rollout.valid[row] = step.valid
        if rollout.time is not None:
            rollout.time[row] = step.time
        for name, drawn in step.drawn.items():
            rollout.outputs[name][row] = drawn
            rollout.executed[name][row] = step.executed[name]
        if rollout.latency is not None:
            for name, latency in step.latency.items():
                rollout.latency[name][row] = latency
        self.length += 1

    def on_env_step(self, transition: Transition) -> None:
        rollout = self.rollout
        row = self.length - 1
        rollout.reward[row] = transition.reward
        if rollout.duration is not None:
            rollout.duration[row] = transition.duration
        if rollout.own_rewards is not None:
            rollout.own_rewards[row] = transition.own_rewards
        if not np.count_nonzero(transition.ends):
            return
        done = transition.done
        rollout.terminated[row] = transition.terminated
        rollout.ends[row] = transition.ends
        self._episodes.append(np.array([transition.returns[done], transition.lengths[done]]))
        if transition.agent_returns is not None:
            self._agents = transition.agents
            self._agent_returns.append(transition.agent_returns[done])
        if np.count_nonzero(transition.unfinished):
            self._final.append(transition.board[transition.unfinished])

    def cut(self, next_board: np.ndarray) -> None:
        """Ends the running episodes' part after the last atomic step, which need not have moved the envs."""
        row = self.length - 1
        running = self.rollout.valid[row] & ~self.rollout.ends[row]
        self.rollout.ends[row] |= running
        self._final.append(next_board[running])

    def finish(self) -> Rollout:
        self.rollout.resize(self.length)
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
        if self.length == len(self.rollout.step):
            self.rollout.resize(2 * self.length)
        return self.length
