"""A network of coagents: its description, checked as far as is possible without an env."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from gymnasium.spaces import Box

from coagent_rllib.errors import CoagentError, brief, located, suggest, warn
from coagent_rllib.network.coagent import (
    AGE,
    AHEAD,
    ALIKE,
    LAST_REWARD,
    PREV,
    SUFFIXES,
    CheckedCoagent,
    Coagent,
    sender_of,
    to_data,
)
from coagent_rllib.network.layout.actions import action_coagents, read_action
from coagent_rllib.network.model_checks import declared_traits, require_alike, require_discrete_inputs
from coagent_rllib.network.order import execution_order, layers
from coagent_rllib.network.rules import When
from coagent_rllib.network.sections import about, read_coagents, read_views
from coagent_rllib.network.signal import Signal
from coagent_rllib.network.views import View
from coagent_rllib.parsing import limits, values
from coagent_rllib.parsing.names import check_names

_KEYS = ("coagents", "action", "views", "substeps", "action_mask", "duration", "team_reward")


def agent_names(name: str, coagent: CheckedCoagent) -> list[str]:
    """Returns the coagent's name, or one name for each of its units."""
    return [name] if coagent.units is None else [f"{name}_{unit}" for unit in range(coagent.units)]


class Network:
    """An immutable graph of coagents. It holds no weights. docs/reference.md explains each argument."""

    coagents: Mapping[str, CheckedCoagent]
    views: Mapping[str, View]
    substeps: int
    action_mask: bool
    duration: Signal | None
    team_reward: str | tuple[str, ...]
    order: tuple[str, ...]
    layers: tuple[tuple[str, ...], ...]
    _action: Any

    def __init__(
        self,
        coagents: Mapping[str, Coagent | Mapping[str, Any]],
        action: Any,
        views: Mapping[str, Any] | None = None,
        substeps: int = 1,
        action_mask: bool = False,
        duration: Any = None,
        team_reward: Any = "mean",
    ) -> None:
        vars(self).update(
            coagents=MappingProxyType(read_coagents(coagents)),
            views=MappingProxyType(read_views(views)),
            substeps=values.whole(substeps, "substeps", 1, limits.SUBSTEPS),
            action_mask=values.flag(action_mask, "action_mask"),
            duration=None if duration is None else Signal.read(duration, "duration"),
            team_reward=read_team_reward(team_reward, "team_reward"),
        )
        with located("action"):
            vars(self)["_action"] = read_action(action, self.coagents)
        units = {name: coagent.units for name, coagent in self.coagents.items()}
        check_names(units, self.views, {name: self.policy_of(name) for name in self.coagents})
        acting = set(action_coagents(self._action))
        corrected = {coagent.adds_to for coagent in self.coagents.values()}
        needs = {}
        for name, coagent in self.coagents.items():
            with about(name):
                needs[name] = self._inputs_needed(name, coagent) + self._others_needed(name, coagent)
        for name, coagent in self.coagents.items():
            with about(name):
                if coagent.output is None and name not in acting and name not in corrected:
                    raise CoagentError("it has no output and is no part of the action. Add one, such as 'output: 2'.")
                if coagent.idle is not None and name not in acting:
                    raise CoagentError(
                        "idle says what the env gets, but it is no part of the action. Remove it.", ("idle",)
                    )
            _warn_of_unused_keys(name, coagent)
        triggers = {name: c.execute.trigger for name, c in self.coagents.items() if c.execute.trigger}
        bases = {name: c.adds_to for name, c in self.coagents.items() if c.adds_to}
        order = execution_order(needs, triggers, bases)
        vars(self).update(order=order, layers=layers(needs, order))
        self._check_models()

    @classmethod
    def from_dict(cls, mapping: Mapping[str, Any]) -> "Network":
        data = values.mapping(mapping, "a network", _KEYS)
        given: dict[str, Any] = {"coagents": None, "action": None} | {k: v for k, v in data.items() if v is not None}
        return cls(**given)

    def to_dict(self) -> dict[str, Any]:
        """Returns plain data, but for any Python functions and modules, which stay as they are."""
        data = {"coagents": {name: to_data(coagent) for name, coagent in self.coagents.items()}, "action": self.action}
        if self.views:
            data["views"] = {name: view.to_data() for name, view in self.views.items()}
        if self.substeps != 1:
            data["substeps"] = self.substeps
        if self.action_mask:
            data["action_mask"] = True
        if self.duration is not None:
            data["duration"] = self.duration.to_data()
        if self.team_reward != "mean":
            data["team_reward"] = self.team_reward if isinstance(self.team_reward, str) else list(self.team_reward)
        return data

    @property
    def action(self) -> Any:
        return read_action(self._action, self.coagents)  # a copy

    @property
    def policies(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.policy_of(name) for name, coagent in self.coagents.items() if coagent.learns))

    def policy_of(self, name: str) -> str:
        policy = self.coagents[name].policy
        return name if policy is None or policy == ALIKE else policy  # until the spaces are known

    def require_learner(self) -> None:
        """Refuses a network that can only be run, and not trained."""
        if not self.policies:
            raise CoagentError(
                "every coagent is a function, so nothing learns. Add one without. To run it as it is, use "
                "CoagentPolicy.untrained or 'coagent evaluate FILE'.",
                ("coagents",),
            )

    def _inputs_needed(self, name: str, coagent: CheckedCoagent) -> list[str]:
        """Returns the coagents that must take their turn first, since it reads them."""
        needs = []
        for source in coagent.inputs:
            of_the_env = source in ("obs", LAST_REWARD) or source in self.views
            if of_the_env:
                continue
            if (sender := sender_of(source)) not in self.coagents:
                suffixed = [other + suffix for suffix in SUFFIXES for other in self.coagents]
                known = ["obs", *self.views, *self.coagents, LAST_REWARD, *suffixed]
                raise CoagentError(f"unknown input {brief(source)}. {suggest(source, known)}", ("inputs",))
            if source.endswith(AHEAD) and (base := self.coagents[sender].adds_to):
                raise CoagentError(
                    f"{sender!r} adds to {base!r} step by step, so {source} is not known yet. Read {base}{AHEAD}.",
                    ("inputs",),
                )
            if source not in (sender + PREV, name + AGE, name + AHEAD):  # its own stand as they were before its turn
                needs.append(sender)
        return needs

    def _others_needed(self, name: str, coagent: CheckedCoagent) -> list[str]:
        """Returns the coagent that it adds to, and the one that triggers it."""
        needs = []
        if (base := coagent.adds_to) is not None:
            if base == name or base not in self.coagents:
                others = [other for other in self.coagents if other != name]
                raise CoagentError(
                    f"adds_to names no other coagent: {brief(base)}. {suggest(base, others)}", ("adds_to",)
                )
            if (self.coagents[base].units or 1) not in (1, coagent.units):
                raise CoagentError(f"it adds to the population {base!r}. Give both the same units.", ("adds_to",))
            needs.append(base)
        if isinstance(coagent.execute, When):
            trigger = coagent.execute.when
            if trigger not in self.coagents:
                raise CoagentError(
                    f"when names no coagent: {brief(trigger)}. {suggest(trigger, self.coagents)}", ("execute",)
                )
            if (output := self.coagents[trigger].output) is not None:
                coagent.execute.check(output)
            if (self.coagents[trigger].units or 1) not in (1, coagent.units):
                raise CoagentError(
                    f"when names the population {trigger!r}, which triggers unit by unit. Give both the same units.",
                    ("execute",),
                )
            if coagent.execution_budget and not self.coagents[trigger].learns:
                raise CoagentError(
                    f"execution_budget needs a learned gate, but {trigger!r} is a function. Remove the budget.",
                    ("execution_budget",),
                )
            needs.append(trigger)
        return needs

    def _check_models(self) -> None:
        boxes = {name for name, coagent in self.coagents.items() if isinstance(coagent.output, Box)}
        first: dict[str, str] = {}  # coagent of each policy
        for name, coagent in self.coagents.items():
            with about(name):
                require_discrete_inputs(
                    coagent, (s for s in coagent.inputs if sender_of(s) in boxes or s.endswith(AGE))
                )
                policy = self.policy_of(name)
                if coagent.learns and (other := first.setdefault(policy, name)) != name:
                    require_alike(policy, other, declared_traits(coagent), declared_traits(self.coagents[other]))

    def __setattr__(self, key: str, value: object) -> None:
        raise AttributeError("a Network is immutable. Edit network.to_dict(), and call Network.from_dict().")

    def __delattr__(self, key: str) -> None:
        self.__setattr__(key, None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self.order == other.order and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.order)

    def __repr__(self) -> str:
        return f"Network({', '.join(self.order[:20])}{', ...' if len(self.order) > 20 else ''})"

    def __deepcopy__(self, memo: object) -> "Network":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Checkpoints then depend on the file format alone, and not on the classes inside.
        return _unpickle, (self.to_dict(),)


