"""Writes a sampler's steps into a rollout."""

import math

import numpy as np

from coagent_rllib.learning.sampling.rollout import Rollout
from coagent_rllib.network.stepper import Stepper
from coagent_rllib.network.wiring import Wiring


class Recorder:
    """Fills a preallocated rollout, and doubles it if it runs out."""

    def __init__(self, wiring: Wiring, envs: int, env_steps: int) -> None:
        rounds = math.ceil(1.125 * env_steps / envs) + 1  # room for the steps that resets take
        self.rollout = Rollout.blank(wiring, rounds * wiring.network.substeps, envs)
        self.length = self.env_steps = 0
        self.final = [self.rollout.final]
        self.returns, self.lengths = [np.zeros(0)], [np.zeros(0)]

    def _next_row(self) -> int:
        if self.length == len(self.rollout.step):
            self.rollout.resize(2 * self.length)
        return self.length

    def scores(self, name: str, scores: np.ndarray, envs: np.ndarray | slice) -> None:
        """During an atomic step."""
        row = self._next_row()
        kept = self.rollout.scores = self.rollout.scores or {}
        if name not in kept:
            kept[name] = np.zeros((*self.rollout.step.shape, *scores.shape[1:]), scores.dtype)
        kept[name][row][envs] = scores

    def atomic_step(self, stepper: Stepper, valid: np.ndarray) -> None:
        rollout, row = self.rollout, self._next_row()
        rollout.board[row], rollout.step[row], rollout.valid[row] = stepper.board, stepper.step, valid
        if rollout.time is not None:
            rollout.time[row] = stepper.time
        for name, held in stepper.held.items():
            rollout.outputs[name][row] = held
            rollout.executed[name][row] = stepper.executed[name]
        self.length += 1

    def env_step(self, valid: np.ndarray, reward: np.ndarray, terminated: np.ndarray, ends: np.ndarray) -> None:
        rollout, row = self.rollout, self.length - 1
        rollout.reward[row], rollout.terminated[row], rollout.ends[row] = reward, terminated, ends
        self.env_steps += int(np.count_nonzero(valid))

    def lasted(self, duration: np.ndarray) -> None:
        assert self.rollout.duration is not None
        self.rollout.duration[self.length - 1] = duration

    def finish(self) -> Rollout:
        self.rollout.resize(self.length)
        self.rollout.final = np.concatenate(self.final)
        self.rollout.episodes = np.stack([np.concatenate(self.returns), np.concatenate(self.lengths)], axis=1)
        return self.rollout

    def salvage(self) -> Rollout:
        """After an error: only the episodes that had ended."""
        rollout = self.finish()
        rollout.valid &= np.logical_or.accumulate(rollout.ends[::-1])[::-1]
        return rollout
