"""The probability that a coagent executes, what the user's functions give, and the finite clock that these need."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from coagent_rllib.analysis.augmented.env_signals import EnvSignals
from coagent_rllib.analysis.augmented.inputs import Inputs
from coagent_rllib.analysis.augmented.variables import Combinations, Variable, delivers, outputs
from coagent_rllib.engine.functions import FunctionCall
from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.network import about
from coagent_rllib.network.rules import Every, Flag, Function, Probability, When
from coagent_rllib.parsing import limits

PROBED_STEPS = 2048  # every one of these; the later half must repeat
FUNCTION_INPUTS = 20_000  # combinations of one function's inputs
_FAR_STEPS = np.geomspace(PROBED_STEPS, 10**6, 128).astype(np.int64)  # spot checks
_TOLERANCE = 1e-8
_FIRST_STEPS = 64
_ROWS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Cycle:
    """A clock that counts `lead` atomic steps, and then goes round `period` more for ever."""

    lead: int
    period: int

    def reading(self, step: np.ndarray) -> np.ndarray:
        return np.where(step < self.lead, step, self.lead + (step - self.lead) % self.period)

    @property
    def clock(self) -> Variable:
        return Variable("@clock", self.lead + self.period)


def find_cycle(inputs: Inputs) -> Cycle:
    """Returns the shortest clock that tells all that the network's rules ask of the step count."""
    lead, period = 0, inputs.wiring.network.substeps
    for node in inputs.wiring.nodes.values():
        rule = node.coagent.execute
        with about(node.name):
            own = Cycle(0, rule.every if isinstance(rule, Every) else 1)
            cycles = [_probe(node, inputs, partial(_call, rule), "execute") if isinstance(rule, Function) else own]
            cycles += [_probe(node, inputs, legal, "mask")] if isinstance(node.coagent.mask, Function) else []
        for own in cycles:
            lead = max(lead, own.lead, int(node.coagent.execute_first))
            period = math.lcm(period, own.period)
    return Cycle(lead, period)


def deciders(node: Node, unit: int, inputs: Inputs) -> list[Variable]:
    """Returns the variables, apart from the clock and the env's state, on which a unit's execution depends."""
    rule = node.coagent.execute
    if isinstance(rule, When):
        trigger = inputs.wiring.nodes[rule.when]
        return [delivers(trigger, unit % trigger.units), outputs(trigger)[unit % trigger.units]]
    return inputs.variables(node) if isinstance(rule, Function) else []


def execution_probability(
    node: Node, unit: int, inputs: Inputs, signals: EnvSignals, among: Combinations, clock: Variable
) -> np.ndarray:
    rule = node.coagent.execute
    step = among[clock]
    if isinstance(rule, Probability):
        probability = np.full(among.size, rule.probability)
    elif isinstance(rule, Every):
        probability = 1.0 * (step % rule.every == rule.offset)
    elif isinstance(rule, When):
        delivered, output = deciders(node, unit, inputs)
        probability = (
            1.0 * among[delivered] * (among[output] + inputs.wiring.nodes[rule.when].shown.low[0] == rule.equals)
        )
    elif isinstance(rule, Flag):
        probability = 1.0 * signals.flags[node.name].values[among[inputs.state], unit]
    elif isinstance(rule, Function):
        probability = _call(rule, node, inputs, among, np.arange(among.size), step)[:, unit]
    else:
        raise CoagentError(f"the exact solver does not know the execute rule {brief(rule)}. Write it as a function.")
    return np.where(step == 0, 1.0, probability) if node.coagent.execute_first else probability


