"""Writes what was under way onto a rollout's boards afterwards, from its starts, outputs and latencies."""

from collections.abc import Mapping, Sequence

import numpy as np

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.engine.under_way import UnderWay
from coagent_rllib.network.layout.wiring import UNDER_WAY, Wiring


class UnderWayReplay:
    """Takes the rollouts of one sampler in their order, since an execution may outlast one."""

    def __init__(self, wiring: Wiring, names: Sequence[str], envs: int) -> None:
        self._replays = {name: _Replay(wiring, name, envs) for name in names}

    def write(self, rollout: Rollout, started: Mapping[str, np.ndarray], latency: Mapping[str, np.ndarray]) -> None:
        """`started` and `latency` are [T, N, units], by coagent."""
        if not self._replays:
            return
        unfinished = rollout.ends & ~rollout.terminated
        finals = unfinished.cumsum().reshape(unfinished.shape) - 1
        for row, step in enumerate(rollout.step):
            board = rollout.board[row]
            for name, replay in self._replays.items():
                board[:, replay.place] = replay.before(step)
                replay.take(step, started[name][row], latency[name][row], rollout.outputs[name][row])
                if unfinished[row].any():
                    rollout.final[finals[row, unfinished[row]], replay.place] = replay.columns(step + 1)[
                        unfinished[row]
                    ]
            rollout.board[row] = board


class _Replay:
    def __init__(self, wiring: Wiring, name: str, envs: int) -> None:
        node = wiring.nodes[name]
        self.place = wiring.places[name + UNDER_WAY]
        self._under_way = UnderWay(node, envs, node.slots)
        self._given = np.zeros((envs, node.units, node.output.width), node.forms.dtype)
        self._delivered = np.zeros((envs, node.units), bool)

    def before(self, step: np.ndarray) -> np.ndarray:
        """Returns the columns as that atomic step found them."""
        self._under_way.clear(step == 0)
        self._delivered[step == 0] = False
        return self.columns(step)

    def columns(self, step: np.ndarray) -> np.ndarray:
        found = np.empty((len(step), self.place.stop - self.place.start), np.float32)
        self._under_way.write(found, step, self._delivered)
        return found

    def take(self, step: np.ndarray, executed: np.ndarray, latency: np.ndarray, outputs: np.ndarray) -> None:
        """Takes an atomic step's starts, and goes on to the beginning of the next."""
        self._under_way.start(executed, latency[executed], step, step)
        self._under_way.fill(outputs, self._given, self._delivered)
        self._delivered.fill(False)
        self._under_way.arrive(step + 1, self._given, self._delivered)
