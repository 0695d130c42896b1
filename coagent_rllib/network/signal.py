"""Where the env says who must decide, what is legal, and how long a step took."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.parsing import values


@dataclass(frozen=True)
class Signal:
    source: str  # key (of a Dict observation), info, or either
    path: tuple[str, ...]

    @classmethod
    def read(cls, data: Any, key: str) -> "Signal":
        if isinstance(data, Signal):
            return data
        if not isinstance(data, Mapping) or len(data) != 1:
            raise CoagentError(
                f"{key} must say where the env gives it, as {{info: NAME}} or, in a Dict observation, {{key: NAME}}. "
                f"It is {brief(data)}.",
                (key,),
            )
        ((source, given),) = values.mapping(data, key, ("key", "info")).items()
        path = tuple(values.text(part, source) for part in values.items(given, source))
        if not path:
            raise CoagentError(f"the {source} of {key} is empty. Give a key, or a list of keys.", (key, source))
        return cls(source, path)

    def to_data(self) -> dict[str, Any]:
        return {self.source: self.path[0] if len(self.path) == 1 else list(self.path)}

    def __str__(self) -> str:
        keys = "".join(f"[{key!r}]" for key in self.path)
        return {"key": f"obs{keys}", "info": f"info{keys}"}.get(self.source, f"info{keys} or obs{keys}")


# Keys of an agent's info in a joint env.
ACTS = "acts"  # whether its next action counts
WOULD_ACT = "would_act"  # at a time limit: true if its next action would have counted
AGENT_REWARD = "agent_reward"  # what it has just earned
ACTION_MASK = Signal("either", ("action_mask",))  # what `action_mask: true` reads
