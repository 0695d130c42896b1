"""The envs that stock PPO trains on: one that asks every agent on every turn, and one that asks only for decisions."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Tuple
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from coagent_rllib.architectures import resolve
from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.update.batch import clipped
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import MASK
from coagent_rllib.pettingzoo.game import Game, features_space
from coagent_rllib.pettingzoo.parallel import parallel_env
from coagent_rllib.rllib.turns.env import TurnEnv
from coagent_rllib.rllib.turns.stock.turn_notes import TURN, Turn
from coagent_rllib.simulators.fitting import Fitting
from coagent_rllib.simulators.registry import make_env

TRUE_MASK = "mask_columns"  # in an agent's info, for when a filter has changed those of its observation
_MOST_IDLE_EPISODES = 1000
_PILOT_STEPS = 1000
_EXECUTES = np.ones(1, bool)


def wrapped(config: Mapping[str, Any]) -> gym.Env:
    with_state = bool(config.get("critic_state") and config["central"])
    return make_env(config["env"], config["env_config"], Fitting.of(resolve(config["network"]), with_state))


def _clip_rewards(game: Game, config: Mapping[str, Any]) -> None:
    if limit := config.get("clip_rewards"):  # which RLlib's new API stack never reads
        game.paid = lambda reward: clipped(np.asarray(reward), limit).item()


def stock_space(output: Output) -> gym.Space:
    """Returns a space that RLlib's modules serve: flat, and with categories that count from 0."""
    if output.mixed:
        return Tuple([MultiDiscrete(list(output.mixed.discrete.sizes)), stock_space(output.mixed.real)])
    if not output.sizes:
        return Box(output.low, output.high, dtype=output.drawn_space.dtype)  # type: ignore[arg-type]
    return Discrete(output.sizes[0]) if isinstance(output.space, Discrete) else MultiDiscrete(list(output.sizes))


def _stock_spaces(game: Game) -> dict[str, gym.Space]:
    return {agent: stock_space(node.output) for agent, (node, _) in game.seats.items()}


def mixed_raw(output: Output, action: Any) -> np.ndarray:
    """Puts the two halves of a mixed output's `stock_space` together."""
    assert output.mixed
    raw = np.empty(output.width, np.float32)
    raw[output.mixed.is_discrete], raw[~output.mixed.is_discrete] = action
    return raw


def _answer(game: Game, agent: str, action: Any) -> Any:
    output = game.seats[agent][0].output
    if output.mixed:
        return mixed_raw(output, action)
    return action + output.low if output.sizes else action


def _env_seed(run: int | None, given: int | None) -> int | None:
    """Derives a seed below 2**31. RLlib counts up from the run's, so runs on adjacent seeds would share most envs."""
    return None if given is None else int(np.random.default_rng([run or 0, given]).integers(2**31))


def _totals(game: Game) -> tuple[float, int]:
    return game.episode.returns.item(), game.episode.lengths.item()


def _info(game: Game, agent: str, own: Mapping[str, Any]) -> dict[str, Any]:
    """Says that the last turn was an execution of one unit of time, which `TimedCallback` then corrects."""
    node = game.seats[agent][0]
    wiring = game.wiring
    info = {**own, TURN: Turn(_EXECUTES, game.terminated)}
    if node.name in wiring.masks:
        mask = game.stepper.board[0, wiring.places[node.name + MASK]].copy()
        info[TRUE_MASK] = wiring.blueprints[node.policy].width, mask
    return info


