"""Finds when each output of a coagent with a latency showed, and lets its credit begin there.

Nothing can depend on an output before it is delivered, so the rewards until then are only noise. For an output that
starts on step t and is delivered on step m, with D the product of the discounts between them,

    A = D · (G[m] − b)

The baseline b must not depend on the output. It is the critic's value of step m with that output hidden, and the critic
learns these values beside its others. Its value of keeping the old output is too low a baseline, and learns far worse.
All outputs that are delivered on one step are hidden together, or a team would need a row of the critic for each agent.

An output that is dropped, or that the episode's termination overtakes, gets 0. If the rollout is cut before the
delivery, the credit is the return from the start to the critic's value after the cut, which reads what is under way.
"""

from collections.abc import Sequence

import numpy as np

from coagent_rllib.engine.recording.boards import columns_of
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.network.coagent import PREV
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import PLAYING, UNDER_WAY, Wiring


class Deliveries:
    """Its arrays are [T, N, units]. An output is known by the row on which it started, or -1 if that was earlier."""

    def __init__(self, rollout: Rollout, node: Node) -> None:
        assert rollout.latency is not None
        started = rollout.executed[node.name] & rollout.valid[..., None]
        latency = rollout.latency[node.name]
        length = len(started)
        ends = (rollout.ends | ~rollout.valid)[..., None]
        row = np.broadcast_to(np.arange(length)[:, None, None], started.shape)
        last = np.minimum.accumulate(np.where(ends, row, length - 1)[::-1])[::-1]  # of the row's episode
        first = np.maximum.accumulate(np.where(np.roll(ends, 1, axis=0), row, 0))
        due = row + latency
        self.at_once = started & (latency == 0)
        self.row = np.minimum(due, last)  # on which the output that starts here is delivered, or cut

        inside = started & (latency > 0) & (due <= last)
        newest = np.full(started.shape, -1)
        np.maximum.at(newest, (due[inside], *inside.nonzero()[1:]), row[inside])
        self.now = np.maximum.accumulate(np.where(self.at_once, row, newest))  # the output that shows as NAME
        self.before = newest  # and as NAME@prev
        np.maximum(newest[1:], self.now[:-1], out=newest[1:])
        self.now[self.now < first] = self.before[self.before < first] = -1

        self.shown = inside & (self.at(self.before) == row)
        unfinished = np.broadcast_to((rollout.ends & ~rollout.terminated)[..., None], started.shape)
        self.cut = started & (due > last) & self.at(unfinished) & (self.at(self.now) < row)
        self.stands = started & (self.at(self.now) == row)  # after the turns of the step on which it is delivered
        self.positions = np.unique(self.row[self.shown] * started.shape[1] + self.shown.nonzero()[1])  # flat, of those
        self.replaced_at_cut = np.zeros(started.shape, bool)  # on an episode's last row: the board after it has another
        next_due = self.cut & (due == last + 1)
        self.replaced_at_cut[(last[next_due], *next_due.nonzero()[1:])] = True

    def at(self, array: np.ndarray) -> np.ndarray:
        """Reads an array [T, N, 1 or units] where each output is delivered, or cut."""
        return np.take_along_axis(np.broadcast_to(array, self.row.shape), self.row, axis=0)

    def discounts(self, discount: np.ndarray) -> np.ndarray:
        """Multiplies the discounts [T, N] from each start to its delivery."""
        logs = np.log(np.maximum(discount, 1e-300))[..., None]
        before = logs.cumsum(axis=0) - logs
        return np.exp(np.minimum(self.at(before) - before, 0))

    def advantages(
        self, discount: np.ndarray, returns: np.ndarray, baselines: np.ndarray, plain: np.ndarray, uncut: np.ndarray
    ) -> np.ndarray:
        """Computes A. `baselines` is [T, N, 1]. `plain` and `uncut` are the advantages from the start, with the
        usual λ and with a λ of 1."""
        delivered = self.shown * self.discounts(discount) * self.at(returns - baselines)
        return np.where(self.at_once, plain, np.where(self.cut, uncut, delivered))


def hidden_inputs(rollout: Rollout, wiring: Wiring, nodes: Sequence[Node], positions: np.ndarray) -> np.ndarray:
    """Returns the critic's inputs there, with those coagents' old outputs in place of the new, and marked as such."""
    column_of = np.zeros(wiring.width, int)  # among the critic's, for each of the board's
    column_of[wiring.critic_columns] = np.arange(len(wiring.critic_columns))
    inputs = columns_of(rollout.board, wiring.critic_columns, positions)
    old = columns_of(rollout.board, wiring.columns([node.name for node in nodes]), positions - rollout.valid.shape[1])
    inputs[:, column_of[wiring.columns([node.name + PREV for node in nodes])]] = old
    if len(playing := wiring.columns([n.name + PLAYING for n in nodes if n.name in wiring.played])):
        inputs[:, column_of[playing]] = columns_of(rollout.board, playing, positions - rollout.valid.shape[1])
    has_delivered = np.concatenate([wiring.columns([node.name + UNDER_WAY])[-node.units :] for node in nodes])
    inputs[:, column_of[has_delivered]] *= -1
    return inputs
