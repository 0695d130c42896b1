"""A cooperative multi-agent env as one Gymnasium env."""

import copy
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.network.layout.actions import Partial
from coagent_rllib.network.network import Network
from coagent_rllib.network.signal import ACTS, AGENT_REWARD, WOULD_ACT
from coagent_rllib.parsing.spaces import blank
from coagent_rllib.simulators.action_masks import with_masks
from coagent_rllib.simulators.env_state import own_state
from coagent_rllib.simulators.teams.dicts import DictsByAgent, has_dicts
from coagent_rllib.simulators.teams.protocols import Outcome, Tuples, has_tuples, protocol_of

_IMMUTABLE = (int, float, str, np.generic)
_MAPPINGS = (dict, Mapping)  # the first is tested far faster


class JointEnv(gym.Env):
    is_joint = True

    def __init__(self, env: Any) -> None:
        if (protocol := protocol_of(env) or (Tuples(env) if has_tuples(env) else None)) is None:
            found = f"the class {env.__name__}" if isinstance(env, type) else f"a {type(env).__name__}"
            raise CoagentError(
                f"joint_env needs a PettingZoo env or an RLlib MultiAgentEnv, but got {found}. Pass the env itself, "
                "such as module.parallel_env() or MyEnv(config). A Gymnasium env needs Tuples or Dicts by agent."
            )
        if not protocol.agents:
            raise CoagentError("joint_env needs an env that lists all its agents under possible_agents.")
        self.game, self._protocol = protocol.env, protocol
        self.metadata = dict(getattr(self.game, "metadata", {}))
        self.render_mode = getattr(self.game, "render_mode", None)
        own = {agent: protocol.spaces_of(agent) for agent in protocol.agents}
        self.observation_space = spaces.Dict([(agent, seen) for agent, (seen, _) in own.items()])
        self.action_space = spaces.Dict([(agent, taken) for agent, (_, taken) in own.items()])
        self._blanks = {agent: blank(seen) for agent, (seen, _) in own.items()}
        self._all_legal = {a: np.ones(width, np.int8) for a, (_, taken) in own.items() if (width := mask_width(taken))}
        self._unpaid = dict.fromkeys(own, 0.0)
        self._infos: Mapping[Any, Any] = {}
        self._strays = set[Any]()  # the keys of rewards that the user has been told of
        self._latest: dict[Any, Any] = {}  # of the agents that have come in this episode
        self._asked: list[Any] | None = None  # None outside an episode

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._latest = {}
        return self._show(self._protocol.reset(seed, options))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._asked is None:
            raise CoagentError("step() was called outside an episode. Call reset() first.")
        outcome = self._protocol.step(self._actions_in(action, self._asked))
        rewards = self._rewards_in(outcome.rewards)
        observation, info = self._show(outcome)
        for agent, reward in rewards.items():
            info[agent][AGENT_REWARD] = reward
        truncated = outcome.over and outcome.cut_short
        if truncated:
            for agent in self._blanks.keys() & outcome.asked:
                info[agent][WOULD_ACT] = True  # a critic bootstraps from the flags that would have come
        # A mean over the living would pay the team for losing a member who earns less than the rest.
        return observation, sum(rewards.values()) / len(rewards), outcome.over and not truncated, truncated, info

    def _actions_in(self, action: Any, asked: list[Any]) -> dict[Any, Any]:
        """Picks the actions of those that are asked. Only `idle: omit`, or a flag of the env's own, excuses one."""
        try:
            return {agent: action[agent] for agent in asked}
        except (LookupError, TypeError):
            if isinstance(action, Partial) or (
                isinstance(action, Mapping) and all(a in action or self._may_be_busy(a) for a in asked)
            ):
                return {agent: action[agent] for agent in asked if agent in action}
        raise CoagentError(
            f"the action must have a key for each agent that acts, {brief(asked)}, but is {brief(action)}."
        )

    def _may_be_busy(self, agent: Any) -> bool:
        own = self._infos.get(agent)
        return isinstance(own, Mapping) and any(isinstance(flag, bool | np.bool_) and not flag for flag in own.values())

    def _rewards_in(self, given: Mapping[Any, Any]) -> dict[Any, float]:
        rewards = self._unpaid.copy()
        for agent, reward in given.items():
            if agent in rewards:
                try:
                    rewards[agent] = float(reward if isinstance(reward, _IMMUTABLE) else np.asarray(reward).item())
                except (TypeError, ValueError):
                    raise CoagentError(
                        f"the reward of {brief(agent)} must be one number, but is {brief(reward)}."
                    ) from None
            elif agent not in self._strays and np.any(reward):
                self._strays.add(agent)
                warn(
                    f"the env gives a reward under {brief(agent)}, which is no agent. "
                    "Nobody earns it. Pay it to agents, or list the key under possible_agents."
                )
        return rewards

    def _show(self, outcome: Outcome) -> tuple[dict[Any, Any], dict[Any, Any]]:
        self._asked = None if outcome.over else outcome.asked
        self._infos = outcome.infos
        everyone = self._asked == self._protocol.agents
        asked = self._blanks.keys() if everyone else set(self._asked or ())
        if not (everyone or asked <= self._blanks.keys()):
            raise CoagentError(
                f"the env asks {brief([a for a in outcome.asked if a not in self._blanks])} to act, but its "
                f"agents are {brief(self._protocol.agents)}. List every agent that may come under possible_agents."
            )
        observation = {}
        info = dict(outcome.infos)
        latest = self._latest
        shown = outcome.observations
        for agent, unseen in self._blanks.items():
            # A copy, since the env may write over the last observation of an agent that it no longer shows.
            if (fresh := shown.get(agent)) is None:
                observation[agent] = _copied(latest.get(agent, unseen))
            else:
                observation[agent] = latest[agent] = fresh.copy() if type(fresh) is np.ndarray else _copied(fresh)
            own = info.get(agent)
            acts = agent in asked
            info[agent] = own = {**own, ACTS: acts} if own is not None and isinstance(own, _MAPPINGS) else {ACTS: acts}
            if (everything := self._all_legal.get(agent)) is not None:
                given = own.get("action_mask")
                seen = latest.get(agent) if acts else fresh
                if given is None and type(seen) is not np.ndarray and isinstance(seen, _MAPPINGS):
                    given = seen.get("action_mask")
                own["action_mask"] = everything.copy() if given is None else _copied(given)
        return observation, info

    def state(self) -> Any:
        """Returns the multi-agent env's own global state."""
        return own_state(self.game)

    def render(self) -> Any:
        return self.game.render()

    def close(self) -> None:
        self.game.close()


