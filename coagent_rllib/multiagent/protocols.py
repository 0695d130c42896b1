"""The three ways in which a multi-agent env is stepped, behind one `reset` and one `step`."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from gymnasium import Space, spaces
from pettingzoo import AECEnv, ParallelEnv

from coagent_rllib.errors import CoagentError

ByAgent = Mapping[Any, Any]
_ALL = "__all__"


class Outcome(NamedTuple):
    """Holds an env's answer. Each mapping has only the agents that the env spoke of."""

    asked: list[Any]  # who must act next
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
        return Outcome(_unless_busy(self.env.agents, infos), observations, infos, {})

    def step(self, actions: ByAgent) -> Outcome:
        before = list(self.env.agents)
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        cut_short = _any_cut_short(before, terminations, truncations)
        asked = _unless_busy(self.env.agents, infos)
        return Outcome(asked, observations, infos, rewards, not self.env.agents, cut_short)


class Turns(Parallel):
    """Steps PettingZoo's AEC API. The selected agent is asked."""

    def reset(self, seed: int | None, options: dict[str, Any] | None) -> Outcome:
        # Games written in C++, as OpenSpiel's are, take only a signed 32-bit seed.
        self.env.reset(seed=None if seed is None else seed % 2**31, options=options)
        return self._next_turn({}, [])

    def step(self, actions: ByAgent) -> Outcome:
        before = [agent for agent in self.env.agents if not self._is_done(agent)]
        self.env.step(actions[self.env.agent_selection])
        # Read now: a dead agent's step clears the rewards in some envs, and repeats them in others.
        return self._next_turn(dict(self.env.rewards), before)

    def _is_done(self, agent: Any) -> bool:
        return bool(self.env.terminations[agent] or self.env.truncations[agent])

    def _next_turn(self, rewards: ByAgent, before: list[Any]) -> Outcome:
        env, observations, infos = self.env, {}, dict(self.env.infos)
        cut_short = _any_cut_short(before, env.terminations, env.truncations)
        while env.agents and self._is_done(agent := env.agent_selection):
            observations[agent] = env.observe(agent)
            env.step(None)
        # Only now, since an agent's mask may depend on whose turn it is.
        observations |= {agent: env.observe(agent) for agent in env.agents}
        asked = [env.agent_selection] if env.agents else []
        return Outcome(asked, observations, infos | dict(env.infos), rewards, not env.agents, cut_short)


class OnDemand(Parallel):
    """Steps RLlib's MultiAgentEnv. Those that get an observation are asked, unless they have left."""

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
        self._came, self._left = set(observations), set[Any]()
        return Outcome(_unless_busy(observations, infos), observations, infos, {})

    def step(self, actions: ByAgent) -> Outcome:
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        self._came.update(observations)
        before = self._came - self._left
        self._left.update(agent for agent in self.agents if terminations.get(agent) or truncations.get(agent))
        terminated, truncated = bool(terminations.get(_ALL)), bool(truncations.get(_ALL))
        # An env that says it is not over may yet bring in the agents that have not come.
        awaited = self.agents if _ALL in terminations else self._came
        over = terminated or truncated or self._left.issuperset(awaited)
        # The agents' own flags come first: RLlib's make_multi_agent sets both of `__all__` at a time limit.
        cut = [
            not terminations.get(agent, terminated) and (truncations.get(agent) or (truncated and not terminated))
            for agent in before or [_ALL]
        ]
        asked = _unless_busy((agent for agent in observations if agent not in self._left), infos)
        return Outcome(asked, observations, infos, rewards, over, any(cut))


def _any_cut_short(agents: Iterable[Any], terminations: ByAgent, truncations: ByAgent) -> bool:
    return any(truncations.get(agent) and not terminations.get(agent) for agent in agents)


def _unless_busy(agents: Iterable[Any], infos: ByAgent) -> list[Any]:
    """Leaves out the agents whose own info says that they do not act."""
    return [agent for agent in agents if not isinstance(own := infos.get(agent), Mapping) or own.get("acts", True)]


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
