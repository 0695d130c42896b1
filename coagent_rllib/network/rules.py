"""Describes when a coagent executes. `engine.execution` applies these rules."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from gymnasium.spaces import Discrete, Space

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.signal import Signal
from coagent_rllib.parsing import limits, values


class Rule(ABC):
    """The attributes say what a rule depends on, so that other code need not ask for its type."""

    always: Any = False
    period: Any = 1  # in atomic steps
    trigger: Any = None  # the coagent whose output decides
    signal: Any = None  # of the env, that decides
    reads_inputs = False  # and the step count

    @abstractmethod
    def to_data(self) -> Any:
        """Returns what stands under `execute` in a file."""


@dataclass(frozen=True)
class Probability(Rule):
    probability: float

    always = property(lambda self: self.probability == 1)

    def __str__(self) -> str:
        return "always" if self.always else f"probability {self.probability:g}"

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

    period = property(lambda self: self.every)

    def __str__(self) -> str:
        return f"every {self.every:,}" + (f", offset {self.offset:,}" if self.offset else "")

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

    trigger = property(lambda self: self.when)

    def __str__(self) -> str:
        return f"when {self.when} = {self.equals}"

    def to_data(self) -> dict[str, Any]:
        return {"when": self.when, "equals": self.equals}


@dataclass(frozen=True)
class Flag(Rule):
    """Executes when the env says so. `flag` is `{"info": PATH}`, or `{"key": PATH}` in a Dict observation."""

    flag: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "flag", Signal.read(self.flag, "flag"))

    signal = property(lambda self: self.flag)

    def __str__(self) -> str:
        return f"flag {self.flag}"

    def to_data(self) -> dict[str, Any]:
        return {"flag": self.flag.to_data()}


@dataclass(frozen=True)
class Function(Rule):
    """Executes with the probability that the user's `function(inputs, step)` gives."""

    function: Callable[[dict[str, Any], Any], Any]

    reads_inputs = True

    def __str__(self) -> str:
        return "by a function"

    def to_data(self) -> Any:
        return self.function


Chance = Probability  # as checkpoints of 0.1 may name it


def read_rule(data: Any) -> Rule:
    if isinstance(data, Rule):
        return data
    if callable(data):
        return Function(data)
    if not isinstance(data, Mapping):
        return Probability(values.number(data, "execute", 0, 1))
    data = values.mapping(data, "execute", ("every", "offset", "when", "equals", "flag"))
    if "flag" in data:
        return Flag(**values.mapping(data, "execute with 'flag'", ("flag",)))
    if "every" in data:
        return Every(**values.mapping(data, "execute with 'every'", ("every", "offset")))
    if "when" in data:
        return When(**values.mapping(data, "execute with 'when'", ("when", "equals")))
    raise CoagentError(f"execute needs 'every', 'when' or 'flag', but is {brief(data)}.", ("execute",))
