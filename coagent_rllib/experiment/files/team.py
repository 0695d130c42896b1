"""Completes `network: team` with what the env knows: who the agents are, and which have masks."""

from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from coagent_rllib import architectures
from coagent_rllib.errors import CoagentError, brief, located, warn
from coagent_rllib.network.signal import ACTS
from coagent_rllib.parsing import values
from coagent_rllib.simulators.teams.joint import mask_width

_FIX = "Name a PettingZoo env, a MultiAgentEnv, or a Gymnasium env with Tuples or Dicts by agent."


def completed(network: Any, make_env: Callable[[], gym.Env]) -> Any:
    """Fills in a team's agents and masks from the env. Any other network comes back as it is, and needs no env."""
    given = {"architecture": network} if isinstance(network, str) else network
    if not (isinstance(given, Mapping) and "architecture" in given):
        return network
    with located("network"):
        name = values.choice(given["architecture"], "architecture", architectures.__all__)
    missing = [key for key in ("agents", "masks") if given.get(key) is None]
    if name != "team" or not missing:
        return network
    with closing(make_env()) as env:
        found = _team_of(env, given.get("acts", ACTS))
    return {**given, **{key: found[key] for key in missing}}


def is_team(env: gym.Env) -> bool:
    """Says whether an env has its spaces by agent, and tells who acts, as every joined multi-agent env does."""
    if not (isinstance(env.action_space, spaces.Dict) and isinstance(env.observation_space, spaces.Dict)):
        return False
    _, info = env.reset(seed=0)
    return all(isinstance(info.get(agent), Mapping) and ACTS in info[agent] for agent in env.action_space)


def _team_of(env: gym.Env, acts: Any) -> dict[str, Any]:
    actions, observations = env.action_space, env.observation_space
    if not (isinstance(actions, spaces.Dict) and isinstance(observations, spaces.Dict)):
        key, space = ("observation", observations) if isinstance(actions, spaces.Dict) else ("action", actions)
        raise CoagentError(
            f"a team needs an env whose {key} is a Dict by agent, but this one's is {brief(space)}. {_FIX}",
            ("network",),
        )
    _, info = env.reset(seed=0)
    for agent in actions:
        if not (isinstance(info.get(agent), Mapping) and (ACTS in info[agent] or acts != ACTS)):
            raise CoagentError(
                f"a team reads who must decide from info[{agent!r}]['acts'], but the env's first info is "
                f"{brief(info)}. Let the env give it. Or: {_FIX}",
                ("network",),
            )
    discrete = [agent for agent in actions if mask_width(actions[agent])]
    shown = [agent for agent in discrete if "action_mask" in info[agent]]
    # An env that gives masks may leave out those of the agents that do not act yet.
    masked = [agent for agent in discrete if agent in shown or (shown and not info[agent].get(ACTS))]
    for agent in discrete:
        seen = observations.spaces.get(agent)
        if agent not in masked and isinstance(seen, spaces.Dict) and "action_mask" in seen.spaces:
            warn(f"a team ignores the mask in the observation of {agent!r}. Give it as info[{agent!r}]['action_mask'].")
    masks = [str(agent) for agent in masked] if 0 < len(masked) < len(actions) else bool(masked)
    return {"agents": [str(agent) for agent in actions], "masks": masks}
