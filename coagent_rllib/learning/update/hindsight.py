"""Hindsight credit: what the readers of a hidden output say about the values that it did not take.

A *variable* is one component of one unit's output. Its other values are numbered by their *shift* from the drawn
one, since that is the same for as long as the output stands. `credit.posterior` has the equation.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from coagent_rllib.engine.recording.boards import columns_of, rows_of
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.errors import warn
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.counterfactuals import Edit, shifted, variants
from coagent_rllib.learning.models.critics import ValueModel
from coagent_rllib.learning.models.distributions import Discrete
from coagent_rllib.learning.models.moments import preparation
from coagent_rllib.learning.models.numpy.passes import results_of
from coagent_rllib.learning.update import credit
from coagent_rllib.learning.update.deliveries import Deliveries
from coagent_rllib.network.coagent import PREV, sender_of
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring

CREDITS = ("sampled", "hindsight")
Posteriors = dict[str, np.ndarray]  # by coagent, for each of its executions: [B, values, units, components]


def obstacles(wiring: Wiring) -> dict[str, str]:
    """Returns the coagents that keep sampled credit, each with the reason."""
    found = {name: "its output is continuous" for name, node in wiring.nodes.items() if not node.output.sizes}
    for name in wiring.played:
        found.setdefault(name, "what it shows depends on its age")
    for name, node in wiring.nodes.items():
        rule = node.coagent.execute
        kind = "execute" if rule.reads_inputs else "mask"
        if rule.trigger:
            found.setdefault(rule.trigger, f"whether {name} executes shows what it gave")
        if node.coagent.calls_function:
            for source in node.coagent.inputs:
                if sender_of(source) in wiring.nodes:
                    found.setdefault(sender_of(source), f"the {kind} function of {name} reads it")
    for name, node in wiring.fixed.items():
        found[name] = "it is a function, and gets no credit"
        for source in {sender_of(source) for source in node.coagent.inputs} & wiring.nodes.keys():
            found.setdefault(source, f"the function {name} reads it")
    for node in wiring.recurrent:
        for source in {sender_of(source) for source in node.coagent.inputs} & wiring.nodes.keys():
            found.setdefault(source, f"the recurrent {node.name} reads it, and may remember it")
    return found | {name: "the env reads it" for name in wiring.actions.outputs if name in wiring.learners}


def posteriors(rollout: Rollout, wiring: Wiring, models: Mapping[str, PolicyModel]) -> Posteriors:
    """Computes the posteriors of hidden outputs. A coagent that only shares their policy is sure of what it drew.

    So is, in a reused rollout, one whose output outlasts its step.
    """
    served = wiring.nodes.keys() - obstacles(wiring).keys()
    hidden = set(served)
    if rollout.log_ratio is not None:  # a step's importance weight does not cover the evidence of later steps
        served = {name for name in served if name + PREV not in wiring.places and name not in wiring.delayed}
    readers: dict[str, list[Node]] = defaultdict(list)
    for node in wiring.nodes.values():
        for source in served.intersection(sender_of(source) for source in node.coagent.inputs):
            readers[source].append(node)
    found = {}
    for policy, members in wiring.members.items():
        if any(member.name in hidden for member in members):
            for node in members:
                positions = rollout.executions(node.name)
                model = models[policy]
                prior = cast(Discrete, model.distribution).probabilities(
                    _inputs_and_logits(rollout, node, model, positions)[1]
                )
                drawn = rows_of(rollout.outputs[node.name], positions)
                if node.name in served and all(_unchanged(rollout, reader) for reader in readers[node.name]):
                    deliveries = Deliveries(rollout, node) if node.name in wiring.delayed else None
                    evidence = _evidence(rollout, wiring, models, node, readers[node.name], deliveries)
                    found[node.name] = credit.posterior(prior, by_value(rows_of(evidence, positions), drawn, node))
                    if (
                        deliveries is not None
                    ):  # the critic's word on an output that is cut off is about the drawn value
                        cut = rows_of(deliveries.cut, positions)[:, None, :, None]
                        found[node.name] = np.where(cut, _sure_of(drawn, prior), found[node.name])
                else:
                    found[node.name] = _sure_of(drawn, prior)
    return found


def _sure_of(drawn: np.ndarray, prior: np.ndarray) -> np.ndarray:
    return (drawn[:, None] == np.arange(prior.shape[1])[:, None, None]).astype(np.float32)


def by_value(by_shift: np.ndarray, drawn: np.ndarray, node: Node) -> np.ndarray:
    """Turns [B, shifts, variables] into [B, values, units, components], with 0 at the drawn value."""
    sizes = np.array(node.output.sizes, np.float32)
    values = np.arange(by_shift.shape[1] + 1, dtype=np.float32)[:, None, None]
    shift = values - drawn[:, None]
    shift += sizes * (shift < 0)
    result = np.zeros(shift.shape, np.float32)
    for index in range(by_shift.shape[1]):
        result += (shift == index + 1) * by_shift[:, index].reshape(len(drawn), 1, *drawn.shape[1:])
    return result


def value_changes(head: ValueModel, inputs: np.ndarray, columns: np.ndarray, wiring: Wiring, node: Node) -> np.ndarray:
    """Computes how a critic of the board's `columns` changes with another `NAME@prev`: [B, shifts, variables]."""
    segment = wiring.segments[node.name + PREV][0]
    prepared = preparation(head.standardiser)(inputs)
    starts = starts_of(node.name + PREV, columns, wiring)
    count = len(segment.sizes)
    changes = np.zeros((len(inputs), max(segment.sizes) - 1, count), np.float32)
    if starts and len(inputs):
        actual = results_of(head.numpy_pass(), prepared)[:, 0]
        own = np.arange(count) * actual.shape[1] // count  # a local critic has a value for each unit
        own = np.full(count, node.channel) if head.returns.width > 1 else own  # and the state's one for each reward
        spread = np.broadcast_to(head.spread, actual.shape[1])[own].astype(np.float32)
        for index in range(changes.shape[1]):
            edits = [edit for start in starts for edit in shifted(prepared, segment, start, index + 1, True)]
            for rows, values in variants(head, prepared, edits):
                other = values.reshape(-1, count, actual.shape[1])[:, np.arange(count), own]
                changes[rows, index] = spread * (other - actual[rows, own])
    return changes