def _call(
    rule: Function, node: Node, inputs: Inputs, among: Combinations, chosen: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Calls the user's function, and returns probabilities [chosen, units]."""
    given = np.asarray(rule.function(inputs.values(node, among, chosen), step.copy()), np.float64)
    fits = given.shape in ((), step.shape, (len(step), 1), (len(step), node.units))
    if not (fits and ((given >= 0) & (given <= 1)).all()):
        raise CoagentError(
            f"its execute function must return a probability from 0 to 1 for each of {len(step)} rows, "
            f"but returned {brief(given)}."
        )
    return np.broadcast_to(given.reshape(len(step), -1) if given.ndim else given, (len(step), node.units))


def legal(node: Node, inputs: Inputs, among: Combinations, chosen: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Calls the user's mask function, and returns booleans [chosen, units, outputs]."""
    assert isinstance(node.coagent.mask, Function)
    given = node.coagent.mask.function(inputs.values(node, among, chosen), step.copy())
    width = node.output.features
    masks = np.concatenate(given, axis=-1) if isinstance(given, tuple) else np.asarray(given)
    if masks.shape not in ((width,), (len(step), width), (len(step), 1, width), (len(step), node.units, width)):
        raise CoagentError(
            f"its mask function must return {width} booleans for each of {len(step)} rows, but returned {brief(given)}."
        )
    return np.broadcast_to((masks[:, None] if masks.ndim == 2 else masks) != 0, (len(step), node.units, width))


def function_outputs(node: Node, inputs: Inputs, among: Combinations) -> np.ndarray:
    """Calls a coagent that is a function, and returns its raw output in each combination: [among, components]."""
    own = Combinations(inputs.variables(node))
    call = FunctionCall(inputs.wiring, node)
    with about(node.name):
        limits.require_within(own.size, FUNCTION_INPUTS, "input values of its function", "Give it fewer inputs.")
    given, again = (call(inputs.values(node, own, np.arange(own.size)), own.size) for _ in range(2))
    if not np.array_equal(given, again):
        raise CoagentError(
            f"coagent {node.name!r}: the exact solver needs a function that depends on its inputs alone, "
            "but this one gave two outputs for the same."
        )
    return given[among.number_in(own), 0].astype(np.int64)


def answers_of(node: Node, inputs: Inputs, among: Combinations) -> np.ndarray:
    """Returns all that a coagent's own, execute and mask functions give, side by side for each combination."""
    limits.require_within(among.size, FUNCTION_INPUTS, "input values of its function", "Give it fewer inputs.")
    everyone = np.arange(among.size)
    found = [] if node.coagent.learns else [function_outputs(node, inputs, among)]
    for step in (np.full(among.size, step) for step in (*range(_FIRST_STEPS), PROBED_STEPS)):
        if isinstance(rule := node.coagent.execute, Function):
            found.append(_call(rule, node, inputs, among, everyone, step))
        if isinstance(node.coagent.mask, Function):
            found.append(legal(node, inputs, among, everyone, step).reshape(among.size, -1))
    return np.concatenate(found, axis=1)


def _probe(node: Node, inputs: Inputs, call: Callable[..., np.ndarray], key: str) -> Cycle:
    among = Combinations(inputs.variables(node))
    limits.require_within(among.size, FUNCTION_INPUTS, f"input values of its {key} function", "Give it fewer inputs.")
    steps = np.concatenate([np.arange(PROBED_STEPS), _FAR_STEPS])
    # A random projection stands in for each step's table of probabilities, which need not all be kept.
    weights = np.random.default_rng(0).uniform(
        1, 2, among.size * node.units * (node.output.features if key == "mask" else 1)
    )
    marks = []
    for part in np.array_split(steps, 1 + len(steps) * among.size // _ROWS_AT_ONCE):
        probabilities = call(node, inputs, among, np.tile(np.arange(among.size), len(part)), part.repeat(among.size))
        marks.append(probabilities.reshape(len(part), -1) @ weights)
    near, far = np.split(np.concatenate(marks), [PROBED_STEPS])
    for period in range(1, PROBED_STEPS // 4 + 1):
        differs = np.flatnonzero(np.abs(near[period:] - near[:-period]) > _TOLERANCE)
        cycle = Cycle(int(differs.max(initial=-1)) + 1, period)
        if cycle.lead <= PROBED_STEPS // 2 and np.abs(near[cycle.reading(_FAR_STEPS)] - far).max() <= 100 * _TOLERANCE:
            return cycle
    raise CoagentError(
        f"the exact solver needs its {key} function to repeat in the step count, from step {PROBED_STEPS // 2} at "
        f"the latest and with a period of at most {PROBED_STEPS // 4}, but it does not. Cap the count, as in "
        "np.minimum(step, 100).",
        ("execute",),
    )