def mask_width(space: Space) -> int:
    """Returns the entries in the mask of an action; 0 if it takes none."""
    if isinstance(space, spaces.MultiDiscrete):
        return int(space.nvec.sum())
    return int(space.n) if isinstance(space, spaces.Discrete) else 0


def _copied(value: Any) -> Any:
    if type(value) is np.ndarray:
        return value.copy()
    return value if isinstance(value, _IMMUTABLE) else copy.deepcopy(value)


def joined(env: Any) -> Any:
    """Joins a multi-agent env, and returns anything else as it is."""
    if protocol_of(env) is not None:
        return JointEnv(env)
    return DictsByAgent(env) if has_dicts(env) else env


def is_for_tuples(network: Network) -> bool:
    """Says whether a network names its agents as a joined env of Tuples does: `agent_0`, `agent_1` and so on."""
    action = network.action
    return isinstance(action, dict) and set(action) == {f"agent_{number}" for number in range(len(action))}


def joined_tuples(env: Any) -> Any:
    return JointEnv(env) if has_tuples(env) else env


def joined_for(env: gym.Env, network: Network) -> gym.Env:
    """Joins an env of Tuples if the network is written for that. To any other network it is a single agent's."""
    return with_masks(joined_tuples(env) if is_for_tuples(network) else env)


def joint_env(env: Any) -> gym.Env:
    """Makes one Gymnasium env of a cooperative multi-agent env, so that one network controls all its agents.

    - The observation is a Dict by agent. An agent that the env does not show keeps its last observation. Before its
      first it has a fixed one: for a Box, the point nearest 0.
    - The action is a Dict by agent. Only the agents that act are given theirs, and the others' may be left out.
    - `info[agent]` has the agent's own keys, `acts`, and after a step `agent_reward`. At a time limit `would_act` says
      whether it would have been asked. A discrete action has an `action_mask`: from the agent's info, else from its
      observation, else all ones. Other keys of the info pass through.
    - The reward is the sum over agents, divided by the number of `possible_agents`.
    - The episode ends when all agents have left. It is truncated if one of the last was, without terminating.

    By kind of env, where an agent's own `acts: False` always keeps it from acting:

    - PettingZoo, parallel: those in `env.agents` act. The episode also ends when all agents that a step speaks of are
      terminated, or all truncated, unless a new one comes.
    - PettingZoo, AEC: one step is one turn, and earns that turn's `env.rewards`. Dead agents' None steps are taken for
      you. All living agents are observed. The seed is taken modulo 2³¹.
    - RLlib's MultiAgentEnv: those that get an observation and are not done act, and `__all__` ends the episode. RLlib's
      PettingZoo wrappers are taken off, unless a subclass has its own `reset` or `step`.
    - Gymnasium, with Dicts by agent: rewards and flags may be dicts too. An env whose infos have `acts` gets every
      action, and has only the masks that it gives.
    - Gymnasium, with Tuples by agent: the agents are `agent_0`, `agent_1`, ... One that is done gets a fixed action.
      The reward is a list, or one number that each earns.
    """
    return with_masks(DictsByAgent(env) if protocol_of(env) is None and has_dicts(env) else JointEnv(env))
