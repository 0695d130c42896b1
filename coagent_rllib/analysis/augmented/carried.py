"""What one atomic step of the network hands to the next, and how that begins an episode."""

import numpy as np

from coagent_rllib.analysis.augmented.playing import Playing
from coagent_rllib.analysis.augmented.queues import Queues
from coagent_rllib.analysis.augmented.variables import NEXT, Combinations, Variable, unit_outputs
from coagent_rllib.network.coagent import PREV
from coagent_rllib.network.layout.node import Node


def carried(node: Node, playing: Playing | None, queues: Queues | None) -> dict[Variable, Variable]:
    """Maps each variable that a step finds to the one that it was at the end of the step before."""
    found: dict[Variable, Variable] = {}
    last = NEXT if queues else ""
    for unit in range(node.units):
        found.update(zip(unit_outputs(node, unit, PREV), unit_outputs(node, unit, last), strict=True))
        if playing:
            found.update(zip(playing.given(unit, PREV), playing.given(unit, last), strict=True))
            found[playing.age(unit, PREV)] = playing.age(unit, NEXT)
            found.update((part, part) for part in playing.initial(unit))
        if queues:
            found[queues.variable(unit)] = queues.variable(unit, NEXT)
    if queues and node.coagent.latency.per_episode:
        found[queues.episode_latency] = queues.episode_latency
    return found


def first_chances(node: Node, playing: Playing | None, queues: Queues | None, states: Combinations) -> np.ndarray:
    """Returns the probability that an episode begins with those variables as each of the states has them."""
    chances = np.ones(states.size)
    for unit in range(node.units):
        shown = unit_outputs(node, unit, PREV)
        for variable in shown:
            chances *= _initial_probabilities(node, variable)[states[variable]]
        if playing:
            chances *= states[playing.age(unit, PREV)] == 0
            for variable in (*playing.given(unit, PREV), *playing.initial(unit)):
                chances *= states[variable] == states[shown[variable.component % len(shown)]]
        if queues:
            chances *= states[queues.variable(unit)] == 0
    if queues and node.coagent.latency.per_episode:
        chances *= node.coagent.latency.probabilities[queues.latencies][states[queues.episode_latency]]
    return chances


def _initial_probabilities(node: Node, variable: Variable) -> np.ndarray:
    initial = node.coagent.initial
    if initial.value is not None:
        return 1.0 * (np.arange(variable.size) == node.shown.raw(initial.value, "initial")[variable.component])
    probabilities = np.ones(variable.size) if initial.probabilities is None else initial.probabilities
    return probabilities / probabilities.sum()
