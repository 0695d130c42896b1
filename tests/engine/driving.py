"""Steps a network by hand, with outputs that the test chooses."""

import numpy as np
from gymnasium.spaces import Discrete

from coagent_rllib import Network
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing.spaces import stack

OBSERVATIONS, ACTIONS = Discrete(3), Discrete(4)


def wire(coagents, observations=OBSERVATIONS, actions=ACTIONS, action="act", **settings):
    """Adds a coagent `act` without inputs, if the action needs one."""
    if action == "act":
        coagents = {**coagents, "act": coagents.get("act", {})}
    return Wiring(Network(coagents, action, **settings), observations, actions)


def start(wiring, size=1, observation=0, info=None):
    stepper = Stepper(wiring, size, np.random.default_rng(0))
    stepper.restart()
    stepper.observe(stack(wiring.observation_space, [observation] * size), info or {})
    return stepper


def step(stepper, **outputs):
    """One atomic step. Each coagent gives its raw output, or 0. Returns the inputs of those that were asked."""
    seen = {}

    def choose(node, inputs, state, rows):
        seen[node.name] = inputs.tolist()
        shape = (len(inputs), node.units, node.output.width)
        return np.broadcast_to(np.float32(outputs.get(node.name, 0)), shape), state

    for node in stepper.wiring.nodes.values():
        stepper.turn(node, choose)
    stepper.advance()
    return seen


def shown(stepper, name):
    """The values that a coagent's readers get."""
    node, held = stepper.wiring.nodes[name], stepper.held[name]
    return node.shown.natural(held[:, 0] if node.coagent.units is None else held)


def near(flags, probability):
    """Whether the share of true flags is within four standard errors of `probability`."""
    return abs(np.mean(flags) - probability) <= 4 * np.sqrt(probability * (1 - probability) / np.size(flags))


def logits_of(model, inputs, one_row=False):
    return model.sampling_step(one_row)(inputs, model.blueprint.initial_state(len(inputs)))[0]
