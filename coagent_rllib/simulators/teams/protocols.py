"""The four ways in which a multi-agent env is stepped, behind one `reset` and one `step`."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Env, Space, spaces
from pettingzoo import AECEnv, ParallelEnv

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.signal import ACTS
from coagent_rllib.parsing.spaces import blank

ByAgent = Mapping[Any, Any]
_ALL = "__all__"
_NO_INFO: dict[str, Any] = {}
_SEQUENCES = (list, tuple)
_MAPPINGS = (dict, Mapping)  # the first is tested far faster


class Outcome(NamedTuple):
    """Holds an env's answer. Each mapping has only the agents that the env spoke of."""

    asked: list[Any]  # who must act next, or would have had to if the episode had not been cut short
    observations: ByAgent
    infos: ByAgent
    rewards: ByAgent
    over: bool = False
    cut_short: bool = False  # whether some agent could have gone on. It counts only if the episode is over.


class Parallel:
    """Steps PettingZoo's parallel API. Those in `env.agents` are asked."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.agents = self._roster()

    def _roster(self) -> list[Any]:
        return list(getattr(self.env, "possible_agents", None) or ())

    def spaces_of(self, agent: Any) -> tuple[Space, Space]:
        return self.env.observation_space(agent), self.env.action_space(agent)

    def reset(self, seed: int | None, options: dict[str, Any] | None) -> Outcome:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._left = set[Any]()  # some envs, such as Flatland's, keep those in `agents`
        return Outcome(_unless_busy(self.env.agents, infos), observations, infos, {})

    def step(self, actions: ByAgent) -> Outcome:
        before = self._present()
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        cut = _cut_short(before, terminations, truncations)
        everyone = (terminations, truncations)
        # An agent that the env speaks of again, and not as done, has come back.
        self._left = {agent for agent in self._left if agent not in terminations}
        self._left.update(agent for flags in everyone if any(flags.values()) for agent, done in flags.items() if done)
        if self._left:  # so has one that leaves `agents`, once it is listed again
            self._left.intersection_update(self.env.agents)
        present = self._present()
        # RLlib's wrapper also ends the episode when all of which the env spoke are terminated, or all truncated.
        all_done = any(flags and all(flags.values()) for flags in everyone)
        over = not present or (all_done and not any(a in observations and a not in before for a in present))
        return Outcome(_unless_busy(cut if over else present, infos), observations, infos, rewards, over, bool(cut))

    def _present(self) -> list[Any]:
        return [agent for agent in self.env.agents if agent not in self._left] if self._left else list(self.env.agents)


class Turns(Parallel):
    """Steps PettingZoo's AEC API. The selected agent is asked."""

    def reset(self, seed: int | None, options: dict[str, Any] | None) -> Outcome:
        # Games written in C++, as OpenSpiel's are, take only a signed 32-bit seed.
        self.env.reset(seed=None if seed is None else seed % 2**31, options=options)
        return self._next_turn({}, [])

    def step(self, actions: ByAgent) -> Outcome:
        before = [agent for agent in self.env.agents if not self._is_done(agent)]
        if (agent := self.env.agent_selection) not in actions:
            raise CoagentError(
                f"it is the turn of {brief(agent)}, whose action cannot be omitted. Give its idle a value."
            )
        self.env.step(actions[agent])
        # Read now: a dead agent's step clears the rewards in some envs, and repeats them in others.
        return self._next_turn(dict(self.env.rewards), before)

    def _is_done(self, agent: Any) -> bool:
        return bool(self.env.terminations[agent] or self.env.truncations[agent])

    def _next_turn(self, rewards: ByAgent, before: list[Any]) -> Outcome:
        env = self.env
        observations = {}
        infos = dict(self.env.infos)
        cut = _cut_short(before, env.terminations, env.truncations)
        selected = env.agent_selection
        while env.agents and self._is_done(agent := env.agent_selection):
            observations[agent] = env.observe(agent)
            env.step(None)
        # Only now, since an agent's mask may depend on whose turn it is.
        observations |= {agent: env.observe(agent) for agent in env.agents}
        asked = [env.agent_selection] if env.agents else [agent for agent in cut if agent == selected]
        return Outcome(asked, observations, infos | dict(env.infos), rewards, not env.agents, bool(cut))


class OnDemand(Parallel):
    """Steps RLlib's MultiAgentEnv. Those that get an observation are asked, unless they are done."""

    def _roster(self) -> list[Any]:
        env = self.env
        older = getattr(env, "_agent_ids", None) or ()
        agents = super()._roster()
        if not agents:
            lists = [getattr(env, key, None) or () for key in ("agents", "observation_spaces", "action_spaces")]
            agents = list(dict.fromkeys(agent for listed in (*lists, older) for agent in listed))
        both = [getattr(env, key, None) for key in ("observation_space", "action_space")]
        if not agents and all(isinstance(space, spaces.Dict) for space in both):
            agents = [key for key in env.action_space if key in env.observation_space.spaces]
        # RLlib lists these in a set's order, which differs between processes.
        return sorted(agents, key=str) if set(agents) == set(older) else agents

    def spaces_of(self, agent: Any) -> tuple[Space, Space]:
        try:
            found = self.env.get_observation_space(agent), self.env.get_action_space(agent)
        except KeyError:
            found = None, None
        if not all(isinstance(space, Space) for space in found):
            raise CoagentError(
                f"the env's agent {agent!r} lacks a space. List it in observation_spaces and in action_spaces."
            )
        return found

    def reset(self, seed: int | None, options: dict[str, Any] | None) -> Outcome:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._came = set(observations)
        self._left = set[Any]()
        return Outcome(_unless_busy(observations, infos), observations, infos, {})

    def step(self, actions: ByAgent) -> Outcome:
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        self._came.update(observations)
        # One that is shown again, and not as done, has come back.
        self._left -= {a for a in self._left if a in observations and not (terminations.get(a) or truncations.get(a))}
        before = self._came - self._left
        self._left.update(agent for agent in self.agents if terminations.get(agent) or truncations.get(agent))
        terminated, truncated = bool(terminations.get(_ALL)), bool(truncations.get(_ALL))
        # An env that says it is not over may yet bring in the agents that have not come.
        awaited = self.agents if _ALL in terminations else self._came
        over = terminated or truncated or self._left.issuperset(awaited)
        # The agents' own flags come first: RLlib's make_multi_agent sets both of `__all__` at a time limit.
        cut = {
            agent
            for agent in before or [_ALL]
            if not terminations.get(agent, terminated) and (truncations.get(agent) or (truncated and not terminated))
        }
        asked = _unless_busy((a for a in observations if (a in cut if over else a not in self._left)), infos)
        return Outcome(asked, observations, infos, rewards, over, bool(cut))