class BaselineEnv(TurnEnv):
    """Notes the wrapped env's returns. With `central`, the global state follows each agent's own inputs."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__(wrapped(config), config["network"])
        _clip_rewards(self.game, config)
        self._central = config["central"]
        self.finished = list[tuple[float, int]]()
        self.agent_returns: list[dict[Any, float]] = []  # of the `finished` episodes
        self._seed = config.get("seed")
        spaces = self.observation_spaces
        if self._central:
            extra = self.game.state_space.shape[0]
            spaces = {agent: features_space(gym.spaces.flatdim(s) + extra) for agent, s in spaces.items()}
        self._seat(spaces, _stock_spaces(self.game))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        return super().reset(seed=_env_seed(self._seed, seed), options=options)

    def _answer(self, agent: str, action: Any) -> None:
        self.game.step(_answer(self.game, agent, action))

    def step(self, action_dict: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        result = super().step(action_dict)
        if result[2]["__all__"] or result[3]["__all__"]:
            self.finished.append(_totals(self.game))
            self.agent_returns.append(self.game.agent_returns)
        return result

    def _show(self, agents: list[str]) -> tuple[dict, dict]:
        seen, infos = super()._show(agents)
        if self._central:
            seen = {agent: np.concatenate([own, self.game.state()]) for agent, own in seen.items()}
        return seen, {agent: _info(self.game, agent, own) for agent, own in infos.items()}


class DecisionEnv(MultiAgentEnv):
    """An agent is asked only when it executes, and is paid all that it earns until it is asked again."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        self.game = game = parallel_env(wrapped(config), config["network"])
        _clip_rewards(game, config)
        self.observation_spaces = dict(game.observation_spaces)
        self.action_spaces = _stock_spaces(game)
        self.possible_agents, self.agents = list(game.possible_agents), list(game.possible_agents)
        self.finished: list[tuple[float, int]] = []
        self.agent_returns: list[dict[Any, float]] = []  # of those episodes
        self.atomic_steps = 0
        self._seed = config.get("seed")
        self._asked: dict[str, None] = {}  # so far in this episode

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        return self._begin(_env_seed(self._seed, seed), options)

    def _begin(self, seed: int | None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        for attempt in range(_MOST_IDLE_EPISODES):
            observations, infos = self.game.reset(seed=None if attempt else seed, options=options or None)
            self._asked = {}
            while self.game.agents and not self._due(infos):
                observations, *_, infos = self._step({})
            if self.game.agents:
                return self._show(self._due(infos), observations, infos)
        raise CoagentError(f"no coagent executed in {_MOST_IDLE_EPISODES} episodes, so there is nothing to learn.")

    def step(self, action_dict: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        return self._play({agent: _answer(self.game, agent, action) for agent, action in action_dict.items()})

    def _play(self, action_dict: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        earned = dict.fromkeys(self._asked, 0.0)
        first = self.possible_agents[0]
        while True:
            observations, rewards, terminated, truncated, infos = self._step(action_dict)
            earned = {agent: total + rewards[agent] for agent, total in earned.items()}
            action_dict = {}
            if not self.game.agents or self._due(infos):
                break
        observations, infos = self._show(self._due(infos) or list(self._asked), observations, infos)
        return observations, earned, {"__all__": terminated[first]}, {"__all__": truncated[first]}, infos

    def close(self) -> None:
        self.game.close()

    def pilot(self) -> tuple[float, Counter[str]]:
        """Measures how often this env is stepped, and each agent is asked, for each env step of a random team."""
        asked = Counter[str]()
        (observations, infos) = self._begin(0)
        for index, space in enumerate(self.game.action_spaces.values()):
            space.seed(index)
        for _ in range(_PILOT_STEPS):
            asked.update(list(observations))
            actions = {a: self.game.action_spaces[a].sample(infos[a].get("action_mask")) for a in observations}
            observations, *_, infos = self._play(actions)
            if not self.game.agents:
                observations, infos = self.reset()
        env_steps = max(1, self.atomic_steps) / self.game.wiring.network.substeps
        return _PILOT_STEPS / env_steps, Counter({agent: count / env_steps for agent, count in asked.items()})

    def _step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        before = int(self.game.stepper.step[0])
        result = self.game.step(actions)
        self.atomic_steps += int(self.game.stepper.step[0]) - before
        if not self.game.agents:
            self.finished.append(_totals(self.game))
            self.agent_returns.append(self.game.agent_returns)
        return result

    def _due(self, infos: Mapping[str, Any]) -> list[str]:
        return [agent for agent, info in infos.items() if info["executes"]]

    def _show(self, agents: list[str], observations: Mapping[str, Any], infos: Mapping[str, Any]) -> tuple[dict, dict]:
        self._asked |= dict.fromkeys(agents)
        return {a: observations[a] for a in agents}, {a: _info(self.game, a, infos[a]) for a in agents}
