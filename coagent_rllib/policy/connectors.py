"""What a policy knows of the RLlib connectors that it was trained behind."""

from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any, NamedTuple

from gymnasium import Space

from coagent_rllib.errors import CoagentError
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.policy.filters import Filters

HOW_TO_PASS = "CoagentPolicy.load(path, config=config), with the RLlib config that trained it"


class Piece(NamedTuple):
    name: str
    state: Any  # None if a file could not hold it


@dataclass(frozen=True, eq=False)
class Connectors:
    observation_space: Space  # the env's own
    by_turns: bool = False  # they saw each coagent's inputs, and not the env's observation
    env_to_module: tuple[Piece, ...] = ()
    module_to_env: tuple[Piece, ...] = ()
    need_code: bool = False  # else `filters` does all that they did
    filters: Filters = field(default_factory=Filters)
    running: Any = None  # the connectors themselves, which need Ray: see `rllib.policy_connectors`

    @property
    def names(self) -> list[str]:
        return [piece.name for piece in (*self.env_to_module, *self.module_to_env)]

    @property
    def obstacle(self) -> str:
        return f"this policy was trained behind the connectors {', '.join(self.names)}, which are Python code"


# The plugin registers both for RLlib's classes, which this folder cannot import.
@singledispatch
def carried(algorithm: Any, wiring: Wiring) -> Connectors:
    """Makes a frozen copy of an Algorithm's connectors."""
    raise CoagentError(f"{type(algorithm).__name__} is not an Algorithm that trains a coagent network.")


@singledispatch
def rebuilt(config: Any, wiring: Wiring, stored: Connectors) -> Connectors:
    """Returns the connectors that a config builds, in the stored state."""
    raise CoagentError(
        f"config must be the RLlib config that trained the policy, such as with_coagents returns, but is a "
        f"{type(config).__name__}."
    )
