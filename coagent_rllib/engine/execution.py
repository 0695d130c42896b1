"""Decides which coagents execute. ONNX and the exact solver have the only other copies of these rules."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coagent_rllib.engine.blackboard import Blackboard
from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import MASK
from coagent_rllib.network.rules import Every, Flag, Function, Probability, When

Due = Callable[[np.random.Generator], Any]  # gives one bool for all envs and units, or an array [N, 1 or units]


def compile_rule(shared: Blackboard, node: Node) -> Due:
    """Binds a coagent's rule to the blackboard's arrays, which must change only in place."""
    rule = node.coagent.execute
    shape = (shared.size, node.units)
    step = shared.step[:, None]
    # Each formula holds for Python's numbers too, which for one env are far faster than NumPy's calls.
    read: Any = np.ndarray.item if shape == (1, 1) else np.asarray
    due: Due
    if rule.always:
        return lambda rng: True
    if isinstance(rule, Every):
        due = lambda rng: read(step) % rule.every == rule.offset
    elif isinstance(rule, When):
        delivered = shared.delivered[rule.when]
        output = shared.held[rule.when][:, :, 0]
        value = read(np.array(rule.equals - int(shared.wiring.nodes[rule.when].shown.low[0]), np.float32))
        if node.coagent.execute_first:  # written out, which spares a held step one call
            return lambda rng: (read(delivered) & (read(output) == value)) | (read(step) == 0)
        due = lambda rng: read(delivered) & (read(output) == value)
    elif isinstance(rule, Flag):
        due = lambda rng: shared.signals.flagged(node.name)
    elif isinstance(rule, Function):
        due = lambda rng: _probabilities(rule, shared, node) > rng.random(shape, np.float32)
    else:
        assert isinstance(rule, Probability)
        due = lambda rng: rng.random(shape, np.float32) < rule.probability
    return (lambda rng: due(rng) | (read(step) == 0)) if node.coagent.execute_first else due


def compute_mask(mask: Function, shared: Blackboard, node: Node) -> None:
    """Calls the user's mask function, and puts what it gives on the board."""
    size, units, width = shared.size, node.units, node.output.features
    given = _call(mask, shared, node)
    try:
        parts = given if isinstance(given, tuple) else (given,)  # Gymnasium has one mask for each component
        found = np.concatenate([np.asarray(part, np.float64) for part in parts], axis=-1)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if found.shape not in ((width,), (size, width), (size, 1, width), (size, units, width)) or np.isnan(found).any():
        raise CoagentError(
            f"coagent {node.name!r}: its mask function must return {width} booleans for each of {size} rows"
            f"{f' (or rows and {units} units)' if units > 1 else ''}, but returned {brief(given)}."
        )
    legal = np.broadcast_to((found[:, None] if found.ndim == 2 else found) != 0, (size, units, width))
    shared.board[:, shared.wiring.places[node.name + MASK]] = legal.reshape(size, -1)


def _call(given: Function, shared: Blackboard, node: Node) -> Any:
    return given.function(shared.function_inputs(node, np.arange(shared.size)), shared.step.copy())


def _probabilities(rule: Function, shared: Blackboard, node: Node) -> np.ndarray:
    """Calls the user's execute function, and checks that it gave probabilities [N, 1 or units]."""
    size, units = shared.size, node.units
    given = _call(rule, shared, node)
    try:
        found = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if found.shape not in ((), (size,), (size, 1), (size, units)) or not ((found >= 0) & (found <= 1)).all():
        raise CoagentError(
            f"coagent {node.name!r}: its execute function must return a probability from 0 to 1 for each of "
            f"{size} rows{f' (or rows and {units} units)' if units > 1 else ''}, but returned {brief(given)}."
        )
    return found.reshape(size, -1) if found.ndim else np.full((size, 1), found)
