"""One coagent's description."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from gymnasium import Space
from numpy.typing import ArrayLike

from coagent_rllib.errors import CoagentError, brief, suggest
from coagent_rllib.network.functions import read_function
from coagent_rllib.network.initial import Initial
from coagent_rllib.network.latency import Latency
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.model import Model
from coagent_rllib.network.rules import Function, Rule, read_rule
from coagent_rllib.network.signal import Signal
from coagent_rllib.parsing import limits, values
from coagent_rllib.parsing.names import read_name
from coagent_rllib.parsing.space_data import space_from_data, space_to_data

PREV, AGE, AHEAD = SUFFIXES = "@prev", "@age", "@ahead"  # after a coagent's name, in an input
LAST_REWARD = "reward@last"  # as an input: the team's reward for the last env step, and 0 at first
ALIKE = "@alike"  # as a policy: one for each group of such coagents whose spaces are equal
OMIT = "omit"
Data = Mapping[str, Any]  # a value as a file spells it
_OF_A_LEARNER = ("model", "policy", "units", "mask", "reward")
DEFAULT_SCALE = 0.5


def sender_of(source: str) -> str:
    """Returns an input without `@prev`, `@age` or `@ahead`."""
    name, at, suffix = source.partition("@")
    return name if at + suffix in SUFFIXES else source


@dataclass(frozen=True, eq=False)
class Coagent:
    """A small stochastic learner. docs/reference.md explains each field.

    The `Network` that holds it checks it, so that an error can give its name.
    """

    inputs: Sequence[str] | str = ()
    output: int | Space | Data | None = None
    execute: float | Rule | Callable[..., Any] | Data = 1.0
    initial: str | ArrayLike | Initial | Data = "uniform"
    execute_first: bool = False
    model: str | Callable[..., Any] | Model | Data = "mlp"
    policy: str | None = None
    units: int | None = None
    execution_cost: float = 0.0
    mask: Signal | Function | Callable[..., Any] | Data | None = None
    execution_budget: float | None = None
    reward: Signal | Data | None = None
    idle: str | ArrayLike | Data | None = None
    latency: int | Sequence[float] | Latency | Data = 0
    concurrency: int = 1
    function: str | Callable[..., Any] | None = None
    batched: bool = False
    chunk: int = 1
    adds_to: str | None = None
    scale: float | None = None
    max_age: int | None = None
    simulated: bool = False

    @property
    def learns(self) -> bool:
        return self.function is None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coagent) and to_data(read_coagent(self)) == to_data(read_coagent(other))

    def __hash__(self) -> int:
        return hash(values.items(self.inputs, "inputs"))


class CheckedCoagent(Coagent):
    """A coagent as a `Network` holds it: each field has one type."""

    inputs: tuple[str, ...]
    output: Space | None
    execute: Rule
    initial: Initial
    model: Model
    mask: Signal | Function | None
    reward: Signal | None
    latency: Latency

    @property
    def holds(self) -> bool:
        """Whether an output of an earlier step can show."""
        return bool(self.latency) or not self.execute.always

    @property
    def calls_function(self) -> bool:
        """Whether a function of the user's reads its inputs and the step, to say when it executes or what is legal."""
        return isinstance(self.execute, Function) or isinstance(self.mask, Function)


@contextmanager
def _under(key: str) -> Iterator[None]:
    """Makes the path of any error inside begin with `key`, once."""
    try:
        yield
    except CoagentError as error:
        error.path = error.path if error.path[:1] == (key,) else (key, *error.path)
        raise


