"""Finds when each output of a coagent with a latency showed, and lets its credit begin there.

Nothing can depend on an output before it is delivered, so the rewards until then are only noise. For an output that
starts on step t and is delivered on step m, with D the product of the discounts between them,

    A = D · (G[m] − b)

The baseline b must not depend on the output, so the critic is asked about step m with the old output in its place.
If the rollout is cut first, m is the step after the cut, and G is the critic's value there. An output that is dropped,
or that the episode's termination overtakes, gets 0.
"""

from collections.abc import Callable

import numpy as np

from coagent_rllib.engine.boards import columns_of
from coagent_rllib.engine.rollout import Rollout
from coagent_rllib.network.coagent import PREV
from coagent_rllib.network.wiring import UNDER_WAY, Node, Wiring

Values = Callable[[np.ndarray], np.ndarray]  # of the critic's inputs [B, features]: [B]
_AT_ONCE = 2**22  # features


class Deliveries:
    """Its arrays are [T, N, units]. An output is known by the row on which it started, or -1 if that was earlier."""

    def __init__(self, rollout: Rollout, node: Node) -> None:
        assert rollout.latency is not None
        self._rollout, self._node = rollout, node
        started, latency = rollout.executed[node.name] & rollout.valid[..., None], rollout.latency[node.name]
        length, ends = len(started), (rollout.ends | ~rollout.valid)[..., None]
        row = np.broadcast_to(np.arange(length)[:, None, None], started.shape)
        last = np.minimum.accumulate(np.where(ends, row, length - 1)[::-1])[::-1]  # of the row's episode
        first = np.maximum.accumulate(np.where(np.roll(ends, 1, axis=0), row, 0))
        due = row + latency
        self.at_once = started & (latency == 0)
        self.row = np.minimum(due, last)  # on which the output that starts here is delivered, or cut

        inside, newest = started & (latency > 0) & (due <= last), np.full(started.shape, -1)
        np.maximum.at(newest, (due[inside], *inside.nonzero()[1:]), row[inside])
        self.now = np.maximum.accumulate(np.where(self.at_once, row, newest))  # the output that shows as NAME
        self.before = newest  # and as NAME@prev
        np.maximum(newest[1:], self.now[:-1], out=newest[1:])
        self.now[self.now < first] = self.before[self.before < first] = -1

        self.shown = inside & (self.at(self.before) == row)
        unfinished = np.broadcast_to((rollout.ends & ~rollout.terminated)[..., None], started.shape)
        self.cut = started & (due > last) & self.at(unfinished) & (self.at(self.now) < row)
        self.stands = started & (self.at(self.now) == row)  # after the turns of the step on which it is delivered
        self.replaced_at_cut = np.zeros(started.shape, bool)  # on an episode's last row: the board after it has another
        next_due = self.cut & (due == last + 1)
        self.replaced_at_cut[(last[next_due], *next_due.nonzero()[1:])] = True

    def at(self, array: np.ndarray) -> np.ndarray:
        """Reads an array [T, N, 1 or units] where each output is delivered, or cut."""
        return np.take_along_axis(np.broadcast_to(array, self.row.shape), self.row, axis=0)

    def discounts(self, discount: np.ndarray) -> np.ndarray:
        """Multiplies the discounts [T, N] from each start to its delivery, or to the step after a cut."""
        logs = np.log(np.maximum(discount, 1e-300))[..., None]
        before = logs.cumsum(axis=0) - logs
        return np.exp(np.minimum(self.at(before) + self.cut * self.at(logs) - before, 0))

    def advantages(
        self,
        wiring: Wiring,
        discount: np.ndarray,
        returns: np.ndarray,
        plain: np.ndarray,
        value_of: Values | None,
        local: bool,
    ) -> np.ndarray:
        """Computes A from λ-returns and `plain` advantages. A `local` critic's baseline is that of the start."""
        rollout, found = self._rollout, np.where(self.shown, self.at(returns), 0.0)
        if value_of is not None:
            found -= self.shown * (returns - plain) if local else self._baselines(wiring, value_of)
            rows, envs, units = self.cut.nonzero()
            last, unfinished = self.row[rows, envs, units], rollout.ends & ~rollout.terminated
            cuts, which = np.unique(last * unfinished.shape[1] + envs, return_inverse=True)
            states = rollout.final[unfinished.cumsum()[cuts] - 1][:, wiring.state_columns]
            if len(states):
                change = value_of(states) - value_of(self._with_old_output(wiring, states, cuts, under_way=True))
                found[rows, envs, units] = change[which]
        return np.where(self.at_once, plain, self.discounts(discount) * found)

    def _baselines(self, wiring: Wiring, value_of: Values) -> np.ndarray:
        envs, found = self.row.shape[1], np.zeros(self.row.shape)
        positions = self.row[self.shown] * envs + self.shown.nonzero()[1]
        positions, which = np.unique(positions, return_inverse=True)
        values, size = np.zeros(len(positions)), max(1, _AT_ONCE // len(wiring.state_columns))
        for start in range(0, len(positions), size):
            part = positions[start : start + size]
            states = columns_of(self._rollout.board, wiring.state_columns, part)
            values[start : start + size] = value_of(self._with_old_output(wiring, states, part - envs))
        found[self.shown] = values[which]
        return found

    def _with_old_output(
        self, wiring: Wiring, states: np.ndarray, positions: np.ndarray, under_way: bool = False
    ) -> np.ndarray:
        """Copies the critic's inputs, with the output that showed at those positions in place of any newer one."""
        node, states = self._node, states.copy()
        old = columns_of(self._rollout.board, wiring.columns([node.name]), positions)
        before, slots = (
            int(np.flatnonzero(wiring.state_columns == wiring.places[node.name + suffix].start)[0])
            for suffix in (PREV, UNDER_WAY)
        )
        width = old.shape[1]
        states[:, before : before + width] = old
        will_show = slots + node.slots * (width + node.output.unit_of_column(node.units))  # see `UnderWay.write`
        for slot in range(node.slots if under_way else 0):
            states[:, slots + slot * width :][:, :width] = old * states[:, will_show + slot]
        return states
