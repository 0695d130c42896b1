"""Counts the envs' answers into their episodes. The loop and the PettingZoo envs both end an env step with it."""

import numpy as np

from coagent_rllib.engine.blackboard import ALL
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.engine.transition import Transition
from coagent_rllib.errors import NonFiniteError
from coagent_rllib.simulators.copies import Answer


class Episodes:
    """The running episode of each of a stepper's envs."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self.returns = np.zeros(stepper.size)
        self.agent_returns: np.ndarray | None = None  # [N, agents], if the env has rewards by agent
        self.numbers = np.arange(stepper.size)

    @property
    def lengths(self) -> np.ndarray:
        """Their env steps so far."""
        substeps = self._stepper.wiring.network.substeps
        return self._stepper.step if substeps == 1 else self._stepper.step // substeps

    def begin(self, rows: np.ndarray | slice = ALL) -> None:
        self._stepper.restart(rows)
        self.returns[rows] = 0
        if self.agent_returns is not None:
            self.agent_returns[rows] = 0

    def count(self, answer: Answer, valid: np.ndarray, cut: bool = False) -> Transition:
        """Gives the network the reward and the duration of an env step. `cut` ends a fragment."""
        stepper, rewards = self._stepper, self._stepper.rewards
        if rewards.wanted:
            team_reward = rewards.read(answer.reward, answer.observation, answer.info, ~stepper.signals.idle)
            answer = answer._replace(reward=team_reward)
        reward = np.where(valid, answer.reward, 0)
        _require_finite(reward)
        stepper.earn(reward)
        if stepper.wiring.network.duration is not None:
            stepper.elapse(answer.terminated, answer.observation, answer.info)
        self.returns += reward
        if rewards.by_agent is not None:
            before = 0 if self.agent_returns is None else self.agent_returns
            self.agent_returns = before + rewards.by_agent * valid[:, None]
        if cut or np.count_nonzero(answer.done):
            terminated = answer.terminated & valid
            done = answer.done & valid
            ends = valid if cut else done
            unfinished = ends ^ terminated
        else:
            terminated = done = ends = unfinished = answer.done  # all false
        return Transition(
            answer,
            valid,
            reward,
            rewards.own,
            stepper.duration,
            terminated,
            done,
            ends,
            unfinished,
            stepper.board,
            self.returns,
            self.lengths,
            rewards.agents,
            self.agent_returns,
            self.numbers,
        )


def _require_finite(reward: np.ndarray) -> None:
    finite = np.isfinite(reward)
    if np.count_nonzero(finite) < finite.size:
        raise NonFiniteError(f"the env's reward is not finite: {reward[~finite][0]}.")
