"""Finds how many ages the solver must tell apart for the functions that read them."""

import numpy as np

from coagent_rllib.analysis.augmented.env_signals import EnvSignals
from coagent_rllib.analysis.augmented.execution import answers_of
from coagent_rllib.analysis.augmented.inputs import Inputs
from coagent_rllib.analysis.augmented.variables import Combinations
from coagent_rllib.errors import CoagentError
from coagent_rllib.network.coagent import AGE, sender_of
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.rules import Every
from coagent_rllib.network.sections import about

_PROBED = 40  # ages, of which the later half must all be alike to a function


def ages_read(wiring: Wiring, signals: EnvSignals) -> dict[str, int]:
    """Returns, by coagent, an age that none of its outputs passes, or past which no reader notices a difference."""
    found: dict[str, int] = {}
    for reader in wiring.nodes.values():
        for source in [source for source in reader.coagent.inputs if source.endswith(AGE)]:
            sender = wiring.nodes[sender_of(source)]
            rule = sender.coagent.execute
            if rule.always or isinstance(rule, Every):
                oldest = 2 * int(signals.possible_latencies(sender).max()) + rule.period
            else:
                with about(reader.name):
                    oldest = _last_noticed(wiring, reader, source)
            found[sender.name] = max(found.get(sender.name, 0), oldest)
    return found


def _last_noticed(wiring: Wiring, reader: Node, source: str) -> int:
    inputs = Inputs(wiring, {sender_of(own): _PROBED for own in reader.coagent.inputs if own.endswith(AGE)})
    among = Combinations(inputs.variables(reader))
    answers = answers_of(reader, inputs, among)
    oldest = 0
    for variable in inputs.behind(reader, source):
        ages = among[variable]
        at_the_end = answers[np.arange(among.size) + (variable.size - 1 - ages) * among.stride(variable)]
        oldest = max(oldest, int(ages[(answers != at_the_end).any(axis=1)].max(initial=-1)) + 1)
    if oldest > _PROBED // 2:
        raise CoagentError(
            f"{source} has no bound, and the exact solver lists every state. Cap it in the function, as in "
            f"np.minimum(age, {_PROBED // 2}).",
            ("inputs",),
        )
    return oldest
