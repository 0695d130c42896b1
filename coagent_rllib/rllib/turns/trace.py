"""One episode's turns, put together as atomic steps."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from ray.rllib.env.single_agent_episode import SingleAgentEpisode

from coagent_rllib.engine.rollout import Rollout
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.pettingzoo.game import Game


class Turn(NamedTuple):
    executes: np.ndarray
    seen: np.ndarray
    output: np.ndarray


class _Step(NamedTuple):
    turns: dict[str, Turn]  # only those on which a unit executed
    board: np.ndarray
    step: int
    reward: float
    duration: float
    time: float
    own_rewards: np.ndarray
    calls: dict[str, np.ndarray]
    latency: dict[str, np.ndarray]


@dataclass(eq=False)
class Fragment:
    """The part of one episode that a call to `sample` saw."""

    rollout: Rollout
    # The wrapped env's own, for the user's learner connectors.
    observations: list[Any]
    actions: list[Any]
    infos: list[dict[str, Any]]  # one for each observation
    episode_id: str
    carried: dict[str, str]  # turns of its first atomic step that an earlier call took, with their weights' fingerprint

    def sign(self, weights: str) -> None:
        self.rollout.drawn_by = weights
        self.rollout.on_policy = {name: np.ones_like(self.rollout.valid) for name in self.rollout.executed}
        for name, earlier in self.carried.items():
            self.rollout.on_policy[name][0] = earlier == weights

    def episode(self, wiring: Wiring) -> SingleAgentEpisode:
        """Returns the wrapped env's steps. With substeps, a short fragment may have none."""
        rollout = self.rollout
        terminated = bool(rollout.terminated.any())
        return SingleAgentEpisode(
            self.episode_id,
            observations=list(self.observations),
            observation_space=wiring.observation_space,
            infos=[dict(info) for info in self.infos],
            actions=list(self.actions),
            action_space=wiring.action_space,
            rewards=rollout.reward[rollout.moved].tolist(),
            terminated=terminated,
            truncated=len(rollout.episodes) > 0 and not terminated,
            t_started=int(rollout.step[0, 0]) // rollout.substeps,
            len_lookback_buffer=0,
        ).to_numpy()


def _copied(info: Mapping[str, Any]) -> dict[str, Any]:
    """Copies an info, which an env may reuse. What cannot be copied could not travel to a learner either."""
    copies = {}
    for key, value in info.items():
        with suppress(Exception):
            copies[key] = copy.deepcopy(value)
    return copies


class Trace:
    def __init__(self, episode_id: str, game: Game) -> None:
        self.episode_id, self._game = episode_id, game
        self.turns: dict[str, Turn] = {}
        self.carried: dict[str, str] = {}
        self._steps: list[_Step] = []
        self._observations: list[Any] = [copy.deepcopy(game.env_observation)]
        self._infos = [_copied(game.env_info)]
        self._actions: list[Any] = []
        self._next_board = game.last_board
        self._return = 0.0

    def end_atomic_step(self) -> None:
        game = self._game
        count = int(game.stepper.step[0])
        self._steps.append(
            _Step(
                self.turns,
                game.last_board,
                count - 1,
                game.env_reward,
                game.duration,
                game.last_time,
                game.own_rewards,
                {name: game.last_executed[name] for name in game.wiring.fixed},
                game.last_latency,
            )
        )
        self.turns, self._next_board = {}, game.stepper.board.copy()
        self._return += game.env_reward
        if count % game.wiring.network.substeps == 0:
            self._observations.append(copy.deepcopy(game.env_observation))
            self._infos.append(_copied(game.env_info))
            self._actions.append(game.env_action)

    def take(self, terminated: bool = False, done: bool = False) -> Fragment | None:
        """Hands over the whole atomic steps so far. The turns of an unfinished one stay."""
        if not self._steps:
            return None
        wiring, steps = self._game.wiring, self._steps
        rollout = Rollout.blank(wiring, len(steps), 1)
        rollout.seen = {name: np.zeros((len(steps), 1, len(n.row)), np.float32) for name, n in wiring.learners.items()}
        for row, (turns, board, step, reward, duration, time, own_rewards, calls, latency) in enumerate(steps):
            rollout.board[row, 0], rollout.step[row, 0], rollout.reward[row, 0] = board, step, reward
            if rollout.duration is not None and rollout.time is not None:
                rollout.duration[row, 0], rollout.time[row, 0] = duration, time
            if rollout.own_rewards is not None:
                rollout.own_rewards[row, 0] = own_rewards
            for name, executed in calls.items():
                rollout.executed[name][row, 0] = executed
            for name, drawn in (rollout.latency or {}).items():
                drawn[row, 0] = latency[name]
            for name, turn in turns.items():
                rollout.executed[name][row, 0], rollout.outputs[name][row, 0] = turn.executes, turn.output
                rollout.seen[name][row, 0] = turn.seen
        rollout.valid[:], rollout.ends[-1], rollout.terminated[-1] = True, True, terminated
        if not terminated:
            rollout.final = self._next_board
        if done:
            rollout.episodes = np.array([[self._return, (steps[-1].step + 1) // rollout.substeps]])
            rollout.agent_returns = {agent: np.array([own]) for agent, own in self._game.agent_returns.items()} or None
        fragment = Fragment(rollout, self._observations, self._actions, self._infos, self.episode_id, self.carried)
        self._steps, self._actions, self.carried = [], [], {}
        self._observations, self._infos = self._observations[-1:], self._infos[-1:]
        return fragment