def _warn_of_unused_keys(name: str, coagent: CheckedCoagent) -> None:
    if coagent.concurrency > 1 and not coagent.latency:
        warn(f"coagent {name!r} has no latency, so its concurrency has no effect.")
    if coagent.simulated and not coagent.latency:
        warn(f"coagent {name!r} has no latency, so simulated has no effect.")
    if coagent.max_age is not None and not coagent.holds:
        warn(f"coagent {name!r} gives a new output on every step, so its max_age has no effect.")
    elif coagent.max_age is not None and coagent.max_age < coagent.latency.low:
        warn(f"no output of coagent {name!r} can show: its max_age is below its latency, and counts from the start.")


def read_team_reward(given: Any, key: str, words: tuple[str, ...] = ("mean", "sum")) -> str | tuple[str, ...]:
    if isinstance(given, str):
        if given.lower() not in words:
            raise CoagentError(
                f"{key} is {brief(given)}. Use {', '.join(words)}, or a list of the agents whose rewards are summed.",
                (key,),
            )
        return given.lower()
    agents = tuple(values.key_text(agent, key) for agent in values.items(given, key))
    if not agents or len(set(agents)) < len(agents):
        raise CoagentError(f"{key} must list each agent whose reward counts once, but is {brief(given)}.", (key,))
    return agents


def _unpickle(data: Mapping[str, Any]) -> Network:
    """Rebuilds a network. Stored checkpoints name this function. Of a classmethod, Ray would store the bytecode."""
    return Network.from_dict(data)
