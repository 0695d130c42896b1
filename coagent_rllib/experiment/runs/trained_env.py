"""The env that a policy was trained on, made again from what the policy keeps, with the user's changes."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

from coagent_rllib import architectures
from coagent_rllib.errors import CoagentError, brief, located, suggest
from coagent_rllib.experiment.files.document import Document
from coagent_rllib.experiment.files.env_settings import read_env_settings
from coagent_rllib.experiment.files.reader import with_override
from coagent_rllib.experiment.files.team import completed
from coagent_rllib.network.functions import function_modules
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network
from coagent_rllib.network.rules import Flag
from coagent_rllib.parsing import values
from coagent_rllib.parsing.plain_data import holds_python
from coagent_rllib.parsing.spaces import alike
from coagent_rllib.policy.trained import CoagentPolicy
from coagent_rllib.simulators.registry import EnvId, maker
from coagent_rllib.simulators.source_digests import read_digests, warn_of_changes
from coagent_rllib.simulators.vector_envs import COUNT_KEY, MODE_KEY, CopyPlan, Maker, name_of, one_copy
from coagent_rllib.simulators.wrappers import read_wrappers

_SETTABLE = ("env_config", f"config.{COUNT_KEY}", f"config.{MODE_KEY}")


@dataclass(frozen=True)
class TrainedEnv:
    id: EnvId
    settings: dict[str, Any]
    copies: CopyPlan
    lost_folder: str | None = None  # where the user's modules lay in training, if they are nowhere to be found

    @classmethod
    def of(cls, policy: CoagentPolicy, overrides: Sequence[str] = ()) -> "TrainedEnv":
        """`overrides` are of the form KEY=VALUE, with the keys of an experiment file."""
        if not ((stored := policy.trained_on) and isinstance(stored.get("id"), str)):
            raise CoagentError(
                "this policy was trained on an env with no id. Run it in Python, with CoagentPolicy.load."
            )
        places = [Path(str(stored.get("folder") or ".")), Path.cwd()]
        env = EnvId.among(
            stored["id"], read_wrappers(stored.get("wrappers")), places, function_modules(policy.network.to_dict())
        )
        if isinstance(policy.wiring.action_space, gym.spaces.Dict):
            env = env.for_network(policy.network)
        if stored.get("folder"):
            warn_of_changes(read_digests(stored.get("digests")), env.digests, env.folder)
        # A policy of an earlier release does not know its copies, and every env allows one.
        data = {"env_config": stored.get("config"), "config": stored.get("copies") or {COUNT_KEY: 1}}
        document = Document(data, "the policy")
        for override in overrides:
            document = with_override(document, _settable(override))
        with document.blamed():
            settings = _changed(env, document)
            with located("config"):
                copies = CopyPlan.read(values.mapping(document.data["config"], "config"), 1)
        return cls(env, settings, copies, None if env.folder else stored.get("folder"))

    @property
    def name(self) -> str:
        return name_of(self.id)

    def maker(self, **settings: Any) -> Maker:
        return partial(_made, maker(self.id, self.settings | settings), self.lost_folder)

    def one(self, **settings: Any) -> gym.Env:
        return one_copy(self.maker(**settings), self.name, self.copies.apart(self.name))

    def fitted(self, policy: CoagentPolicy) -> CoagentPolicy:
        """Returns the policy if it fits the env. A team that shares one policy is seated anew for other agents."""
        with closing(self.one()) as env:
            found = env.observation_space, env.action_space
        due = policy.connectors.observation_space, policy.wiring.action_space
        if all(map(alike, found, due)):
            return policy
        if (team := _shared_team(policy)) and all(isinstance(space, gym.spaces.Dict) for space in found):
            wiring = Wiring(architectures.resolve(completed(team, self.one)), *found)
            if _interfaces(wiring) == _interfaces(policy.wiring):
                return CoagentPolicy(wiring, policy.acting_models, policy.trained_on)
        side = int(alike(found[0], due[0]))
        raise CoagentError(
            f"{self.name} has the {('observation', 'action')[side]}_space {brief(found[side])}, but the policy was "
            f"made for {brief(due[side])}. Use the env_config that it was trained on. Only a team with shared: true "
            "can play with other agents, and only if each has the same spaces as in training."
        )


def _made(make: Maker, lost_folder: str | None) -> gym.Env:
    try:
        return make()
    except CoagentError as error:
        if lost_folder:
            raise CoagentError(f"{error} In training, your modules lay in {lost_folder}.") from error
        raise


def _settable(override: str) -> str:
    key = override.partition("=")[0].strip()
    if key in (COUNT_KEY, MODE_KEY):
        return f"config.{override.lstrip()}"
    if "=" in override and key not in _SETTABLE and not key.startswith("env_config."):
        raise CoagentError(
            "--set cannot change a trained policy, only its env_config, its copies and a coagent's latency, "
            f"concurrency, max_age or simulated, so not {brief(key)}. {suggest(key, _SETTABLE)}"
        )
    return override


def _changed(env: EnvId, document: Document) -> dict[str, Any]:
    """Returns the env's settings. Those that --set gave are read as a file's are, and the others stay as stored."""
    settings = values.mapping(document.data["env_config"], "env_config")
    whole = document.places.get(("env_config",)) == "--set env_config"
    given = {key: value for key, value in settings.items() if whole or ("env_config", str(key)) in document.places}
    for key in [key for key, value in settings.items() if holds_python(value)]:
        raise CoagentError(
            f"env_config.{key} was a Python object, which a file cannot hold. Give it with --set env_config.{key}=..., "
            "or run the policy in Python, with CoagentPolicy.load."
        )
    return {key: value for key, value in settings.items() if key not in given} | read_env_settings(
        env, given, document.loose
    )


def _shared_team(policy: CoagentPolicy) -> dict[str, Any] | None:
    """Returns the arguments of `team`, but for its agents, if that gives the policy's network."""
    network: Network = policy.network
    if not isinstance(network.action, dict) or policy.connectors.names:
        return None
    coagents = {agent: network.coagents.get(str(name)) for agent, name in network.action.items()}
    masks = [agent for agent, coagent in coagents.items() if coagent and coagent.mask]
    model = next(iter(network.coagents.values())).model
    team = {"architecture": "team", "shared": True, "model": model, "duration": network.duration}
    first = next(iter(coagents.values()))
    team["reward"] = "own" if first and first.reward else network.team_reward
    if first and first.idle and isinstance(first.execute, Flag):
        team["acts"] = str(first.execute.signal.path[-1])
    return team if architectures.resolve({**team, "agents": list(coagents), "masks": masks}) == network else None


def _interfaces(wiring: Wiring) -> dict[str, Any]:
    return {
        name: ([(segment.width, tuple(segment.sizes)) for segment in own.segments], own.mask_width, own.output.space)
        for name, own in wiring.blueprints.items()
    }
