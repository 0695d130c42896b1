"""When a coagent executes. Each rule gives probabilities for a whole batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import Discrete, Space

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network import limits, values
from coagent_rllib.network.signal import Signal


class Moment(Protocol):
    """What a rule may look at, for N envs."""

    step: np.ndarray  # [N] atomic steps since the episode began
    executed: dict[str, np.ndarray]  # [N, units] for each coagent

    def gave(self, name: str, value: int) -> np.ndarray:
        """[N, units]: whether that coagent executed on this atomic step and gave `value`."""

    def flagged(self, name: str) -> np.ndarray:
        """[N, units]: that coagent's flag."""

    def natural_inputs(self, name: str) -> dict[str, Any]:
        """That coagent's inputs by name, as batches of values of their spaces."""


class Rule(ABC):
    @abstractmethod
    def chance(self, moment: Moment, name: str) -> float | np.ndarray:
        """The probability that coagent `name` executes: a number, or an array [N, 1 or units]."""

    @abstractmethod
    def to_data(self) -> Any:
        """What stands under `execute` in a file."""


@dataclass(frozen=True)
class Chance(Rule):
    probability: float

    def chance(self, moment: Moment, name: str) -> float:
        return self.probability

    def to_data(self) -> float:
        return self.probability


@dataclass(frozen=True)
class Every(Rule):
    """Executes on atomic steps `offset`, `offset + every`, ..., counted from 0 in each episode."""

    every: int
    offset: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "every", values.whole(self.every, "every", 1, limits.PERIOD))
        object.__setattr__(self, "offset", values.whole(self.offset, "offset", 0, self.every - 1))

    def chance(self, moment: Moment, name: str) -> np.ndarray:
        return (moment.step % self.every == self.offset)[:, None]

    def to_data(self) -> dict[str, int]:
        return {"every": self.every, "offset": self.offset}


@dataclass(frozen=True)
class When(Rule):
    """Executes when coagent `when` has executed on this atomic step and given `equals`."""

    when: str
    equals: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "when", values.text(self.when, "when"))
        object.__setattr__(self, "equals", values.whole(self.equals, "equals"))

    def check(self, output: Space) -> None:
        if not (isinstance(output, Discrete) and 0 <= self.equals - int(output.start) < int(output.n)):
            raise CoagentError(
                f"it waits for {self.when!r} to give {self.equals}, but that coagent's output is {brief(output)}. "
                "Name a Discrete coagent, and one of its values under 'equals'.",
                ("execute",),
            )

    def chance(self, moment: Moment, name: str) -> np.ndarray:
        return moment.gave(self.when, self.equals)

    def to_data(self) -> dict[str, Any]:
        return {"when": self.when, "equals": self.equals}


@dataclass(frozen=True)
class Flag(Rule):
    """Executes when the env says so. `flag` is `{"info": PATH}`, or `{"key": PATH}` in a Dict observation."""

    flag: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "flag", Signal.read(self.flag, "flag"))

    def chance(self, moment: Moment, name: str) -> np.ndarray:
        return moment.flagged(name)

    def to_data(self) -> dict[str, Any]:
        return {"flag": self.flag.to_data()}


@dataclass(frozen=True)
class Function(Rule):
    """The user's `function(inputs, step)`."""

    function: Callable[[dict[str, Any], np.ndarray], Any]

    def chance(self, moment: Moment, name: str) -> np.ndarray:
        size, units = moment.executed[name].shape
        given = self.function(moment.natural_inputs(name), moment.step.copy())
        try:
            chance = np.asarray(given, np.float64)
        except (TypeError, ValueError):
            chance = np.array(np.nan)
        if chance.shape not in ((), (size,), (size, 1), (size, units)) or not ((chance >= 0) & (chance <= 1)).all():
            raise CoagentError(
                f"coagent {name!r}: its execute function must return a probability from 0 to 1 for each of "
                f"{size} rows{f' (or rows and {units} units)' if units > 1 else ''}, but returned {brief(given)}."
            )
        return chance.reshape(size, -1) if chance.ndim else np.full((size, 1), chance)

    def to_data(self) -> Any:
        return self.function


ALWAYS = Chance(1.0)


def read_rule(data: Any) -> Rule:
    if isinstance(data, Rule):
        return data
    if callable(data):
        return Function(data)
    if not isinstance(data, Mapping):
        return Chance(values.number(data, "execute", 0, 1))
    data = values.mapping(data, "execute", ("every", "offset", "when", "equals", "flag"))
    if "flag" in data:
        return Flag(**values.mapping(data, "execute with 'flag'", ("flag",)))
    if "every" in data:
        return Every(**values.mapping(data, "execute with 'every'", ("every", "offset")))
    if "when" in data:
        return When(**values.mapping(data, "execute with 'when'", ("when", "equals")))
    raise CoagentError(f"execute needs 'every', 'when' or 'flag', but is {brief(data)}.", ("execute",))
