"""One episode's turns, put together as atomic steps."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from ray.rllib.env.single_agent_episode import SingleAgentEpisode

from coagent_rllib.engine.recording.recorder import Recorder
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.pettingzoo.game import Game

_ROOM = 32  # env steps that a recording has room for before it first grows


class Turn(NamedTuple):
    executes: np.ndarray
    seen: np.ndarray
    output: np.ndarray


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
    """Has a `Recorder` watch one episode, and puts in each turn as RLlib's module took it."""

    def __init__(self, episode_id: str, game: Game) -> None:
        self.episode_id, self._game = episode_id, game
        self.turns: dict[str, Turn] = {}  # of this atomic step, on which a unit executed
        self.carried: dict[str, str] = {}
        self._recorder = Recorder(game.wiring, 1, _ROOM)
        game.observers.append(self._recorder)
        self._recorded_turns: list[dict[str, Turn]] = []
        self._observations: list[Any] = [copy.deepcopy(game.env_observation)]
        self._infos = [_copied(game.env_info)]
        self._actions: list[Any] = []

    def end_atomic_step(self) -> None:
        game = self._game
        self._recorded_turns.append(self.turns)
        self.turns = {}
        self._next_board = game.stepper.board.copy()
        if game.last_transition is not None:
            self._observations.append(copy.deepcopy(game.env_observation))
            self._infos.append(_copied(game.env_info))
            self._actions.append(game.env_action)

    def take(self) -> Fragment | None:
        """Hands over the whole atomic steps so far. The turns of an unfinished one stay."""
        if not self._recorded_turns:
            return None
        self._recorder.cut(self._next_board)
        rollout = self._recorder.finish()
        shape, learners = rollout.step.shape, self._game.wiring.learners
        rollout.seen = {name: np.zeros((*shape, len(node.row)), np.float32) for name, node in learners.items()}
        for name in learners:
            rollout.executed[name][:] = False
        for row, turns in enumerate(self._recorded_turns):
            for name, turn in turns.items():
                rollout.executed[name][row, 0] = turn.executes
                rollout.outputs[name][row, 0] = turn.output
                rollout.seen[name][row, 0] = turn.seen
        fragment = Fragment(rollout, self._observations, self._actions, self._infos, self.episode_id, self.carried)
        if not rollout.episodes.size:  # the episode goes on
            self._recorder.begin(_ROOM)
        self._recorded_turns = []
        self._actions = []
        self.carried = {}
        self._observations, self._infos = self._observations[-1:], self._infos[-1:]
        return fragment