def read_coagent(given: Any) -> CheckedCoagent:
    """Checks a Coagent or its mapping."""
    if not isinstance(given, Coagent):
        data = values.mapping(given, "a coagent", [field.name for field in fields(Coagent)])
        given = Coagent(**{key: value for key, value in data.items() if value is not None})
    inputs = tuple(values.text(source, "inputs") for source in values.items(given.inputs, "inputs"))
    if len(set(inputs)) < len(inputs):
        repeated = Counter(inputs).most_common(1)[0][0]
        raise CoagentError(f"inputs lists {brief(repeated)} twice. Remove one.", ("inputs",))
    with _under("model"):
        model = Model.read(given.model)
    for source in set(model.heads) - set(inputs):
        raise CoagentError(f"heads names no input: {brief(source)}. {suggest(source, inputs)}", ("model", "heads"))
    with _under("execute"):
        rule = read_rule(given.execute)
    with _under("initial"):
        initial = Initial.read(given.initial)
    with _under("policy"):
        policy = given.policy if given.policy in (None, ALIKE) else read_name(given.policy, "policy")
    with _under("output"):
        # A copy, since a space can be changed and a network cannot.
        output = None if given.output is None else deepcopy(space_from_data(given.output, "output"))
    with _under("mask"):
        mask = Function(given.mask) if callable(given.mask) else given.mask
        mask = mask if isinstance(mask, Function | None) else Signal.read(mask, "mask")
    with _under("reward"):
        reward = None if given.reward is None else Signal.read(given.reward, "reward")
    with _under("idle"):
        idle = _read_idle(given.idle, 0)
    with _under("latency"):
        latency = Latency.read(given.latency)
    if output is not None and given.adds_to is None:
        initial.check(Output(output))
    checked = CheckedCoagent(
        inputs=inputs,
        output=output,
        execute=rule,
        initial=initial,
        execute_first=values.flag(given.execute_first, "execute_first"),
        model=model,
        policy=policy,
        units=None if given.units is None else values.whole(given.units, "units", 1, limits.UNITS),
        execution_cost=values.number(given.execution_cost, "execution_cost"),
        mask=mask,
        execution_budget=_read_budget(given.execution_budget, rule),
        reward=reward,
        idle=idle,
        latency=latency,
        concurrency=values.whole(given.concurrency, "concurrency", 1, limits.CONCURRENCY),
        function=None if given.function is None else read_function(given.function),
        batched=values.flag(given.batched, "batched"),
        chunk=values.whole(given.chunk, "chunk", 1, limits.CHUNK),
        adds_to=None if given.adds_to is None else values.text(given.adds_to, "adds_to"),
        scale=None if given.scale is None else values.number(given.scale, "scale", 1e-9),
        max_age=None if given.max_age is None else values.whole(given.max_age, "max_age", 0, limits.PERIOD),
        simulated=values.flag(given.simulated, "simulated"),
    )
    _check_combinations(checked)
    return checked


def _check_combinations(checked: CheckedCoagent) -> None:
    if checked.scale is not None and checked.adds_to is None:
        raise CoagentError("scale says how much it adds to another coagent, but it has no adds_to.", ("scale",))
    if checked.chunk > 1 and checked.mask is not None:
        raise CoagentError("a mask says what is legal now, and cannot cover a chunk. Remove either.", ("mask",))
    if checked.chunk > 1 and checked.idle is not None:
        raise CoagentError(
            "idle would stand in for all but one value of each chunk. Use max_age and initial instead.", ("idle",)
        )
    if checked.learns and checked.batched:
        raise CoagentError("batched says how a function is called, but it has none. Remove it.", ("batched",))
    if not checked.learns and (keys := [key for key in to_data(checked) if key in _OF_A_LEARNER]):
        key = keys[0]
        raise CoagentError(f"it is a function, which learns nothing, so {key} has no meaning. Remove either.", (key,))


def _read_idle(given: Any, depth: int) -> Any:
    """Returns plain data: None, `omit`, or numbers that are nested like the output's space."""
    limits.require_within(depth, limits.NESTING, "levels in idle", "Nest it less deeply.")
    if given is None or (isinstance(given, str) and given[:1].isalpha() and not depth):
        return given and values.choice(given, "idle", (OMIT,))
    if isinstance(given, Mapping):
        return {key: _read_idle(part, depth + 1) for key, part in given.items()}
    if isinstance(given, list | tuple) and not all(map(np.isscalar, given)):
        return [_read_idle(part, depth + 1) for part in values.items(given, "idle")]
    return Initial(values.array(given, "idle")).to_data()


def _read_budget(given: Any, rule: Rule) -> float | None:
    if given is None:
        return None
    budget = values.number(given, "execution_budget", 1e-6, 1)
    if rule.trigger is None:
        raise CoagentError(
            f"execution_budget needs a learned gate that a price can act on, but execute is {brief(rule.to_data())}. "
            "Use 'execute: {when: GATE}', or set the rate in the rule itself.",
            ("execution_budget",),
        )
    return budget


def to_data(coagent: CheckedCoagent) -> dict[str, Any]:
    """Returns the mapping of a checked coagent, without the keys that are at their default."""
    data = {
        **vars(coagent),
        "inputs": list(coagent.inputs),
        "output": None if coagent.output is None else space_to_data(coagent.output),
        "execute": coagent.execute.to_data(),
        "initial": coagent.initial.to_data(),
        "model": coagent.model.to_data(),
        "mask": coagent.mask and coagent.mask.to_data(),
        "reward": coagent.reward and coagent.reward.to_data(),
        "idle": deepcopy(coagent.idle),
        "latency": coagent.latency.to_data(),
    }
    return {field.name: data[field.name] for field in fields(Coagent) if data[field.name] != field.default}