def starts_of(source: str, columns: np.ndarray, wiring: Wiring) -> list[int]:
    """Finds where a source begins among the inputs of one who reads the board's `columns`."""
    return np.flatnonzero(columns == wiring.places[source].start).tolist() if source in wiring.places else []


def by_variable(by_unit: np.ndarray, node: Node) -> np.ndarray:
    """Turns [..., units or 1] into what broadcasts to [..., shifts, variables]."""
    return (by_unit if by_unit.shape[-1] == 1 else by_unit.repeat(node.output.width, axis=-1))[..., None, :]


def _evidence(
    rollout: Rollout,
    wiring: Wiring,
    models: Mapping[str, PolicyModel],
    node: Node,
    readers: list[Node],
    deliveries: Deliveries | None,
) -> np.ndarray:
    """Computes the log likelihood of what its readers did, less that of the drawn value: [T, N, shifts, variables]."""
    segment = node.output.segment(node.units)
    executed = by_variable(rollout.executed[node.name] if deliveries is None else deliveries.at_once, node)
    standing, replaced = np.zeros((2, rollout.valid.size, max(segment.sizes) - 1, len(segment.sizes)), np.float32)
    for reader in readers:
        positions = rollout.executions(reader.name)
        model = models[reader.policy]
        now, before = (starts_of(source, reader.columns, wiring) for source in (node.name, node.name + PREV))
        # While it holds, `NAME` and `NAME@prev` are one draw. When it executes, they are two.
        fresh = rows_of(executed, positions)[:, 0]
        always: list[tuple[int, Any]] = [(start, True) for start in now]
        for total, wanted, places in (
            (standing, bool(now) | ~fresh.all(axis=1), always + [(start, ~fresh) for start in before]),
            (replaced, bool(before) & fresh.any(axis=1), [(start, fresh) for start in before]),
        ):
            if not wanted.any():
                continue
            rows = positions[wanted]
            prepared, logits = _inputs_and_logits(rollout, reader, model, rows)
            for index in range(total.shape[1]):
                edits = [
                    edit
                    for start, where in places
                    for edit in shifted(prepared, segment, start, index + 1, where is True or where[wanted])
                ]
                total[rows, index] += _likelihood_changes(rollout, reader, model, rows, prepared, logits, edits)
    shape = (*rollout.valid.shape, *standing.shape[1:])
    if deliveries is not None:
        total = np.zeros((shape[0] + 1, *shape[1:]), np.float32)  # row -1 takes the evidence on earlier outputs
        for evidence, rows in ((standing, deliveries.now), (replaced, deliveries.before)):
            np.add.at(total, (by_variable(rows, node), *np.indices(shape, sparse=True)[1:]), evidence.reshape(shape))
        return total[:-1]
    ends = (rollout.ends | ~rollout.valid)[..., None, None]
    return credit.while_standing(standing.reshape(shape), replaced.reshape(shape), executed, ends)


def _likelihood_changes(
    rollout: Rollout,
    reader: Node,
    model: PolicyModel,
    positions: np.ndarray,
    prepared: np.ndarray,
    logits: np.ndarray,
    edits: list[Edit],
) -> np.ndarray:
    """Computes the changes [B, variants], added up over the reader's units that executed."""
    distribution = model.distribution
    count = edits[0].amounts.shape[1]
    outputs = distribution.standard(rows_of(rollout.outputs[reader.name], positions))
    executed = rows_of(rollout.executed[reader.name], positions).astype(np.float32)
    actual = distribution.log_probability(logits, outputs).value
    changes = np.zeros((len(logits), count), np.float32)
    for rows, varied in variants(model, prepared, edits):
        logs = distribution.log_probability(varied, outputs[rows].repeat(count, axis=0)).value
        changes[rows] = np.einsum(
            "bvu,bu->bv", logs.reshape(-1, count, reader.units) - actual[rows, None], executed[rows]
        )
    return changes


def _inputs_and_logits(
    rollout: Rollout, node: Node, model: PolicyModel, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    prepared = preparation(model.standardiser)(rollout.inputs(node, positions))
    return prepared, results_of(model.numpy_pass(), prepared)


def _unchanged(rollout: Rollout, reader: Node) -> bool:
    if rollout.seen is None:
        return True
    positions = rollout.executions(reader.name)
    if np.array_equal(rollout.inputs(reader, positions), columns_of(rollout.board, reader.columns, positions)):
        return True
    warn(
        f"a connector changes the inputs of {reader.name!r}, so hindsight cannot tell what it would have done with "
        "others, and the coagents that it reads keep sampled credit. Use the vector sampler, or normalize_observations."
    )
    return False
