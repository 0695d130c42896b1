"""Each option's policy and terminations in every cell of a grid.

An *option* here is one combination of the outputs that the acting coagent reads, and of those that
their triggers read. It *terminates* when a coagent whose output it holds is triggered again.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.network.coagent import LAST_REWARD, sender_of
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.rules import When
from coagent_rllib.policy.trained import CoagentPolicy

_MOST_OPTIONS, _MOST_CELLS, _MOST_COAGENTS = 12, 2_500, 6


def is_grid(env: gym.Env) -> bool:
    return all(hasattr(env.unwrapped, name) for name in ("layout", "moves", "goal"))


def obstacle(wiring: Wiring, env: gym.Env) -> str | None:
    """Says why this network on this grid has no map, if it has none."""
    grid: Any = env.unwrapped
    layout = np.asarray(grid.layout)
    if wiring.observation_space != Discrete(int(layout.max()) + 1) or wiring.action_space != Discrete(len(grid.moves)):
        return "the observation is not the number of a cell, or the action is not one of the moves"
    if layout.size > _MOST_CELLS:
        return f"the grid has more than {_MOST_CELLS:,} cells"
    names = context(wiring)
    if wiring.recurrent or LAST_REWARD in wiring.places:
        return "what the network does in a cell depends on what it remembers"
    if wiring.delayed or wiring.fixed or wiring.played:
        return "a map needs coagents that all learn, and that have no latency, chunk or age"
    for name in names:
        if wiring.nodes[name].units > 1 or not isinstance(wiring.nodes[name].output.space, Discrete):
            return f"the action depends on {name!r}, which is not a single Discrete output"
    return f"the action depends on more than {_MOST_COAGENTS} coagents" if len(names) > _MOST_COAGENTS else None


def context(wiring: Wiring) -> list[str]:
    """Returns the coagents whose outputs make up an option."""
    actor = _actor(wiring)
    readers = [actor, *(trigger for name in _senders(wiring, [actor]) for trigger in _triggers(wiring, name))]
    return _senders(wiring, readers)


def option_maps(policy: CoagentPolicy, used: Counter[tuple[int, ...]]) -> list[dict[str, Any]]:
    """Maps all options, or the most `used` of many. Probabilities are listed by state."""
    wiring = policy.wiring
    nodes = [wiring.nodes[name] for name in context(wiring)]
    actor = _actor(wiring)
    sizes = [node.shown.sizes[0] for node in nodes]
    if math.prod(sizes) <= _MOST_OPTIONS:
        combinations = list(itertools.product(*map(range, sizes)))
    else:
        combinations = sorted(combination for combination, _ in used.most_common(_MOST_OPTIONS))
    grid: Any = wiring.observation_space
    moves = actor.output.sizes[0]
    stepper = Stepper(wiring, int(grid.n), np.random.default_rng(0))
    stepper.observe(np.arange(grid.n), {})  # a mask that is missing allows everything
    ending = [name for name in _senders(wiring, [actor]) if wiring.nodes[name].coagent.execute.trigger]
    maps = []
    for combination in combinations:
        for node, value in zip(nodes, combination, strict=True):
            stepper.deliver(node, np.full((1, 1, 1), value, np.float32))
        stepper.advance()  # now the same outputs stand under NAME and NAME@prev
        maps.append(
            {
                "held": {n.name: int(v + n.output.low[0]) for n, v in zip(nodes, combination, strict=True)},
                "share": used[combination] / used.total() if nodes else 1.0,
                "policy": np.transpose([_probability(policy, stepper, actor, move) for move in range(moves)]).tolist(),
                "termination": {name: _termination(policy, stepper, name).tolist() for name in ending},
            }
        )
    return maps


def _actor(wiring: Wiring) -> Node:
    return wiring.nodes[next(iter(wiring.actions.outputs))]


def _senders(wiring: Wiring, readers: list[Node]) -> list[str]:
    read = {sender_of(source) for node in readers for source in node.coagent.inputs}
    return [name for name in wiring.nodes if name in read]


def _triggers(wiring: Wiring, name: str) -> Iterator[Node]:
    """Yields the coagent that triggers this one, then the one that triggers that, and so on."""
    while name := wiring.nodes[name].coagent.execute.trigger:
        yield wiring.nodes[name]


def _termination(policy: CoagentPolicy, stepper: Stepper, name: str) -> np.ndarray:
    """Computes the probability that all triggers fire. A clock, flag or function at their head counts as due."""
    probability = np.ones(stepper.size)
    rule = policy.wiring.nodes[name].coagent.execute
    for trigger in _triggers(policy.wiring, name):
        assert isinstance(rule, When)
        probability *= _probability(policy, stepper, trigger, rule.equals - trigger.output.low[0])
        rule = trigger.coagent.execute
    return probability * getattr(rule, "probability", 1)


def _probability(policy: CoagentPolicy, stepper: Stepper, node: Node, category: int) -> np.ndarray:
    """Computes, for each state, the probability that the coagent gives that category if it executes."""
    model = policy.models[node.policy]
    inputs = policy.connectors.filters.inputs(node.name, stepper.inputs(node))
    logits, _ = model.sampling_step()(inputs, stepper.model_state[node.name])
    outputs = model.distribution.standard(np.full((stepper.size, 1, 1), category, np.float32))
    return np.exp(model.distribution.log_probability(logits, outputs).value[:, 0], dtype=float)
