"""How long a coagent's outputs last, how often each is used, and whether they have collapsed."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from coagent_rllib.network.coagent import PREV, sender_of
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring

_ONE_OUTPUT, _RESTLESS = 0.95, 0.9  # shares of atomic steps at which options count as collapsed
_ALL_LISTED = 64  # with more values than this, those never used are left out


class Usage:
    """One coagent's tallies over episodes. The units of a population are pooled.

    An episode is cut into stretches at each execution (`between`) and at each change of output
    (`unchanged`). Both count the stretches of each length in atomic steps, the episode's last one too.
    """

    def __init__(self, node: Node, substeps: int) -> None:
        self.node, self.substeps = node, substeps
        self.steps = self.episodes = self.executions = self.first_executions = 0
        self.between: Counter[int] = Counter()
        self.unchanged: Counter[int] = Counter()
        self._offsets = np.cumsum((0, *node.shown.sizes[:-1]))
        self._counts = np.zeros((node.units, sum(node.shown.sizes)), np.int64)
        self._sums = np.zeros((2, node.shown.width))  # of a Box's values and of their squares

    def add(self, held: np.ndarray, executed: np.ndarray) -> None:
        """Adds one episode: [T, units, components] and [T, units]."""
        self.steps += len(held)
        self.episodes += 1
        self.executions += int(executed.sum())
        self.first_executions += int(executed[0].sum())
        self.between.update(_stretches(executed[1:]))
        self.unchanged.update(_stretches((held[1:] != held[:-1]).any(axis=2)))
        if self.node.shown.sizes:
            np.add.at(self._counts, (np.arange(self.node.units)[:, None], held.astype(np.intp) + self._offsets), 1)
        else:
            self._sums += [(held.astype(float) ** power).sum(axis=(0, 1)) for power in (1, 2)]

    def summary(self) -> dict[str, Any]:
        turns = self.steps * self.node.units
        summary: dict[str, Any] = {
            "execution_rate": self.executions / turns,
            "steps_between_executions": turns / self.substeps / self.between.total(),
            "steps_until_change": turns / self.substeps / self.unchanged.total(),
        }
        if self.node.shown.sizes:
            return summary | {"usage": self.shares()}
        mean, square = self._sums / turns
        return summary | {"mean": mean.tolist(), "std": np.sqrt(np.maximum(square - mean**2, 0)).tolist()}

    def shares(self) -> dict[str, float]:
        """Returns the share of atomic steps on which each value was held. With several components, `[1]=3` is a key."""
        output = self.node.shown
        shares = self._counts.mean(axis=0) / self.steps
        listed = np.arange(len(shares)) if len(shares) <= _ALL_LISTED else np.flatnonzero(shares)
        components = np.searchsorted(self._offsets, listed, side="right") - 1
        values = listed - self._offsets[components] + output.low[components]
        keys = (f"[{c}]={v}" if output.width > 1 else str(v) for c, v in zip(components, values, strict=True))
        return dict(zip(keys, shares[listed].tolist(), strict=True))

    def top_share(self) -> float:
        """Returns the share of its most used value, as a mean over units and components."""
        return float(np.maximum.reduceat(self._counts, self._offsets, axis=1).mean()) / self.steps

    def later_rate(self) -> float:
        """Returns the execution rate after each episode's first step, on which it may have no choice."""
        return (self.executions - self.first_executions) / max((self.steps - self.episodes) * self.node.units, 1)


def _stretches(begins: np.ndarray) -> dict[int, int]:
    """Counts stretches by length. `begins` [T - 1, units] says where a new one begins after the first step."""
    marks = np.pad(begins, ((1, 0), (0, 0)), constant_values=True).T.ravel()
    lengths, counts = np.unique(np.diff(np.flatnonzero(marks), append=len(marks)), return_counts=True)
    return dict(zip(lengths.tolist(), counts.tolist(), strict=True))


def collapses(wiring: Wiring, usage: Mapping[str, Usage]) -> list[str]:
    """Warns of collapsed options: outputs that can be held, are no part of the action, and are read by others."""
    read = {
        sender_of(source)
        for name, node in wiring.nodes.items()
        for source in node.coagent.inputs
        if source != name + PREV
    }
    warnings = []
    for name, node in wiring.nodes.items():
        rule = node.coagent.execute
        tally = usage[name]
        if (
            rule.always
            or name in wiring.fixed
            or name not in read
            or name in wiring.actions.outputs
            or set(node.shown.sizes) == {1}
        ):
            continue
        if node.shown.sizes and tally.top_share() >= _ONE_OUTPUT:
            shares = tally.shares()
            single = node.units * node.shown.width == 1
            held = f"it holds {max(shares, key=shares.__getitem__)}" if single else "each part holds one value"
            warnings.append(
                f"coagent {name!r} has collapsed to one output: {held} on {tally.top_share():.0%} of steps, "
                f"in {tally.executions:,} executions. Try a larger entropy_coeff, or a lower learning rate for it."
            )
        # A probability, a period or a flag is the user's own choice, and not something that training did.
        if (rule.trigger or rule.reads_inputs) and tally.later_rate() >= _RESTLESS:
            warnings.append(
                f"coagent {name!r} has collapsed to single steps: it chooses again on {tally.later_rate():.0%} of "
                f"steps. Try {'a larger' if node.coagent.execution_cost > 0 else 'an'} execution_cost for it."
            )
    return warnings
