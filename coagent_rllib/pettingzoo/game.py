"""What the AEC and the parallel env share: a network stepping one Gymnasium env, one coagent at a time."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, MultiBinary, Space

from coagent_rllib.architectures import resolve
from coagent_rllib.engine.blackboard import execution_cost
from coagent_rllib.engine.episodes import Episodes
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.engine.transition import Observer, Transition
from coagent_rllib.engine.walk import Walk
from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import MASK, Wiring
from coagent_rllib.network.network import Network, agent_names
from coagent_rllib.parsing import values
from coagent_rllib.parsing.space_data import space_from_data, space_to_data
from coagent_rllib.parsing.spaces import pick
from coagent_rllib.simulators.copies import Answer
from coagent_rllib.simulators.env_state import state_space_of
from coagent_rllib.simulators.registry import make_env
from coagent_rllib.simulators.teams.joint import joined, joined_for

FLAG = {value: np.broadcast_to(value, 1) for value in (False, True)}  # as a read-only batch of one
_THE_ENV = np.ones(1, bool)


def features_space(width: int) -> Box:
    """Libraries cannot build a layer on an empty vector, so no inputs at all are shown as a single 0."""
    return Box(-np.inf, np.inf, (max(1, width),), np.float32)


def _padded(features: np.ndarray) -> np.ndarray:
    return features if len(features) else np.zeros(1, np.float32)


def _as_gymnasium_takes_it(mask: np.ndarray, output: Output) -> Any:
    """Puts a mask into the form that `space.sample(mask)` takes."""
    if isinstance(output.space, MultiBinary):  # 0, 1, or 2 for either
        return np.where(mask[0::2] == mask[1::2], 2, mask[1::2]).astype(np.int8).reshape(output.shape)
    parts: Any = np.split(mask, np.cumsum(output.sizes)[:-1])
    for size in reversed(output.shape):
        parts = [tuple(parts[start : start + size]) for start in range(0, len(parts), size)]
    return parts[0]


class Game:
    """A subclass sets `walk`, which says who is asked when."""

    walk: Walk
    turns_per_atomic_step = 1
    paid: Callable[[float], float] | None = None  # what agents get for a reward, if not the reward itself

    def __init__(self, env: gym.Env | str, network: Network | Mapping[str, Any]) -> None:
        network = resolve(network)
        network.require_learner()
        self.env = make_env(env, {}) if isinstance(env, str) else joined(env)
        if not isinstance(self.env, gym.Env):
            raise CoagentError(
                f"env must be a Gymnasium env, its id or a multi-agent env, but is a {type(env).__name__}."
            )
        self.env = joined_for(self.env, network)
        self.wiring = Wiring(network, self.env.observation_space, self.env.action_space, state_space_of(self.env))
        self.stepper = Stepper(self.wiring, 1, np.random.default_rng())
        self.members = {name: agent_names(name, node.coagent) for name, node in self.wiring.learners.items()}
        self.seats = {
            agent: (self.wiring.nodes[name], unit)
            for name, agents in self.members.items()
            for unit, agent in enumerate(agents)
        }
        self.possible_agents = list(self.seats)
        self.agents: list[str] = []
        self.metadata = {**self.env.metadata, "name": "coagent_network_v0", "is_parallelizable": False}
        self.render_mode = self.env.render_mode
        self.state_space = features_space(len(self.wiring.public_columns))
        views = {name: features_space(len(node.columns)) for name, node in self.wiring.learners.items()}
        self.observation_spaces = {agent: views[node.name] for agent, (node, _) in self.seats.items()}
        # A space carries a random stream, so each agent gets its own, apart from the env's and the network's.
        fresh = {
            name: space_from_data(space_to_data(n.output.drawn_space), "output")
            for name, n in self.wiring.learners.items()
        }
        self.action_spaces = {agent: copy.copy(fresh[node.name]) for agent, (node, _) in self.seats.items()}
        self.episode = Episodes(self.stepper)
        self.observers: list[Observer] = []  # of this episode
        # The wrapped env's last step.
        self.env_observation: Any = None
        self.env_action: Any = None
        self.env_info: dict[str, Any] = {}
        # The last atomic step.
        self.last_transition: Transition | None = None  # if it moved the env
        self.last_rewards: list[float] = []  # that it paid on each channel

    @property
    def env_reward(self) -> float:
        """The team's reward on the last atomic step."""
        return 0.0 if self.last_transition is None else self.last_transition.reward.item()

    @property
    def duration(self) -> float:
        """The time that the last atomic step let pass."""
        return 0.0 if self.last_transition is None else self.last_transition.duration.item()

    @property
    def terminated(self) -> bool:
        return self.last_transition is not None and self.last_transition.terminated.item()

    @property
    def truncated(self) -> bool:
        return self.last_transition is not None and self.last_transition.unfinished.item()

    @property
    def agent_returns(self) -> dict[Any, float]:
        """The returns of a multi-agent env's agents in this episode."""
        if self.episode.agent_returns is None:
            return {}
        return dict(zip(self.stepper.rewards.agents, self.episode.agent_returns[0].tolist(), strict=False))

    def observation_space(self, agent: str) -> Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space:
        return self.action_spaces[agent]

    def discount(self, gamma: float) -> float:
        """Returns the discount for each of an agent's turns that amounts to `gamma` for each env step."""
        if self.wiring.network.duration is not None:
            warn("this network's env steps differ in length, which no one discount can show. Read info['duration'].")
        return values.number(gamma, "gamma", 0, 1) ** (1 / (self.wiring.network.substeps * self.turns_per_atomic_step))

    def state(self) -> np.ndarray:
        """Returns what a central critic needs: the observation, the outputs held and under way, and the clock."""
        return _padded(self.stepper.critic_inputs()[0])

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _begin(self, seed: int | None, options: dict[str, Any] | None) -> None:
        if seed is not None:
            # Not default_rng(seed), which is the env's own stream.
            self.stepper.rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        self.env_observation, self.env_info = self.env.reset(seed=seed, options=options)
        self.stepper.clear()  # agents can look before their turn, and must not see the last episode
        self.episode.begin()
        self.stepper.signals.idle[:] = False
        self.walk.stop = 0
        self.observers = []
        self.last_transition = None
        self.stepper.observe_one(self.env_observation, self.env_info)
        self.agents = list(self.possible_agents)

    def _require_episode(self) -> None:
        if not self.agents:
            raise CoagentError("step() was called outside an episode. Call reset() first.")

    def _local_state(self, node: Node) -> np.ndarray:
        return _padded(self.stepper.inputs(node)[0])

    def _info(self, agent: str, asked: bool) -> dict[str, Any]:
        node, unit = self.seats[agent]
        info: dict[str, Any] = {"executes": asked and bool(self.stepper.executed[node.name][0, unit])}
        if node.name in self.wiring.masks:
            mask = self.stepper.board[0, self.wiring.places[node.name + MASK]].reshape(node.units, -1)[unit]
            info["action_mask"] = _as_gymnasium_takes_it(mask.astype(np.int8), node.output)
        if self.wiring.network.duration is not None:
            info["duration"] = self.duration
        return info

    def _take(self, agent: str, answer: Any) -> None:
        """Takes one agent's answer. Unless it executes, that may be anything."""
        node, unit = self.seats[agent]
        if self.stepper.executed[node.name][0, unit]:
            if answer is None:
                raise CoagentError(f"agent {agent!r} executes, but gave no action.")
            self.stepper.drawn[node.name][0, unit] = node.output.raw(answer, f"the action of agent {agent!r}")

    def _end_atomic_step(self) -> list[float]:
        """Moves the env if that is due. Returns the reward of each channel."""
        stepper = self.stepper
        for observer in self.observers:
            observer.on_atomic_step(stepper.atomic_step(_THE_ENV))
        cost = execution_cost(self.wiring, stepper.executed, (1,)).item()
        stepper.advance()
        self.last_transition = None
        rewards = [0.0] * (1 + len(self.wiring.rewards))
        if stepper.step[0] % self.wiring.network.substeps == 0:
            self.last_transition = transition = self.episode.count(self._move_env(), _THE_ENV)
            stepper.observe_one(self.env_observation, self.env_info)
            stepper.signals.idle[:] = transition.done  # a CoMDP takes more turns, to show the last inputs
            for observer in self.observers:
                observer.on_env_step(transition)
            rewards[0] = self.env_reward
            if transition.own_rewards is not None:
                rewards[1:] = transition.own_rewards[0].tolist()
        self.last_rewards = [(self.paid(reward) if self.paid else reward) - cost for reward in rewards]
        return self.last_rewards

    def _move_env(self) -> Answer:
        self.env_action = sent = self.stepper.action_one()
        if self.wiring.actions.omitted:  # an episode keeps whole actions
            self.env_action = pick(self.wiring.action_space, self.stepper.action(), 0)
        self.env_observation, reward, terminated, truncated, self.env_info = self.env.step(sent)
        try:
            rewards = np.array([float(np.asarray(reward).item())])
        except (TypeError, ValueError):
            raise CoagentError(f"the env's reward must be one number, but is {brief(reward)}.") from None
        flags = FLAG[bool(terminated)], FLAG[bool(truncated)], FLAG[bool(terminated or truncated)]
        return Answer([self.env_observation], rewards, *flags, [self.env_info])

    def _by_agent(self, rewards: list[float]) -> dict[str, float]:
        return {agent: rewards[self.seats[agent][0].channel] for agent in self.agents}