class Tuples(Parallel):
    """Steps a Gymnasium env whose observation and action are Tuples by agent, and whose reward is a list.

    All are asked but those that a list of flags marks as done, or their info as busy. They get a blank action.
    """

    def _roster(self) -> list[Any]:
        return [f"agent_{number}" for number in range(len(self.env.action_space))]

    def spaces_of(self, agent: Any) -> tuple[Space, Space]:
        number = int(agent.rpartition("_")[2])
        return self.env.observation_space[number], self.env.action_space[number]

    def reset(self, seed: int | None, options: dict[str, Any] | None) -> Outcome:
        observations, info = self.env.reset(seed=seed, options=options)
        self._require_each(observations, "observation")
        self._present_agents = self.agents
        self._asked = _unless_busy(self.agents, info) if info else self.agents
        return Outcome(self._asked, dict(zip(self.agents, observations, strict=True)), info, {})

    def step(self, actions: ByAgent) -> Outcome:
        if len(self._asked) < len(self.agents):
            actions = {**{a: blank(self.spaces_of(a)[1]) for a in self.agents if a not in self._asked}, **actions}
        observations, rewards, terminated, truncated, info = self.env.step(tuple(map(actions.get, self.agents)))
        if not isinstance(rewards, _SEQUENCES) and not np.ndim(rewards):  # all earn the one reward
            rewards = [rewards] * len(self.agents)
        agents = asked = self.agents
        if type(terminated) is not bool or type(truncated) is not bool:
            asked, terminated, truncated = self._by_flags(terminated, truncated)
        if not len(observations) == len(rewards) == len(agents):
            self._require_each(observations, "observation")
            self._require_each(rewards, "reward")
        seen, paid = {}, {}
        for number, agent in enumerate(agents):
            seen[agent], paid[agent] = observations[number], rewards[number]
        self._asked = _unless_busy(asked, info) if info else asked
        return Outcome([] if terminated else self._asked, seen, info, paid, terminated or truncated, not terminated)

    def _by_flags(self, terminations: Any, truncations: Any) -> tuple[list[Any], bool, bool]:
        """Returns who goes on, or would have, and whether the episode is terminated or truncated."""
        for flags, what in ((terminations, "termination"), (truncations, "truncation")):
            if np.size(flags) != 1:
                self._require_each(np.ravel(flags), what)
        terminated, truncated = (
            np.broadcast_to(np.ravel(flags), len(self.agents)).astype(bool) for flags in (terminations, truncations)
        )
        over = bool((terminated | truncated).all())
        gone = terminated if over else terminated | truncated
        going_on = [agent for agent, done in zip(self.agents, gone.tolist(), strict=True) if not done]
        if over:
            going_on = [agent for agent in going_on if agent in self._present_agents]
        self._present_agents = going_on
        return going_on, over and not going_on, over and bool(going_on)

    def _require_each(self, given: Any, what: str) -> None:
        if len(given) != len(self.agents):
            raise CoagentError(
                f"the env has {len(self.agents)} agents, but its {what} is {brief(given)}. Give one for each."
            )


def has_tuples(env: Any) -> bool:
    """Says whether a Gymnasium env's observation and action are Tuples of one length, as they are by agent."""
    both = [env.observation_space, env.action_space] if isinstance(env, Env) else [None]
    lengths = {len(space) if isinstance(space, spaces.Tuple) else 0 for space in both}
    return len(lengths) == 1 and 0 not in lengths


def _cut_short(agents: Iterable[Any], terminations: ByAgent, truncations: ByAgent) -> list[Any]:
    if not any(truncations.values()):
        return []
    return [agent for agent in agents if truncations.get(agent) and not terminations.get(agent)]


def _unless_busy(agents: Iterable[Any], infos: ByAgent) -> list[Any]:
    """Leaves out the agents whose own info says that they do not act."""
    return [
        agent for agent in agents if not isinstance(own := infos.get(agent, _NO_INFO), _MAPPINGS) or own.get(ACTS, True)
    ]


def protocol_of(env: Any) -> Parallel | None:
    """Returns the way to step a multi-agent env, or None for anything else."""
    if isinstance(env, ParallelEnv | AECEnv):
        return Turns(env) if isinstance(env, AECEnv) else Parallel(env)
    # By its members, since this folder does without Ray.
    members = ("get_observation_space", "get_action_space", "agents")
    if isinstance(env, type) or not all(hasattr(env, member) for member in members):
        return None
    # RLlib's PettingZoo wrappers delay rewards, and lose the first infos and the agents that come late.
    if all(method.__module__ == "ray.rllib.env.wrappers.pettingzoo_env" for method in (env.reset, env.step)):
        return protocol_of(env.par_env if hasattr(env, "par_env") else env.env) or OnDemand(env)
    return OnDemand(env)
